"""Level effects: one for each value of a column of ids or codes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.packing import Stored
from smm_lightning.maths.variance import cluster_sums


@dataclass(frozen=True)
class Levels(Stored):
    """An effect for each value of one column, shrunk as if by `prior` more rows of zero."""

    column: int
    values: Tensor
    effects: Tensor
    counts: Tensor
    prior: float

    def find(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's level, and whether its value is a known one."""
        column = u[:, self.column].contiguous()
        index = torch.searchsorted(self.values, column).clamp_max_(len(self.values) - 1)
        return index, (self.values[index] == column)[:, None]

    def leverage(self, u: Tensor) -> Tensor:
        index, known = self.find(u)
        return known / (self.counts[index, None] + self.prior)


def fit_levels(
    column: int, least: int, u: Tensor, residual: Tensor, weight: Tensor, clusters: Tensor | None
) -> Levels | None:
    """Return a column's level effects, if it has `least` values that repeat, and that matter."""
    values, index = u[:, column].unique(return_inverse=True)
    rows, levels = len(u), len(values)
    if not least <= levels <= 0.8 * rows:
        return None
    weight = weight * rows
    parts = torch.cat([weight[:, None], weight[:, None] ** 2, weight[:, None] * residual], 1)
    sums = parts.new_zeros(levels, parts.shape[1]).index_add_(0, index, parts)
    counts, totals = sums[:, 0], sums[:, 2:]
    between = float((totals.square().sum(1) / counts).sum())
    within = (float(weight @ residual.square().sum(1)) - between) / (rows - levels) + 1e-12
    chance = float((sums[:, 1] / counts).sum())
    if clusters is not None:
        # Rows of one cluster agree by chance, too.
        scores = weight[:, None] * residual / counts[index, None].sqrt()
        cells = cluster_sums(scores, clusters * levels + index)
        chance = max(chance, float(cells.square().sum()) / within)
    if between / within < chance * (1 + 3 * (2 / levels + 2 / (rows - levels)) ** 0.5) + 6:
        return None
    prior = rows / (between / within - chance)
    return Levels(column, values, totals / (counts + prior)[:, None], counts, prior)
