"""Keeping the passwords and tokens in URLs out of all that is shown or saved."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import quote, unquote

HIDDEN = "***"
# What stands between :// and the last @ before the path, and any query of names and values.
_USER = re.compile(r"(?<=://)(?:[^/@:\s]*:[^@\s]*@(?:[^/\s]*@)?|[^/\s]+@)")
_QUERY = re.compile(r"(?<=\?)[\w.-]+=\S*")


def _secrets(url: str) -> list[str]:
    """Return them as they are written, and as a library may have spelt them."""
    users = [user.removesuffix("@") for user in _USER.findall(url)]
    # On Azure, what stands before the @ is a container.
    users = [user for user in users if ":" in user or not url.startswith(("abfs", "wasb", "az:"))]
    queries = _QUERY.findall(url) if "://" in url else []
    parts = [user.partition(":")[2] for user in users]
    parts += [pair.partition("=")[2] for query in queries for pair in query.split("&")]
    # A short part could stand in a message by chance.
    secrets = [*users, *queries, *(part for part in parts if len(part) > 5)]
    spellings = {spell(secret) for secret in secrets for spell in (str, quote, unquote)}
    return sorted(spellings, key=len, reverse=True)


def redacted(text: str, urls: Sequence[str] | None = None) -> str:
    """Return a text without the credentials of these URLs, or of those that it holds."""
    for url in [text] if urls is None else urls:
        for secret in _secrets(url):
            text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", HIDDEN, text)
    return text


@contextmanager
def hiding_credentials(urls: Sequence[str]) -> Iterator[None]:
    """Raise any error anew without credentials, and without the errors behind it."""
    if any(HIDDEN in url for url in urls):
        raise ValueError(
            f"A URL has {HIDDEN} in place of its credentials, which are never saved. Give it in "
            "full, or set the credentials in the file system's own configuration."
        )
    try:
        yield
    except Exception as error:
        if not any(map(_secrets, urls)):
            raise
        kinds = FileNotFoundError, PermissionError, ImportError, ValueError
        kind = next((kind for kind in kinds if isinstance(error, kind)), OSError)
        raise kind(redacted(str(error) or type(error).__name__, urls)) from None
