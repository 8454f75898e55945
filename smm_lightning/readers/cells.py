"""Turning a text file's cells into numbers, booleans or labels."""

from collections.abc import Callable, Mapping
from typing import Any

# These stand for a missing value among numbers. Among labels, "NA" and "None" are labels too.
MISSING_LABELS = {"", "nan", "null", "n/a", "#n/a", "<na>"}
MISSING = MISSING_LABELS | {"na", "none", "."}
MARKS = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    """Return the form of a number with this decimal mark, and perhaps groups of thousands."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{MARKS[decimal]}'’ ]\d{{3}})+"
    return rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf)"


def tidy(cells: Any) -> Any:
    """Return a series of cells with plain spaces and minus signs, and none around them."""
    return (
        cells.str.replace("[\u00a0\u202f\u2009]", " ", regex=True).str.replace("−", "-").str.strip()
    )


def readings(cells: Any) -> dict[str, Any] | None:
    """Return which cells are numbers under each decimal mark, or None if the column is text."""
    present = cells[~cells.str.lower().isin(MISSING)]
    fits = {mark: present.str.fullmatch(_pattern(mark)) for mark in MARKS}
    return fits if (fits["."] | fits[","]).all() else None


def find_decimal(
    columns: Mapping[str, Any], fits: Mapping[str, Any], usual: str | None, path: str
) -> str:
    """Return the one mark under which all numbers can be read. `usual` settles a tie."""

    def example(picks: Callable[[str], Any]) -> str | None:
        for name in fits:
            if (picked := picks(name)).any():
                line = picked.idxmax()
                return f"{columns[name][line]!r} in column {name!r}, line {line}"
        return None

    against = {mark: example(lambda name, mark=mark: ~fits[name][mark]) for mark in MARKS}  # type: ignore[misc]
    if against["."] and against[","]:
        raise ValueError(
            f"{path} mixes decimal marks: {against[',']}, but {against['.']}. Use only one."
        )
    if against["."] or against[","]:
        return "," if against["."] else "."
    doubtful = example(
        lambda name: columns[name][fits[name]["."].index].str.contains("," if usual else "[.,]")
    )
    if doubtful and usual != ",":
        raise ValueError(
            f"{path} has {doubtful}, which may be a fraction or thousands. Set decimal."
        )
    return usual or "."


def has_codes(cells: Any) -> bool:
    """Whether a column holds whole numbers with leading zeros, which no quantity has."""
    present = cells[~cells.str.lower().isin(MISSING)]
    return bool(present.str.fullmatch(r"\d+").all() and present.str.fullmatch(r"0\d+").any())


def as_numbers(cells: Any, decimal: str) -> Any:
    plain = cells.mask(cells.str.lower().isin(MISSING), "nan")
    return (
        plain.str.replace(f"[{MARKS[decimal]}'’ ]", "", regex=True)
        .str.replace(",", ".")
        .astype(float)
    )


def as_labels(cells: Any, *, booleans: bool) -> Any:
    lower = cells.str.lower()
    if booleans and lower.isin({"true", "false", *MISSING}).all():
        return lower.map({"true": 1.0, "false": 0.0}).astype(float)
    return cells.mask(lower.isin(MISSING_LABELS))
