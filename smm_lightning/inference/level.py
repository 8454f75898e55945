"""What a network has missed of the level in x, which the score takes out of ψ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import FOLDS, Sampling
from smm_lightning.data.sample import SAMPLE_ROWS
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat, partial_out, with_constant
from smm_lightning.nuisance.additive import MANY_LEVELS, MAX_CODE_COLUMNS, Levels, fit_levels
from smm_lightning.nuisance.treatment_model import Conditional
from smm_lightning.nuisance.trees import Trees, grow_trees
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment


def _tables(x: Tensor, residual: Tensor, sampling: Sampling) -> list[tuple[int, Levels]]:
    """Return each fold's effects of the first column whose many repeated values clearly matter."""

    def fitted(column: int, rows: Tensor) -> Levels | None:
        weight, labels = sampling.weight[rows], sampling.clusters
        clusters = None if labels is None else labels[rows].unique(return_inverse=True)[1]
        share, own = weight / weight.sum(), x[rows, column, None]
        table = fit_levels(0, MANY_LEVELS, own, residual[rows], share, clusters)
        return table and replace(table, column=column)

    everyone, folds = sampling.weight > 0, sampling.folds % FOLDS
    for column in spread(torch.arange(x.shape[1]), MAX_CODE_COLUMNS).tolist():
        if fitted(column, everyone):
            found = [(fold, fitted(column, everyone & (folds != fold))) for fold in range(FOLDS)]
            return [(fold, table) for fold, table in found if table]
    return []


@dataclass(frozen=True)
class Level:
    """Cross-fitted level effects and trees for E[y − f | x], if they help.

    With them, the score's bias is a product of two errors: theirs, and that in E[t | x]. The sieve
    itself has only smooth functions of x.
    """

    design: Design
    outcomes: int
    trees: Trees | None = None
    # The effects of columns such as a date, each with the fold that it has not seen.
    tables: Sequence[tuple[int, Levels]] = ()

    @classmethod
    def of(cls, moment: Moment, design: Design, rows: Batch, given: Conditional) -> "Level":
        if rows.x is None or moment.moment_fn:
            return cls(design, len(moment.scale))
        few = rows.subpanel_places(SAMPLE_ROWS)
        rows, sampling = rows[few], design.sampling(rows[few])
        residual = rows.panel.within(flat(rows.y).double() - flat(moment.predict(rows)))
        # Confounding is noise to the trees, and v tells much of it.
        residual = partial_out(residual, with_constant(given.v[few]), sampling.weight)
        x = design.units.split(design.units.instruments(rows))[1]
        level = cls(design, len(moment.scale), tables=_tables(x, residual, sampling))
        residual = residual - level.at(x, sampling.folds)
        return replace(level, trees=grow_trees(x, residual, sampling))

    def at(self, x: Tensor, folds: Tensor | None = None) -> Tensor:
        """Return it for standardised columns."""
        level = self.trees(x, folds) if self.trees else x.new_zeros(len(x), self.outcomes)
        for fold, table in self.tables:
            index, known = table.find(x)
            share = 1 / FOLDS if folds is None else folds[:, None] % FOLDS == fold
            level = level + share * known * table.effects[index]
        return level

    def on(self, rows: Batch) -> Tensor:
        """Return it for rows of the data, each by its own fold."""
        units = self.design.units
        folds = self.design.sampling(rows).folds if self.trees or self.tables else None
        return self.at(units.split(units.instruments(rows))[1], folds)
