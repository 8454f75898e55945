"""A start for a high-dimensional treatment, whose features the moments alone cannot train."""

from collections.abc import Callable

from torch import Tensor

from smm_lightning.data.packing import agreed
from smm_lightning.data.units import narrowed
from smm_lightning.loss_terms.base import LossTerm, TermRows
from smm_lightning.maths.linalg import flat
from smm_lightning.objectives.problem import Problem
from smm_lightning.regression.learner import Learner


class WarmStart(LossTerm):
    """Least squares on E[y | z, x], with a weight that fades with the step.

    On y itself it would teach whatever t shows of the confounder, and the moments cannot unlearn
    what z does not move. This target holds none of that. It favours the solution of least norm.
    """

    def __init__(self, problem: Problem, weight: Callable[[int], float]) -> None:
        self.moment, self.weight, self.units = problem.moment, weight, problem.design.units
        rows, self.y_scale = problem.data.train.rows, self.units.y_scale
        inputs = narrowed(self.units.instruments(rows), self.units.z_width)
        sampling = problem.design.sampling(rows)
        fit = Learner(quick=True).fit(inputs, flat(rows.y).double() / self.y_scale, sampling)[0]
        self.mean = agreed(fit, problem.data.ranks)

    def _unpredicted(self, part: TermRows) -> Tensor:
        rows = part.rows
        mean = self.mean(narrowed(rows.u.double(), self.units.z_width)) * self.y_scale
        return (flat(rows.batch.y) - mean) / self.moment.scale

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor:
        # A moment_fn is no difference, and keeps its own y.
        if self.moment.moment_fn is None:
            psi = psi - part.fixed("y − E[y | z, x]", lambda: self._unpredicted(part).to(psi))
        return self.weight(part.step) / 2 * psi.square().sum(1)
