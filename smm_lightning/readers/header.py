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
from collections.abc import Iterator, Sequence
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


def _key(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff#").split())


def _refuse_mixed(raw: bytes, path: str) -> None:
    """Refuse UTF-8 with stray bytes, whose labels any one encoding would split in two."""
    text = raw.decode("utf-8", "replace")
    if 0 < text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(
            f"{path} is UTF-8, but for line {line}. Repair that line, or set encoding."
        )


def _encodings(raw: bytes, given: str | None, path: str) -> Iterator[str]:
    """Yield what to try, in order. A byte-order mark overrides all else."""
    if known := next((name for mark, name in _MARKED.items() if raw.startswith(mark)), given):
        yield known
    elif b"\0" in raw[:1000]:
        yield "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    else:
        yield "utf-8"
        _refuse_mixed(raw, path)
        # A detector cannot tell the Western code page from its neighbours in a short file.
        yield "cp1252"
        yield from (match.encoding for match in require("charset_normalizer").from_bytes(raw))


def records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the lines that hold something, each with its number."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, fields) for fields in reader if "".join(fields).strip("\x1a \t"))


def positions(header: Sequence[Any], names: Sequence[str], path: str) -> list[int]:
    """Return each name's column: the one spelt exactly so, or else the one in any case."""
    found = []
    for name in names:
        places = [i for i, own in enumerate(header) if str(own).strip() == name]
        places = places or [i for i, own in enumerate(header) if _key(own) == _key(name)]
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
        found += places
    return found


def find_header(
    raw: bytes, path: str, names: Sequence[str], separator: str | None, encoding: str | None
) -> tuple[str, Layout]:
    """Return the text, and the layout under which most of the names appear."""
    wanted, best, most = set(map(_key, names)), None, (-1, 0)
    for code in _encodings(raw, encoding, path):
        with suppress(UnicodeError):
            text = raw.decode(code)
            declared = re.match(r'"?sep=(.)', text)
            for mark in [separator or declared[1]] if separator or declared else SEPARATORS:  # type: ignore[index]
                with suppress(csv.Error):
                    for line, fields in itertools.islice(records(text[:HEAD], mark), HEADER_LINES):
                        matches = len(wanted & set(map(_key, fields)))
                        if (matches, len(fields)) > most:
                            best = text, Layout(code, mark, fields, line, matches)
                            most = matches, len(fields)
            if best and (most[0] == len(wanted) or code == "utf-8"):
                break
    if best is None:
        raise ValueError(f"{path} is empty, or is not {encoding or 'readable'} text. Set encoding.")
    return best
