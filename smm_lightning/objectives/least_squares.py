"""Least squares: on y, or on what the control function leaves of it."""

from dataclasses import dataclass

from torch import Tensor

from smm_lightning.objectives.control_function import ControlFunction
from smm_lightning.objectives.loss_term import LossTerm, TermRows


class LeastSquares(LossTerm):
    """ψ²/2."""

    is_in_gmm = True

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor:
        return psi.square().sum(1) / 2


@dataclass
class ControlFunctionLoss(LossTerm):
    """(ψ − g(v))²/2. After the control phase, a remnant of it holds what z cannot see.

    The adversary sees the moment as it is only once g is under test.
    """

    function: ControlFunction
    unit: float

    def _values(self, part: TermRows) -> Tensor:
        return part.fixed("g", lambda: self.function(part.rows).to(part.rows.weight))

    def offset(self, part: TermRows) -> Tensor | None:
        return self._values(part) if part.phase == "control" else None

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor | None:
        if part.phase == "moments":
            return None
        if part.phase == "control":
            return self.unit / 2 * psi.square().sum(1)
        remnant = self.function.design.effective_rows**-0.5
        return remnant * self.unit / 2 * (psi - self._values(part)).square().sum(1)
