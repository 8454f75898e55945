"""A few gross outliers that dominate a column: codes for missing, other units, totals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import Stored
from smm_lightning.data.parts import Parts, as_columns
from smm_lightning.data.units import narrowed
from smm_lightning.errors import listed
from smm_lightning.maths.linalg import median
from smm_lightning.maths.seeds import seeded
from smm_lightning.nuisance.robust import fit_robust
from smm_lightning.nuisance.tails import resolution, tail_limit

# The largest share of rows that can look wrong.
MOST = 0.4
# Gross outliers hold this many times the others' squares, and most are this many times as large.
DOMINANCE, APART = 4.0, 20.0
MAX_EXAMINED = 100
_ROLES = {"z": "instrument", "t": "treatment", "y": "outcome"}


def examined(values: Any) -> Tensor:
    """Return the columns, or of high-dimensional rows each row's root mean square."""
    columns = as_columns(values)
    if isinstance(values, Parts) or values.ndim > 2 or columns.shape[1] > MAX_EXAMINED:
        return columns.square().mean(1, keepdim=True).sqrt()
    return columns


def _are_gross(far: Tensor, others: Tensor) -> bool:
    apart = far.median() >= APART * others.square().mean().sqrt()
    return bool(apart and far.square().sum() >= DOMINANCE * others.square().sum())


@dataclass(frozen=True)
class Cutoffs(Stored):
    """How far each column may be from its median without being an outlier."""

    centre: Tensor
    limit: Tensor

    @classmethod
    def around(cls, values: Tensor) -> "Cutoffs":
        centre, limits = median(values), []
        for column in (values - centre).T:
            sizes = column[column != 0].abs()
            # Jitter hides the steps of a counted column.
            sizes = (sizes + resolution(column) * torch.randn(len(sizes)).to(sizes)).abs()
            most, tests = int(MOST * len(values)), values.shape[1]
            limit = tail_limit(sizes, most, tests=tests, accept=_are_gross)
            # Without gross outliers here, one among other rows would have to dominate by itself.
            alone = DOMINANCE**0.5 * float(sizes.norm())
            limits.append(limit if (sizes > limit).any() else max(limit, alone))
        return cls(centre, values.new_tensor(limits))

    def only(self, wanted: Tensor) -> "Cutoffs":
        return replace(self, limit=self.limit.where(wanted, math.inf))

    def excess(self, values: Tensor) -> Tensor:
        return (values - self.centre).abs() / self.limit


def _are_unexplained(rows: Batch, role: str, values: Tensor, centre: Tensor) -> Tensor:
    """Return which values a line in the row's earlier roles does not mostly account for.

    A rare offer or treatment with a large effect sets its rows apart too, and rightly.
    """
    parts = [as_columns(v) for v in (rows.z, rows.t)[: 1 + (role == "y")]]
    inputs = narrowed(torch.cat(parts + ([] if rows.x is None else [as_columns(rows.x)]), 1), 0)
    sizes = (values - centre).abs()
    least = torch.stack([s.where(s > 0, math.nan).nanmedian() for s in sizes.T]).nan_to_num(1.0)
    return (
        2 * (values - fit_robust(inputs, values, least, with_curves=False)(inputs)[0]).abs() > sizes
    )


@dataclass(frozen=True)
class GrossOutliers:
    """The gross outliers of one role in a sample, and the cutoffs that find those of other rows."""

    role: str
    cutoffs: Cutoffs
    values: Tensor
    marks: Tensor

    def among(self, rows: Batch) -> Tensor:
        return (self.cutoffs.excess(examined(getattr(rows, self.role))) > 1).any(1)

    def describe(self, column: int, names: Mapping[str, list[str]]) -> str:
        values = self.values[:, column]
        marks = self.marks[:, column]
        if len(names.get(self.role, [])) == self.values.shape[1]:
            name = repr(names[self.role][column])
        else:
            name = f"{self.role}[{column}]" if self.values.shape[1] > 1 else self.role
        others = values[~marks]
        largest_first = sorted(values[marks].unique().tolist(), key=abs, reverse=True)
        shown = listed([f"{value:.6g}" for value in largest_first], 3)
        return (
            f"the {_ROLES[self.role]} {name} is {shown} in "
            f"{int(marks.sum()):,} of {len(values):,} rows, and else {others.min():.3g} to "
            f"{others.max():.3g}"
        )


@torch.no_grad()
def find_gross_outliers(rows: Batch) -> list[GrossOutliers]:
    """Return the roles that have gross outliers."""
    found = []
    with seeded(0, rows.t.device):
        for role in _ROLES:
            cutoffs = Cutoffs.around(values := examined(getattr(rows, role)))
            marks = cutoffs.excess(values) > 1
            if role != "z" and marks.any():
                unexplained = marks & _are_unexplained(rows, role, values, cutoffs.centre)
                marks &= 2 * unexplained.sum(0) > marks.sum(0)
            if marks.any():
                found.append(GrossOutliers(role, cutoffs.only(marks.any(0)), values, marks))
    return found


def outlying_values(outliers: list[GrossOutliers], names: Mapping[str, list[str]]) -> str:
    """Describe the first few columns that have any, under their `names` by role."""
    parts = [
        role.describe(column, names)
        for role in outliers
        for column in role.marks.any(0).nonzero()[:, 0].tolist()
    ]
    return listed(parts, 3, "; ")
