"""Finding the header of a text file, as people and spreadsheets save one.

The names are known, which settles what a detector could only guess: the separator, the encoding
and the lines above the table are those under which the wanted names appear.
"""

import codecs
import csv
import difflib
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from smm_lightning.readers.containers import require

SEPARATORS = (",", ";", "\t", "|")
HEADER_LINES = 100
# The header is looked for in this many characters.
HEAD = 2**18
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class Layout(NamedTuple):
    """How a file is written, its header, that header's line, and how many of the names it has."""

    encoding: str
    separator: str
    header: list[str]
    line: int
    matches: int

    def __str__(self) -> str:
        return f"{self.encoding}, separator {self.separator!r}, header in line {self.line}"


def plain_name(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff#").split())


def _refuse_mixed(raw: bytes, path: str) -> None:
    """Refuse UTF-8 with stray bytes, whose labels any one encoding would split in two."""
    text = raw.decode("utf-8", "replace")
    if 0 < text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(
            f"{path} is UTF-8, but for line {line}. Repair that line, or set encoding."
        )


def _refuse_nul(text: str, path: str) -> None:
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path} has NUL bytes in line {line}, so it is damaged, or is no text. A crash or an "
            "unfinished copy leaves those. Write or copy it again."
        )


def _encodings(raw: bytes, given: str | None, path: str) -> Iterator[str]:
    """Yield what to try, in order. A byte-order mark overrides all else."""
    if known := next((name for mark, name in _MARKED.items() if raw.startswith(mark)), given):
        yield known
    elif (odd := raw[1:1000:2].count(0)) > 4 * (even := raw[:1000:2].count(0)) + 1:
        yield "utf-16-le"
    elif even > 4 * odd + 1:
        yield "utf-16-be"
    else:
        yield "utf-8"
        _refuse_mixed(raw, path)
        # A detector cannot tell the Western code page from its neighbours in a short file.
        yield "cp1252"
        yield from (match.encoding for match in require("charset_normalizer").from_bytes(raw))


def records(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def positions(
    header: Sequence[Any], names: Sequence[str], path: str, elsewhere: Collection[str] = ()
) -> dict[str, int]:
    """Return each name's column: the one spelt exactly so, or else the one in any case.

    A name that is also found `elsewhere` may be missing.
    """
    found = {}
    for name in names:
        places = [i for i, own in enumerate(header) if str(own).strip() == name]
        places = places or [
            i for i, own in enumerate(header) if plain_name(own) == plain_name(name)
        ]
        if not places and plain_name(name) in map(plain_name, elsewhere):
            continue
        if not places:
            close = difflib.get_close_matches(str(name), list(map(str, header)), 1)
            hint = (
                f"Did you mean {close[0]!r}?"
                if close
                else f"Its columns seem to be {list(header)[:30]}."
            )
            raise ValueError(f"Column {name!r} is missing from {path}. {hint}")
        if len(places) > 1:
            raise ValueError(f"{path} has more than one column named {name!r}.")
        found[name] = places[0]
    return found


def find_header(
    raw: bytes, path: str, names: Sequence[str], separator: str | None, encoding: str | None
) -> tuple[str, Layout]:
    """Return the text, and the layout under which most of the names appear."""
    wanted, best, most = set(map(plain_name, names)), None, (-1, 0)
    text = None
    for code in _encodings(raw, encoding, path):
        with suppress(UnicodeError):
            _refuse_nul(text := raw.decode(code), path)
            declared = re.match(r'"?sep=(.)', text)
            for mark in [separator or declared[1]] if separator or declared else SEPARATORS:  # type: ignore[index]
                with suppress(csv.Error):
                    lines = enumerate(records(text[:HEAD], mark), 1)
                    filled = (pair for pair in lines if "".join(pair[1]).strip("\x1a \t"))
                    for line, fields in itertools.islice(filled, HEADER_LINES):
                        matches = len(wanted & set(map(plain_name, fields)))
                        if (matches, len(fields)) > most:
                            best = text, Layout(code, mark, fields, line, matches)
                            most = matches, len(fields)
            if best and (most[0] == len(wanted) or code == "utf-8"):
                break
    if best is None:
        fault = (
            f"is not {encoding or 'readable'} text. Set encoding" if text is None else "is empty"
        )
        raise ValueError(f"{path} {fault}.")
    return best
