"""What a network has missed of the level in x, which the score takes out of ψ."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import SAMPLE_ROWS
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat, partial_out, with_constant
from smm_lightning.nuisance.treatment_model import Conditional
from smm_lightning.nuisance.trees import Trees, grow_trees
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment


@dataclass(frozen=True)
class Level:
    """Cross-fitted trees for E[y − f | x], if they help.

    With them, the score's bias is a product of two errors: theirs, and that in E[t | x]. The sieve
    itself has only smooth functions of x.
    """

    design: Design
    outcomes: int
    trees: Trees | None = None

    @classmethod
    def of(cls, moment: Moment, design: Design, rows: Batch, given: Conditional) -> "Level":
        if rows.x is None or moment.moment_fn:
            return cls(design, len(moment.scale))
        few = spread(torch.arange(len(rows), device=rows.t.device), SAMPLE_ROWS)
        rows, sampling = rows[few], design.sampling(rows[few])
        residual = flat(rows.y).double() - flat(moment.predict(rows))
        # Confounding is noise to the trees, and v tells much of it.
        residual = partial_out(residual, with_constant(given.v[few]), sampling.weight)
        x = design.units.split(design.units.instruments(rows))[1]
        return cls(design, len(moment.scale), grow_trees(x, residual, sampling))

    def at(self, x: Tensor, folds: Tensor | None = None) -> Tensor:
        """Return it for standardised columns."""
        return self.trees(x, folds) if self.trees else x.new_zeros(len(x), self.outcomes)

    def on(self, rows: Batch) -> Tensor:
        """Return it for rows of the data, each by its own fold."""
        units, folds = self.design.units, self.design.sampling(rows).folds if self.trees else None
        return self.at(units.split(units.instruments(rows))[1], folds)
