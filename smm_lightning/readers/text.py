"""The named columns of a CSV file or a workbook, without the lines that are no part of its table.

The names are known, which settles what a detector could only guess: the header is the line in which
they appear, and the separator is the one that sets them apart.
"""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from smm_lightning.readers.containers import require
from smm_lightning.readers.roles import plain_name, positions

SEPARATORS = ",;\t|"
# The header is looked for in this many lines, and this many rows at a time go to Arrow.
HEADER_LINES, CHUNK_ROWS = 100, 2**14
# What spreadsheets and editors save in. The detector would often prefer a rare code page to these.
ENCODINGS = [
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "mac-roman"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("gb18030", "big5hkscs", "cp932", "cp949"),
]
_BLANK = " \t\x1a\ufeff"


class Header(NamedTuple):
    """How many of the names a line has, its fields, their separator, and its number from 1."""

    matches: int
    fields: list[str]
    separator: str
    line: int


def _refuse_mixed(raw: bytes, path: str) -> None:
    """Refuse UTF-8 with stray bytes, whose labels any one encoding would garble."""
    text = raw.decode("utf-8", "replace")
    if 0 < text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(f"{path} is UTF-8, but for line {line}. Repair it, or set encoding.")


def decode(raw: bytes, encoding: str | None, path: str) -> tuple[str, str]:
    """Return a file's text and its encoding."""
    if encoding is None and b"\0" not in raw:
        _refuse_mixed(raw, path)
    # Among a table's numbers, its few words would count for too little. UTF-16 has NUL bytes.
    words = raw if b"\0" in raw else b" ".join(dict.fromkeys(re.findall(rb"[@-\xff]+", raw)))
    detect = require("chardet").detect
    encoding = (
        encoding or detect(words, max_bytes=len(raw), include_encodings=ENCODINGS)["encoding"]
    )
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        raise ValueError(f"{path} is not {encoding or 'readable'} text. Set encoding.") from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path} has NUL bytes in line {line}, so it is damaged, or is no text. A crash or an "
            "unfinished copy leaves those. Write or copy it again."
        )
    return text.removeprefix("\ufeff"), encoding or "utf-8"


def _records(text: str, separator: str, *, strict: bool) -> Any:
    csv.field_size_limit(max(len(text), csv.field_size_limit()))
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def find_header(text: str, names: Sequence[str], separator: str | None) -> Header | None:
    """Return the first line that has most of the names, or None if all lines are blank."""
    wanted = set(map(plain_name, names))
    declared = re.match(r'"?sep=(.)', text)
    candidates = []
    for mark in separator or (declared[1] if declared else SEPARATORS):
        records = _records(text[: 2**18], mark, strict=False)
        filled = (fields for fields in records if "".join(fields).strip(_BLANK))
        for fields in itertools.islice(filled, HEADER_LINES):
            matches = len(wanted & set(map(plain_name, fields)))
            candidates.append(Header(matches, fields, mark, records.line_num))
    return max(candidates, key=lambda header: (header.matches, len(header.fields)), default=None)


def _is_remark(fields: list[str], width: int) -> bool:
    is_alone = (len(fields) < width or width > 2) and not "".join(fields[1:]).strip()
    return is_alone and re.search(r"[^\W\d]{2}|```", fields[0]) is not None


def _rows(text: str, header: Header, path: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its line. Blank lines, the header again and closing remarks are none."""
    width = len(header.fields)
    # A separator at the end of the header adds a field that no row needs.
    least = max(place for place, name in enumerate(header.fields) if name.strip()) + 1
    body = "".join(itertools.islice(io.StringIO(text, newline=None), header.line, None))
    records = _records(body, header.separator, strict=True)
    line = header.line + 1
    heading = "".join(header.fields).strip()
    # A remark is a row after all, if another row follows it.
    waiting: list[tuple[int, list[str]]] = []
    try:
        for fields in records:
            joined = "".join(fields).strip(_BLANK)
            if joined and not (joined == heading and fields[1:] == header.fields[1:]):
                waiting.append((line, fields))
                if not _is_remark(fields, width):
                    for number, row in waiting:
                        if len(row) < least or "".join(row[width:]).strip():
                            raise _ragged_error(path, number, len(row), width)
                        yield number, row
                    waiting = []
            line = header.line + records.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {line} of {path} has a quotation mark that is not closed at the end of its "
            "field, so the lines below it cannot be told apart. Close or remove it."
        ) from error


def _ragged_error(path: str, line: int, count: int, width: int) -> ValueError:
    if count < width:
        fault = "fewer fields than its header, so its values may be in the wrong columns"
        advice = "Give a missing value an empty field"
    else:
        fault = "more fields than its header"
        advice = "Look for unquoted decimal commas, or a separator inside a label"
    return ValueError(f"Line {line} of {path} has {fault}: {count} for {width}. {advice}.")


class TextTable:
    """The named columns' `cells` as Arrow strings, and each row's line.

    Names that are found `elsewhere` need not be in it.
    """

    def __init__(
        self,
        text: str,
        path: str,
        names: Sequence[str],
        elsewhere: Collection[str],
        separator: str | None,
    ) -> None:
        header = find_header(text, names, separator)
        if header is None:
            raise ValueError(f"{path} is empty.")
        places = positions(header.fields, names, path, elsewhere)
        arrow = require("pyarrow")
        self.path = path
        self.header = header
        self.lines: list[int] = []
        chunks: dict[str, list[Any]] = {name: [] for name in places}
        rows = _rows(text, header, path)
        while True:
            # One flat list, as many kept rows would have the garbage collector run all the time.
            fields: list[str] = []
            before = len(self.lines)
            for line, row in itertools.islice(rows, CHUNK_ROWS):
                self.lines.append(line)
                fields.extend(map(row.__getitem__, places.values()))
            if len(self.lines) == before:
                break
            for index, name in enumerate(places):
                chunks[name].append(arrow.array(fields[index :: len(places)], arrow.string()))
        self.rows = len(self.lines)
        self.cells = {
            name: arrow.chunked_array(own, arrow.string()) for name, own in chunks.items()
        }


def _sheets(raw: bytes, decimal: str) -> dict[str, str]:
    """Return each sheet as CSV, with the cells that hold numbers written with this decimal mark."""
    require("openpyxl")
    options = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}

    def written(cell: Any) -> Any:
        return repr(cell).replace(".", decimal) if type(cell) is float else cell

    sheets = require("pandas").read_excel(io.BytesIO(raw), **options)
    return {
        name: sheet.map(written).to_csv(header=False, index=False) for name, sheet in sheets.items()
    }


def sheet_with(names: Sequence[str], raw: bytes, path: str, decimal: str | None) -> str:
    """Return the one sheet of a workbook that has the names, as CSV."""
    sheets = _sheets(raw, decimal or ".")
    headers = {name: find_header(text, names, ",") for name, text in sheets.items()}
    matches = {name: header.matches for name, header in headers.items() if header}
    if not matches:
        raise ValueError(f"The workbook {path} is empty: no sheet has a value in any cell.")
    if len(complete := [name for name in matches if matches[name] == len(names)]) > 1:
        raise ValueError(f"The sheets {complete} of {path} all have these columns. Keep one.")
    return sheets[max(matches, key=matches.__getitem__)]
