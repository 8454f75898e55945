"""Turning a column's cells of text into numbers, booleans, dates or labels.

A column is judged on the cells of all files at once, so it does not matter how they were cut.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from smm_lightning.readers.containers import require
from smm_lightning.readers.series import FEW_LABELS

# These stand for a missing value among numbers. Among labels, "NA" and "None" are labels too.
MISSING_LABELS = {"", "nan", "null", "n/a", "#n/a", "<na>"}
MISSING = MISSING_LABELS | {"na", "none", "."}
MARKS = {".": ",", ",": "."}
_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?)?"


def _number(decimal: str) -> str:
    """Return the form of a number with this decimal mark, and perhaps groups of thousands."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{MARKS[decimal]}'’ ]\d{{3}})+"
    return rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf)"


class Cells:
    """One column of one file, given as Arrow strings."""

    def __init__(self, texts: Any) -> None:
        self.arrow, self.compute = require("pyarrow"), require("pyarrow.compute")
        if not self.compute.all(self.compute.string_is_ascii(texts)).as_py():
            texts = self.compute.replace_substring_regex(texts, "[\u00a0\u202f\u2009]", " ")
            texts = self.compute.replace_substring(texts, "−", "-")
        self.texts = self.compute.utf8_trim_whitespace(texts)
        self._plain_numbers: dict[str, Any] = {}

    def _without(self, missing: set[str]) -> Any:
        absent = self.compute.is_in(self.compute.ascii_lower(self.texts), self.arrow.array(missing))
        return (
            self.compute.if_else(absent, None, self.texts)
            if self._first(absent) >= 0
            else self.texts
        )

    def _first(self, marked: Any) -> int:
        return self.compute.index(marked, True).as_py()

    @cached_property
    def present(self) -> Any:
        return self._without(MISSING)

    def first_with(self, pattern: str) -> int:
        """Return the place of the first cell in which a pattern occurs, or −1."""
        return self._first(self.compute.match_substring_regex(self.present, pattern))

    def first_unlike(self, pattern: str, stop: int | None = None) -> int:
        """The same for the first cell that does not have this form."""
        fits = self.compute.match_substring_regex(self.present[:stop], f"^(?:{pattern})$")
        return self._first(self.compute.invert(fits))

    def _plain(self, decimal: str) -> Any:
        """Return the numbers if Arrow can parse them as they are, which is far faster."""
        if decimal not in self._plain_numbers:
            self._plain_numbers[decimal], texts = None, self.present
            if decimal == ",":
                texts = self.compute.replace_substring(texts, ".", " ")
                texts = self.compute.replace_substring(texts, ",", ".")
            with suppress(ValueError):
                self._plain_numbers[decimal] = texts.cast("float64")
        return self._plain_numbers[decimal]

    def first_misfit(self, *decimals: str) -> int:
        """The same for the first that is no number under any of these decimal marks."""
        pattern = "|".join(map(_number, decimals))
        if (early := self.first_unlike(pattern, 256)) >= 0:
            return early
        plain = any(self._plain(decimal) is not None for decimal in decimals)
        return -1 if plain else self.first_unlike(pattern)

    def numbers(self, decimal: str) -> Any:
        if (plain := self._plain(decimal)) is not None:
            return plain
        texts = self.compute.replace_substring_regex(self.present, f"[{MARKS[decimal]}'’ +]", "")
        return self.compute.replace_substring(texts, ",", ".").cast("float64")

    def booleans(self) -> Any:
        return self.present.cast("bool")

    def dates(self) -> Any:
        zoned = self.first_with(r":\d\d(\.\d+)?[-+Z]") >= 0
        return self.present.cast(self.arrow.timestamp("ns", "UTC" if zoned else None))

    def labels(self) -> Any:
        return self._without(MISSING_LABELS)


def _all_like(column: Sequence[Cells], pattern: str) -> bool:
    return all(cells.first_unlike(pattern, stop) < 0 for stop in (256, None) for cells in column)


def has_codes(column: Sequence[Cells]) -> bool:
    """Whether a column holds whole numbers with leading zeros, which no quantity has."""
    return _all_like(column, r"\d+") and any(cells.first_with(r"^0\d") >= 0 for cells in column)


def are_numbers(column: Sequence[Cells], decimal: str | None) -> bool:
    return all(cells.first_misfit(*(decimal or MARKS)) < 0 for cells in column)


def other_values(column: Sequence[Cells], *, dated: bool) -> list[Any]:
    """Return each file's booleans, dates or text. A few dates name waves, unless it is `dated`."""
    if _all_like(column, "(?i:true|false)"):
        return [cells.booleans() for cells in column]
    if _all_like(column, _DATE):
        some = {text for cells in column for text in cells.present.unique()[: FEW_LABELS + 2]}
        if dated or sum(text.is_valid for text in some) > FEW_LABELS:
            with suppress(ValueError):
                return [cells.dates() for cells in column]
    return [cells.labels() for cells in column]
