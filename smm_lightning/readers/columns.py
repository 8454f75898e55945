"""Choosing a column's encoding, from its values in all the parts of a table."""

import graphlib
import itertools
import math
import re
import unicodedata
import warnings
from collections import Counter
from typing import Any

import numpy as np

from smm_lightning.data.parts import is_structured
from smm_lightning.data.table import as_array
from smm_lightning.data.units import MAX_LEVELS
from smm_lightning.errors import FitWarning
from smm_lightning.readers.encoding import Column, ColumnEncoder, text_error
from smm_lightning.readers.series import DATE, FEW_LABELS, Values

# Digits with signs, separators, a currency or a percent sign: "1,5", "1 200", "$3", "(4.5)", "7%".
_NUMBER = re.compile(r"[-+−(<>$€£¥\s]*[.,]?\d[\d.,'’_\s]*([eE][-+]?\d+)?[-)%$€£¥\s]*")
_WITH_UNIT = rf"{_NUMBER.pattern}[^\d]{{1,12}}[23]?|[A-Z]{{3}} {_NUMBER.pattern}"


def _warn_of_near_twins(name: Any, levels: list[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        key = re.sub(r"[\s_.,;:'’\"()/-]", "", unicodedata.normalize("NFKC", level).casefold())
        if not _NUMBER.fullmatch(level) and key and (twin := seen.setdefault(key, level)) != level:
            warnings.warn(
                f"Column {name!r} has the labels {twin!r} and {level!r}, which differ only in "
                "case or punctuation. They count as two; if they are one, spell them alike.",
                FitWarning,
                stacklevel=2,
            )
            return


class ColumnSurvey:
    """What the kept rows of one column have shown so far."""

    def __init__(self, name: Any) -> None:
        self.name, self.declared = name, False
        # For each kind of value and width, where it was first seen.
        self.kinds: dict[tuple[str, int], str] = {}
        self.counts: Counter[str] = Counter()
        # The pairs of neighbours among ordered levels.
        self.neighbours: set[tuple[str, str]] = set()
        self.present = self.missing = 0
        self.total: Any = 0.0
        self.least, self.greatest = math.inf, -math.inf
        self.fits_float32 = True

    def update(self, values: Values, kept: np.ndarray, where: str) -> None:
        usable = kept & ~values.missing
        numbers = values.numbers if usable.all() else values.numbers[usable]
        self.present += len(numbers)
        self.missing += int(kept.sum()) - len(numbers)
        if not len(numbers):
            return
        self.kinds.setdefault(("text" if values.labels else values.kind, numbers.shape[1]), where)
        if len(self.kinds) > 1:
            found = [
                f"lists of {size} in {at}" if kind == "lists" else f"{kind} in {at}"
                for (kind, size), at in self.kinds.items()
            ]
            raise ValueError(
                f"Column {self.name!r} holds {' but '.join(found)}. Give it one type, or name it "
                "in categorical=."
            )
        if values.labels:
            counts = np.bincount(numbers[:, 0].astype(int)).tolist()
            self.counts += Counter(dict(zip(values.labels, counts, strict=False)))
            self.neighbours.update(itertools.pairwise(values.order))
            self.declared |= values.kind == "categories"
            return
        self.total = self.total + numbers.sum(0)
        self.least = min(self.least, numbers.min())
        self.greatest = max(self.greatest, numbers.max())
        with np.errstate(over="ignore"):
            self.fits_float32 = self.fits_float32 and (numbers == numbers.astype(np.float32)).all()

    @property
    def varies(self) -> bool:
        return len(self.counts) > 1 or self.least < self.greatest

    def _check_text(self) -> None:
        levels, rows = sorted(self.counts), self.counts.total()
        numeric = [level for level in levels if _NUMBER.fullmatch(level)]
        numeric_rows = sum(self.counts[level] for level in numeric)
        if numeric and (2 * len(numeric) >= len(levels) or 2 * numeric_rows >= rows):
            raise text_error(self.name, self.counts)
        # A few dates may name waves, and a few amounts the arms of a trial.
        for pattern, kind in ((DATE, "dates"), (_WITH_UNIT, "numbers with a unit")):
            alike = [level for level in levels if re.fullmatch(pattern, level)]
            if len(alike) > max(FEW_LABELS, len(levels) / 2):
                raise ValueError(
                    f"Column {self.name!r} holds {kind} stored as text, such as {alike[0]!r}. "
                    "Convert it, or name it in categorical= for an indicator of each value."
                )
        if len(levels) > max(FEW_LABELS, rows // 2):
            raise ValueError(
                f"Column {self.name!r} has {len(levels)} different labels in {rows} rows, such as "
                f"{levels[0]!r}, so it looks like an identifier, or dates or numbers stored as "
                "text. Convert it, name it in categorical= or fixed_effects=, or leave it out."
            )

    def _levels(self) -> list[str]:
        """Return the labels that occur: in their own order if they have one, and else sorted."""
        if not self.declared:
            self._check_text()
        if len(self.counts) > MAX_LEVELS:
            raise ValueError(
                f"Column {self.name!r} has {len(self.counts):,} levels, and at most "
                f"{MAX_LEVELS:,} can get an indicator each. If it only shifts y, pass it as "
                "fixed_effects=, which absorbs any number. Otherwise merge its rare levels."
            )
        sorter = graphlib.TopologicalSorter(dict.fromkeys(sorted(self.counts), ()))
        for lower, higher in sorted(self.neighbours):
            sorter.add(higher, lower)
        try:
            levels = [level for level in sorter.static_order() if level in self.counts]
        except graphlib.CycleError:
            # The files disagree on the order.
            levels = sorted(self.counts)
        _warn_of_near_twins(self.name, levels)
        return levels

    def result(self, *, imputed: bool) -> Column:
        """A missing value is filled by the mean, or by the most common level."""
        if not self.present:
            raise ValueError(f"Column {self.name!r} has no values. Leave it out.")
        ((kind, width),) = self.kinds
        if kind == "text":
            levels = self._levels()
            fill = [float(levels.index(max(levels, key=self.counts.__getitem__)))]
        else:
            levels, fill = None, (self.total / self.present).tolist()
        return Column(
            levels,
            length=width if kind == "lists" else None,
            origin=float(math.floor(self.least)) if kind == "dates" else None,
            fill=fill if imputed else None,
            flagged=imputed and self.missing > 0,
        )


def as_matrix(x: Any) -> np.ndarray:
    """Return covariates that are to be imputed, as rows of floats."""
    if is_structured(x) or np.ndim(x) > 2:
        raise ValueError("impute_covariates needs x as one table of rows and columns.")
    rows = as_array("x", x)
    return rows.reshape(len(rows), -1).astype(np.result_type(rows, np.float32), copy=False)


def imputing_encoder(x: Any) -> ColumnEncoder:
    """Return the encoder that fills the columns of an array."""
    x = as_matrix(x)
    surveys = [ColumnSurvey(f"x[{index}]") for index in range(x.shape[1])]
    for survey, values in zip(surveys, x.T, strict=True):
        survey.update(
            Values("numbers", values[:, None].astype(np.float64)), np.ones(len(x), bool), "x"
        )
    return ColumnEncoder({survey.name: survey.result(imputed=True) for survey in surveys})
