"""Checking that the score's weights are balanced on x, and taking out the bias if they are not.

An effect's weights q should be unrelated to every function of x. What a dictionary of curves and
products predicts of q and of ψ alike is a bias, which a sum over pairs of rows estimates (Robins,
Li, Tchetgen and van der Vaart, 2008).
"""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.units import narrowed
from smm_lightning.inference.debiased import Debiased, Linearised
from smm_lightning.inference.noise import groupings
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, flat, orthonormal, partial_out, with_constant
from smm_lightning.maths.variance import cluster_sums, pair_sum
from smm_lightning.nuisance.curves import non_binary
from smm_lightning.nuisance.features import soft_steps

MAX_ROWS, DICTIONARY_COLUMNS = 8192, 48
# The z-score from which an imbalance counts.
SIGNIFICANT = 3.0
# z depends on x in a complicated way if this share of it needs more than this many covariates.
DIFFUSE, FEW = 0.02, 8


def _dictionary(x: Tensor) -> Tensor:
    """Return lines, curves and products. A column of two values needs no curves and no square."""
    bounded, graded = 3 * (x / 3).tanh(), non_binary(x)
    curves = soft_steps(x[:, graded], 5)[:, len(graded) :]
    pairs = [bounded[:, first, None] * bounded[:, first + 1 :] for first in range(x.shape[1])]
    return torch.cat([with_constant(x), curves, bounded[:, graded].square(), *pairs], 1)


def _groups(rows: Batch) -> Tensor:
    """Return labels from zero such that rows with different ones are about independent."""
    alone = torch.arange(len(rows), device=rows.t.device)
    found = [alone if own.labels is None else own.labels for own in groupings(rows)]
    return min((labels.unique(return_inverse=True)[1] for labels in found), key=torch.max)


class Balance:
    """The dictionary on a sample of the rows."""

    def __init__(self, debiased: Debiased) -> None:
        shares = debiased.rows.shares()
        self.sample = spread(torch.arange(len(shares), device=shares.device), MAX_ROWS)
        self.rows = debiased.rows[self.sample]
        self.outcomes = debiased.outcomes
        self.weight, self.groups = self.rows.shares(), _groups(self.rows)
        self.lines = debiased.sieve.columns(self.rows.x)
        # The dictionary stays well below the number of rows.
        self.x = spread(
            self.lines.T, min(DICTIONARY_COLUMNS, max(int(len(self.rows) ** 0.5) - 10, 1))
        ).T
        self.basis = orthonormal(_dictionary(self.x), self.weight)
        u = debiased.design.units.instruments(debiased.rows)[:, : self.rows.z[0].numel()]
        self.complexity = self._complexity(debiased.rows.panel.within(u)[self.sample])
        self.adjusted = self._adjusted(debiased) if self.complexity > DIFFUSE else None

    def _adjusted(self, debiased: Debiased) -> Tensor:
        """Return how far the model's curves in x have moved each slope in t, beyond lines in x."""
        rows, units, weight = self.rows, debiased.design.units, self.weight
        inputs = narrowed(units.instruments(rows), units.z_width)
        shift = debiased.treatment_model.with_shift(inputs, debiased.design.sampling(rows).folds)[1]
        shift = partial_out(shift, with_constant(self.lines), weight)
        level = flat(debiased.moment.predict(rows.with_other_treatments()))
        first_stage = cross(shift, units.treatments(rows), weight)
        return torch.linalg.pinv(first_stage) @ cross(shift, level.double(), weight)

    def unseen_bias(self, slopes: Tensor) -> Tensor:
        """Return a row that bounds the bias of quantities with these `slopes` in t, or no row.

        Where z depends on x in a complicated way, what the fit has missed of that may move them by
        as much again as what it has found.
        """
        if self.adjusted is None:
            return slopes.new_zeros(0, len(slopes) * self.outcomes)
        return (slopes @ self.adjusted).T.reshape(1, -1) / 2

    def _from_others(self, values: Tensor) -> Tensor:
        """Return the dictionary's prediction of one column, from the other groups' rows."""
        weighted = self.weight * values
        if self.rows.cluster is None and self.rows.time is None:
            return self.basis @ (weighted @ self.basis) - weighted * self.basis.norm(dim=1).square()
        sums = cluster_sums(self.basis * weighted[:, None], self.groups)
        return (self.basis * (sums.sum(0) - sums[self.groups])).sum(1)

    def _complexity(self, u: Tensor) -> float:
        """Return the share of z that the dictionary predicts, beyond lines and a few columns."""
        width, weight = self.x.shape[1], self.weight
        if width <= FEW:
            return 0.0
        z = spread(u[:, : self.rows.z[0].numel()].T, FEW).T
        z = partial_out(z, with_constant(self.lines), weight)
        size, scores = weight @ z.square().sum(1), weight[:, None] * z
        curves = torch.stack([self.x.square() - 1, self.x.sin(), self.x.abs() - 0.8])
        products = torch.einsum("ni,nj,nk->ijk", self.x, self.x, scores).square().sum((1, 2))
        leading = ((curves.mT @ scores).square().sum((0, 2)) + products).topk(FEW).indices
        rest = weight[:, None] * partial_out(z, _dictionary(self.x[:, leading]), weight)
        total, error = pair_sum((self.basis[:, :, None] * rest[:, None]).flatten(1), self.groups)
        return total / float(size) if total > SIGNIFICANT * error else 0.0

    def bias(self, found: list[Linearised], errors: Tensor) -> Tensor:
        """Return each quantity's bias, or zero unless it is clear and half its standard error."""
        products = [
            self._from_others(weights) * self.weight * own.noise.residuals[self.sample, 0]
            for own in found
            for weights in own.weights[self.sample].T
        ]
        parts = cluster_sums(torch.stack(products, 1), self.groups)
        bias = parts.sum(0)
        return bias * (bias.abs() > (SIGNIFICANT * parts.norm(dim=0)).maximum(errors / 2))

    def warning(self) -> str | None:
        if self.complexity <= DIFFUSE:
            return None
        return (
            "The score's weights may not be balanced on the covariates: the instrument depends on "
            f"more than {FEW} of them, and not linearly. The interval allows for as much bias "
            "again as the model's curves in x have removed, but these rows cannot rule out more. "
            "If you know the score or chance by which z was assigned, add it to x."
        )
