"""A start for a high-dimensional treatment, whose features the moments alone cannot train."""

from collections.abc import Callable

import torch
from torch import Tensor

from smm_lightning.data.packing import on_first_rank
from smm_lightning.data.ranks import moved
from smm_lightning.data.units import narrowed
from smm_lightning.maths.devices import HOST
from smm_lightning.maths.kernels import SPREAD_ROWS, spread
from smm_lightning.maths.linalg import (
    cross,
    flat,
    orthonormal,
    principal_axes,
)
from smm_lightning.nuisance.features import soft_steps
from smm_lightning.nuisance.learner import Learner
from smm_lightning.nuisance.ridge import ridge
from smm_lightning.objectives.loss_term import LossTerm, TermRows
from smm_lightning.objectives.problem import Problem

# The main axes of z by which the moved directions of t are found.
AXES = 8


def visible_share(t: Tensor, z: Tensor, mean: Tensor, rest: Tensor, weight: Tensor) -> float:
    """Return how much of t's prediction of the `rest` of y lies in directions that z moves.

    Ridge regressions on half of the rows predict the rest, and functions of z. A mix of the latter
    counts as moved if on the other half its canonical correlation with z is well beyond chance,
    and not far behind the strongest: the moments are too slow to correct a faint direction.
    """
    of_z = torch.cat([mean, soft_steps(z @ principal_axes(z, weight, 0.0)[1][:, :AXES], 3)], 1)
    first, second = (weight[half::2] / weight[half::2].sum() for half in (0, 1))

    def basis(values: Tensor) -> Tensor:
        return orthonormal(values - second @ values, second)

    def predicted(target: Tensor) -> Tensor:
        return basis(t[1::2] @ ridge(target[::2], t[::2], first)[1].coefficients)

    directions = predicted(of_z)
    mixes, correlations, _ = torch.linalg.svd(cross(directions, basis(of_z[1::2]), second), False)
    least = (correlations[:1].square() / 2).clamp_min(8 * of_z.shape[1] / len(second))
    moved = directions @ mixes[:, correlations.square() > least]
    seen, whole = (cross(v, rest[1::2], second).square().sum() for v in (moved, predicted(rest)))
    return float((seen / whole.clamp_min(1e-30)).clamp_max(1))


class WarmStart(LossTerm):
    """Least squares on E[y | z, x] and a share of the rest of y, with a weight that fades.

    That rest trains features well, but also teaches whatever t shows of the confounder. The moments
    can unlearn that only in directions that z moves, so it counts as far as it lies in those.
    """

    def __init__(self, problem: Problem, weight: Callable[[int], float]) -> None:
        self.moment, self.weight, self.units = problem.moment, weight, problem.design.units
        rows, self.y_scale = problem.data.train.rows, self.units.y_scale
        inputs = narrowed(self.units.instruments(rows), self.units.z_width)
        sampling = problem.design.sampling(rows)
        y, ranks = flat(rows.y).double() / self.y_scale, problem.data.ranks
        task = moved((inputs, y, sampling), HOST)
        self.mean = on_first_rank(lambda: Learner(quick=True).fit(*task)[0], ranks)
        few, inputs, y = rows.some(SPREAD_ROWS), spread(inputs), spread(y)
        t, z = narrowed(self.units.treatments(few), 0), inputs[:, : self.units.z_width]
        mean = self.mean(inputs)
        self.share = ranks.first_object(visible_share(t, z, mean, y - mean, few.shares()) ** 2)

    def _unpredicted(self, part: TermRows) -> Tensor:
        rows = part.rows
        mean = self.mean(narrowed(rows.u.double(), self.units.z_width)) * self.y_scale
        return (1 - self.share) * (flat(rows.batch.y) - mean) / self.moment.scale

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor:
        # A moment_fn is no difference, and keeps its own y.
        if self.moment.moment_fn is None:
            psi = psi - part.fixed("y − E[y | z, x]", lambda: self._unpredicted(part).to(psi))
        return self.weight(part.step) / 2 * psi.square().sum(1)
