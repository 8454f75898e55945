"""Parsing a whole CSV file with pyarrow, once its first lines have shown how it is written.

Anything that those lines did not prepare for makes it give up. The file is then read cell by
cell, which copes with more, and names the line of a fault.
"""

import importlib.util
from typing import Any

from smm_lightning.readers import cells
from smm_lightning.readers.containers import require
from smm_lightning.readers.header import Layout

_NULLS = sorted(
    {form for text in cells.MISSING for form in (text, text.upper(), text.title())} | {"NaN"}
)


def _parse(raw: bytes, layout: Layout, types: dict[str, Any], decimal: str) -> Any:
    arrow, csv = require("pyarrow"), require("pyarrow.csv")
    # The header is skipped with the lines above it, as its names may be empty or repeated.
    names = [str(index) for index in range(len(layout.header))]
    return csv.read_csv(
        arrow.BufferReader(raw),
        csv.ReadOptions(
            use_threads=False, skip_rows=layout.line, column_names=names, encoding=layout.encoding
        ),
        csv.ParseOptions(delimiter=layout.separator, newlines_in_values=True),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=_NULLS,
            decimal_point=decimal,
        ),
    ).to_pandas(use_threads=False)


def read_like(
    head: Any, raw: bytes, layout: Layout, places: list[int], maybe_codes: set[str], sure: bool
) -> Any | None:
    """Return the whole table with the column types of its `head`, or None.

    `sure` says that the decimal mark is known even if the head has only whole numbers.
    """
    numeric, decimal = head.attrs["numeric"], head.attrs["decimal"]
    if not numeric or importlib.util.find_spec("pyarrow") is None:
        return None
    arrow, pandas = require("pyarrow"), require("pandas")
    whole = {name for name in numeric if not (head[name].dropna() % 1).any()}
    parsed = [name for name in numeric if name not in whole & maybe_codes]
    text = arrow.dictionary(arrow.int32(), arrow.string())
    types = {
        str(i): arrow.float64() if name in parsed else text
        for name, i in zip(head, places, strict=True)
    }
    try:
        frame = _parse(raw, layout, types, decimal).set_axis(head.columns, axis=1)
    except (ValueError, KeyError, NotImplementedError):
        return None
    for name in head.columns.difference(parsed):
        distinct = cells.tidy(pandas.Series(frame[name].cat.categories, dtype=object))
        values = _convert(distinct, name, head)
        if values is None:
            return None
        frame[name] = values.take(frame[name].cat.codes.to_numpy()).reset_index(drop=True)
    fractions = (
        (frame[numeric].fillna(0) % 1).any(axis=None)
        if not sure and len(whole) == len(numeric)
        else False
    )
    # A line without numbers may be empty, or a remark.
    if fractions or frame[numeric].isna().all(axis=1).any():
        return None
    frame.attrs = head.attrs
    return frame


def _convert(distinct: Any, name: str, head: Any) -> Any | None:
    """Read a column's distinct cells as the head's were read, or return None if they differ."""
    coded = cells.has_codes(distinct)
    if distinct.str.startswith('"').any():
        return None
    if name in head.attrs["numeric"]:
        plain = (
            distinct.str.fullmatch(r"-?\d+(\.0)?")
            if head.attrs["decimal"] == "."
            else distinct.str.fullmatch(r"-?\d+")
        )
        usual = (plain | distinct.str.lower().isin(cells.MISSING)).all() and not coded
        return cells.as_numbers(distinct, head.attrs["decimal"]) if usual else None
    if head[name].dtype != "category":
        return cells.as_labels(distinct, booleans=True)
    if name in head.attrs["codes"] and not coded:
        return None
    return cells.as_labels(distinct, booleans=False).astype("category")
