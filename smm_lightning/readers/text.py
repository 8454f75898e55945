"""The cells of a CSV file or a workbook, without the lines that are no part of its table."""

import csv
import io
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from smm_lightning.readers.cells import MARKS, Cells
from smm_lightning.readers.containers import require, sheets_as_text
from smm_lightning.readers.header import Layout, find_header, positions, records


def _parse(text: str, layout: Layout) -> Any:
    """Return one row of strings for each line below the header."""
    arrow, reader = require("pyarrow"), require("pyarrow.csv")
    # The header's own names may be empty or repeated.
    names = [str(index) for index in range(len(layout.header))]
    return reader.read_csv(
        arrow.BufferReader(text.encode()),
        reader.ReadOptions(use_threads=False, skip_rows=layout.line, column_names=names),
        reader.ParseOptions(
            delimiter=layout.separator, newlines_in_values=True, ignore_empty_lines=False
        ),
        reader.ConvertOptions(column_types=dict.fromkeys(names, arrow.string())),
    )


def _evened_out(text: str, layout: Layout, path: str) -> str:
    """Write a table again, with as many fields in each line as in the header."""
    out, width = io.StringIO(), len(layout.header)
    writer = csv.writer(out, delimiter=layout.separator)
    try:
        for line, fields in enumerate(records(text, layout.separator), 1):
            if line > layout.line and "".join(fields[width:]).strip():
                raise ValueError(
                    f"Line {line} of {path} has more fields than its header. Look for unquoted "
                    "decimal commas, or a separator inside a label."
                )
            writer.writerow((fields * (line > layout.line) + [""] * width)[:width])
    except csv.Error as error:
        raise ValueError(f"{path} has a quotation mark that is never closed.") from error
    return out.getvalue() + "\n"


def _fields(text: str, layout: Layout, path: str) -> Any:
    """Arrow takes no ragged lines, no space before a quote, and no line break in what it skips."""
    if layout.line == 1 and "\n" not in "".join(layout.header) and ' "' not in text:
        with suppress(ValueError):
            return _parse(text, layout)
    return _parse(_evened_out(text, layout, path), layout)


def _rows_like(table: Any, fields: Sequence[str]) -> np.ndarray:
    """Return the places of the rows that have just these fields."""
    compute, rows = require("pyarrow.compute"), np.arange(len(table))
    for column, field in zip(table.columns, fields, strict=True):
        cells = compute.utf8_trim(column.take(rows), "\x1a\ufeff \t")
        rows = rows[compute.equal(cells, field.strip()).to_numpy()]
    return rows


def _is_remark(fields: list[str]) -> bool:
    words = len(fields) > 2 and re.search(r"[^\W\d]{2}", fields[0])
    return bool(words or fields[0].startswith("```")) and not "".join(fields[1:]).strip()


class TextTable:
    """The named columns' `cells`, with each row's line, and the lines of closing remarks.

    Names that are found `elsewhere` need not be in it.
    """

    def __init__(
        self,
        raw: bytes,
        path: str,
        names: Sequence[str],
        elsewhere: Collection[str],
        separator: str | None,
        encoding: str | None,
    ) -> None:
        text, layout = find_header(raw, path, names, separator, encoding)
        places = positions(layout.header, names, path, elsewhere)
        table, self.remarks = _fields(text, layout, path), []
        skipped = [_rows_like(table, fields) for fields in (layout.header, [""] * table.shape[1])]
        rows = np.delete(np.arange(len(table)), np.concatenate(skipped))
        while len(rows) and _is_remark([column[rows[-1]].as_py() for column in table.columns]):
            self.remarks.append(layout.line + 1 + rows[-1])
            rows = rows[:-1]
        self.path = path
        self.layout = layout
        self.lines = layout.line + 1 + rows
        self.rows = len(rows)
        self.cells = {name: Cells(table[place].take(rows)) for name, place in places.items()}

    @classmethod
    def of_workbook(
        cls, raw: bytes, path: str, names: Sequence[str], elsewhere: Collection[str]
    ) -> "TextTable":
        """Read the one sheet that has the names, by the rules for a CSV file."""
        sheets = {name: text for name, text in sheets_as_text(raw) if text.strip(b',"\r\n')}
        if not sheets:
            raise ValueError(f"The workbook {path} is empty: no sheet has a value in any cell.")
        matches = {
            name: find_header(text, path, names, ",", "utf-8")[1].matches
            for name, text in sheets.items()
        }
        if len(complete := [name for name in sheets if matches[name] == len(names)]) > 1:
            raise ValueError(f"The sheets {complete} of {path} all have these columns. Keep one.")
        return cls(
            sheets[max(matches, key=matches.__getitem__)], path, names, elsewhere, ",", "utf-8"
        )

    def _example(self, numeric: Collection[str], first: Callable[[Cells], int]) -> str | None:
        for name, cells in self.cells.items():
            if name in numeric and (row := first(cells)) >= 0:
                return f"{cells.texts[row].as_py()!r} in column {name!r}, line {self.lines[row]}"
        return None

    def proven_decimal(self, numeric: Collection[str]) -> str | None:
        """Return the decimal mark, if these columns' numbers can be read under only one."""
        point, comma = (self._example(numeric, lambda c, m=m: c.first_misfit(m)) for m in MARKS)  # type: ignore[misc]
        if point and comma:
            raise ValueError(
                f"{self.path} mixes decimal marks: {comma}, but {point}. Use only one."
            )
        return "," if point else "." if comma else None

    def likely_decimal(self, numeric: Collection[str], usual: str | None) -> str:
        """Return the mark of a file that proves none. The `usual` one is that of other files."""
        usual = usual or ("." if self.layout.separator == "," else None)
        doubtful = self._example(numeric, lambda cells: cells.first_with("," if usual else "[.,]"))
        if doubtful and usual != ",":
            raise ValueError(
                f"{self.path} has {doubtful}, which may be a fraction or thousands. Set decimal."
            )
        return usual or "."

    def __str__(self) -> str:
        return str(self.layout) + "".join(f", a remark in line {line}" for line in self.remarks)
