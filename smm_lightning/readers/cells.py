"""Turning a column's cells of text into numbers, booleans, dates or labels.

Arrow and pandas parse them. This file decides which reading is meant, from the cells of all files
at once, and refuses where two readings differ and nothing tells which.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from smm_lightning.readers.containers import require
from smm_lightning.readers.series import DATE, FEW_LABELS

# These stand for a missing value among numbers. Among labels, "NA" and "None" are labels too.
MISSING_LABELS = {"", "nan", "null", "n/a", "#n/a", "<na>"}
MISSING = MISSING_LABELS | {"na", "none", "."}
# Each decimal mark, with what may then part the thousands.
MARKS = {".": "[,'’ ]", ",": "[.'’ ]"}


@dataclass
class Format:
    """What overrides the detection, and then what the files that were read so far have proven."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    usual_decimal: str | None = None
    day_first: bool | None = None


def without(cells: Any, missing: Collection[str]) -> Any:
    """Return the cells trimmed, and null where they stand for a missing value."""
    compute = require("pyarrow.compute")
    cells = compute.utf8_trim_whitespace(cells)
    absent = compute.is_in(compute.ascii_lower(cells), require("pyarrow").array(missing))
    return compute.if_else(absent, None, cells)


def all_match(cells: Any, pattern: str) -> bool:
    compute = require("pyarrow.compute")
    parts = cells[:256], cells
    matches = (compute.match_substring_regex(part, f"^(?:{pattern})$") for part in parts)
    return all(compute.all(match, min_count=0).as_py() for match in matches)


def first_with(cells: Any, pattern: str) -> int:
    """Return the place of the first cell in which a pattern occurs, or −1."""
    compute = require("pyarrow.compute")
    return compute.index(compute.match_substring_regex(cells, pattern), True).as_py()


def _in_plain_form(cells: Any, mark: str) -> Any:
    """Return numbers with a decimal point and no groups of thousands, as Arrow reads them."""
    compute = require("pyarrow.compute")
    cells = compute.replace_substring_regex(cells, "[\u00a0\u202f\u2009]", " ")
    cells = compute.replace_substring(compute.utf8_ltrim(cells, "+"), "−", "-")
    grouped = rf"^-?[1-9]\d{{0,2}}({MARKS[mark]}\d{{3}})+([{mark}]\d*)?$"
    ungrouped = compute.replace_substring_regex(cells, MARKS[mark], "")
    cells = compute.if_else(compute.match_substring_regex(cells, grouped), ungrouped, cells)
    if mark == ",":
        cells = compute.replace_substring(compute.replace_substring(cells, ".", " "), ",", ".")
    return cells


def as_numbers(cells: Any, mark: str) -> Any | None:
    """Return the cells as numbers with this decimal mark, or None if one of them is none."""
    try:
        _in_plain_form(cells[:256], mark).cast("float64")
        is_plain = first_with(cells, r"[^-\d.e]" if mark == "." else r"[^-\d]") < 0
        return (cells if is_plain else _in_plain_form(cells, mark)).cast("float64")
    except ValueError:
        return None


def _is_day_first(texts: Any, name: str, form: Format) -> bool:
    """A number above 12 tells the day from the month."""
    pairs = texts.str.extract(r"^(\d\d?)[-./ ](\d\d?)[-./ ]").astype(float).dropna()
    first, second = (pairs > 12).any()
    if first != second:
        form.day_first = bool(first)
    doubtful = texts[pairs.index[pairs[0] != pairs[1]]]
    if len(doubtful) and (form.day_first is None or (first and second)):
        raise ValueError(
            f"Column {name!r} has dates such as {doubtful.iloc[0]!r}, and does not tell whether "
            "the day or the month comes first. Write them as 2020-01-31, or name it in "
            "categorical=."
        )
    return len(doubtful) > 0 and bool(form.day_first)


def _as_dates(cells: Any, name: str, form: Format, *, dated: bool) -> Any | None:
    """A few dates name waves, and are labels unless the column is known to be `dated`."""
    distinct = cells.drop_null().unique()
    if not (dated or len(distinct) > FEW_LABELS) or not all_match(distinct, DATE):
        return None
    pandas = require("pandas")
    texts = pandas.Series(distinct.to_pylist(), dtype=object)
    options = {"format": "mixed", "utc": True, "errors": "coerce"}
    dates = pandas.to_datetime(texts, **options)
    if dates.isna().any():
        return None
    if _is_day_first(texts, name, form):
        year_first = texts.str.match(r"\d{4}")
        dates = dates.where(year_first, pandas.to_datetime(texts, dayfirst=True, **options))
    return (
        require("pyarrow").array(dates).take(require("pyarrow.compute").index_in(cells, distinct))
    )


def other_than_numbers(cells: Any, name: str, form: Format, *, dated: bool) -> Any | None:
    """Return the cells as booleans or dates, or None if they are labels."""
    if all_match(cells, "(?i:true|false)"):
        return cells.cast("bool")
    return _as_dates(cells, name, form, dated=dated)
