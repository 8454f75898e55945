"""Reading a CSV file into a data frame."""

import codecs
import csv
import io
from pathlib import Path
from typing import Any


def read_csv(path: str, *, separator: str, decimal: str, encoding: str) -> Any:
    """Return a pandas frame. A byte-order mark overrides `encoding`; nothing else is guessed."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("Reading CSV files needs pandas: pip install pandas") from error
    raw = Path(path).read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not {encoding} text. Set encoding, such as cp1252.") from error
    text = io.StringIO(text.lstrip("\r\n"), newline=None).read()
    lines = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    first = next(lines, [])
    names = [name.strip() for name in first if name.strip()]
    if len(names) < 2:
        raise ValueError(
            f"The first line of {path} must name the columns, split by {separator!r}, but it is "
            f"{separator.join(first)[:80]!r}. Remove lines above the header, or set separator."
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{path} has more than one column named {repeated[0]!r}.")
    # pandas would take surplus leading fields for an index, and shift every column.
    if any(len(fields) > len(first) for fields in lines):
        raise ValueError(
            f"Line {lines.line_num} of {path} has more fields than its header. Look for unquoted "
            "decimal commas or a separator at the end of the line."
        )
    frame = pandas.read_csv(
        io.StringIO(text), sep=separator, decimal=decimal, skipinitialspace=True
    )
    return frame.rename(columns=str.strip).dropna(how="all")
