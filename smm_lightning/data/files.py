"""Reading named columns of a CSV or Parquet file, as people and spreadsheets save them.

The header is known, which settles what a detector could only guess: the separator, the encoding
and the lines above the table are those under which the wanted names appear.
"""

import codecs
import csv
import difflib
import importlib
import io
import itertools
import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from smm_lightning.data import cells
from smm_lightning.errors import check_choice

log = logging.getLogger("lightning.pytorch.smm_lightning")

SEPARATORS = (",", ";", "\t", "|")
HEADER_LINES = 100
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f'Reading this file needs {package}, from the "cli" extra.') from error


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
        yield from (match.encoding for match in _require("charset_normalizer").from_bytes(raw))


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the lines that hold something, each with its number."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, fields) for fields in reader if "".join(fields).strip("\x1a \t"))


def _positions(header: Sequence[Any], names: Sequence[str], path: str) -> list[int]:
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


def _find_header(
    path: str, names: Sequence[str], separator: str | None, encoding: str | None
) -> tuple[str, str, str, int]:
    """Return the text, encoding, separator and line under which most of the names appear."""
    raw, wanted, best, most = Path(path).read_bytes(), set(map(_key, names)), None, (-1, 0)
    for code in _encodings(raw, encoding, path):
        with suppress(UnicodeError):
            text = raw.decode(code)
            declared = re.match(r'"?sep=(.)', text)
            for mark in [separator or declared[1]] if separator or declared else SEPARATORS:  # type: ignore[index]
                with suppress(csv.Error):
                    for line, fields in itertools.islice(_records(text, mark), HEADER_LINES):
                        if (score := (len(wanted & set(map(_key, fields))), len(fields))) > most:
                            best, most = (text, code, mark, line), score
            if best and (most[0] == len(wanted) or code == "utf-8"):
                break
    if best is None:
        raise ValueError(f"{path} is empty, or is not {encoding or 'readable'} text. Set encoding.")
    return best


def _read_cells(
    path: str, names: Sequence[str], separator: str | None, encoding: str | None
) -> tuple[dict[str, Any], str, str]:
    """Return each column's cells by line number, the separator, and what was found, in words."""
    text, encoding, separator, start = _find_header(path, names, separator, encoding)
    (_, header), *body = (record for record in _records(text, separator) if record[0] >= start)
    places, found = (
        _positions(header, names, path),
        f"{encoding}, separator {separator!r}, header in line {start}",
    )
    body = [(line, fields) for line, fields in body if fields != header]
    while (
        len(header) > 2
        and body
        and not "".join(body[-1][1][1:]).strip()
        and re.search(r"[^\W\d]{2}", body[-1][1][0])
    ):
        found += f", a remark in line {body.pop()[0]}"
    for line, fields in body:
        if "".join(fields[len(header) :]).strip():
            raise ValueError(
                f"Line {line} of {path} has more fields than its header. Look for unquoted decimal "
                "commas, or a separator inside a label."
            )
    series, lines = _require("pandas").Series, [line for line, _ in body]
    columns = [[fields[i] if i < len(fields) else "" for _, fields in body] for i in places]
    return (
        {
            n: cells.tidy(series(v, lines, dtype=object))
            for n, v in zip(names, columns, strict=True)
        },
        separator,
        found,
    )


def read_table(
    path: str,
    names: Sequence[str],
    *,
    labels: Sequence[str] = (),
    maybe_codes: Sequence[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    usual_decimal: str | None = None,
) -> Any:
    """Return a pandas frame of these columns, and log how the file was read.

    Columns in `labels` are categories, and so are those in `maybe_codes` that have leading zeros.
    The next three options override what is detected. `usual_decimal` settles a doubt about the
    decimal mark, and the frame's `attrs["decimal"]` holds the one that was used.
    """
    pandas, names = _require("pandas"), list(dict.fromkeys(names))
    with Path(path).open("rb") as file:
        if file.read(4) == b"PAR1":
            _require("pyarrow")
            frame = pandas.read_parquet(path)
            frame = frame.reset_index() if any(frame.index.names) else frame
            return frame.iloc[:, _positions(frame.columns, names, path)].set_axis(names, axis=1)
    columns, separator, found = _read_cells(path, names, separator, encoding)
    codes = [name for name in maybe_codes if name not in labels and cells.has_codes(columns[name])]
    fits = {
        n: fit
        for n, v in columns.items()
        if n not in (*labels, *codes) and (fit := cells.readings(v))
    }
    if decimal is None:
        decimal = cells.find_decimal(
            columns, fits, usual_decimal or ("." if separator == "," else None), path
        )
    check_choice("decimal", decimal, cells.MARKS)
    frame = pandas.DataFrame(index=next(iter(columns.values())).index)
    for name, values in columns.items():
        if name in fits and fits[name][decimal].all():
            frame[name] = cells.as_numbers(values, decimal)
        elif name in (*labels, *codes):
            frame[name] = cells.as_labels(values, booleans=False).astype("category")
        else:
            frame[name] = cells.as_labels(values, booleans=True)
    frame.attrs["decimal"] = decimal
    read_as_codes = f"; categories, for their leading zeros: {', '.join(codes)}" * bool(codes)
    log.info(
        "Read %d rows of %s: %s, decimal mark %r%s.",
        len(frame),
        path,
        found,
        decimal,
        read_as_codes,
    )
    return frame.reset_index(drop=True)
