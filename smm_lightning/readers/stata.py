"""Reading named columns of Stata files."""

import io
from collections import ChainMap, Counter
from collections.abc import Collection, Sequence
from typing import Any

from smm_lightning.readers.containers import require
from smm_lightning.readers.roles import positions


def _distinct(labels: dict[int, str]) -> dict[int, str]:
    """Two codes may have the same label, and are two levels all the same."""
    counts = Counter(labels.values())
    return {code: f"{text} ({code})" if counts[text] > 1 else text for code, text in labels.items()}


class StataTable:
    """The named columns' `values` as pandas series, and the `labels` of their codes."""

    def __init__(
        self, raw: bytes, path: str, names: Sequence[str], elsewhere: Collection[str]
    ) -> None:
        with require("pandas").read_stata(io.BytesIO(raw), iterator=True) as reader:
            titles = list(reader.variable_labels())
            places = positions(titles, names, path, elsewhere)
            # pandas has no public way to tell a column's set of labels, or its format.
            sets, formats = list(reader._lbllist), list(reader._fmtlist)
            frame = reader.read(
                columns=[titles[i] for i in places.values()], convert_categoricals=False
            )
            labels = reader.value_labels()
        self.rows, self.values, self.labels = len(frame), {}, {}
        for name, place in places.items():
            values = frame[titles[place]]
            # pandas turns the years of just this format into dates.
            self.values[name] = values.dt.year if formats[place].startswith("%ty") else values
            self.labels[name] = _distinct(labels.get(sets[place], {}))

    def is_labelled(self, name: str) -> bool:
        """Whether a column has values, and each has a label."""
        codes = self.values[name].dropna().unique()
        return len(codes) > 0 and all(code in self.labels[name] for code in codes)


def labelled(tables: Sequence[StataTable], name: str) -> list[Any]:
    """Return each file's column as categories, in the order of their codes.

    A code without a label has the one that another file gives it, or else its number.
    """
    found, codes = [], {code for table in tables for code in table.values[name].dropna().unique()}
    for table in tables:
        known = ChainMap(table.labels[name], *(other.labels[name] for other in tables))
        labels = {code: known.get(code, f"{code:.15g}") for code in sorted(codes)}
        levels = list(dict.fromkeys(labels.values()))
        found.append(require("pandas").Categorical(table.values[name].map(labels), levels, True))
    return found
