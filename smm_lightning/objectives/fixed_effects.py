"""The fixed effects in training: an offset to ψ that follows the model."""

from typing import Any

from torch import Tensor

from smm_lightning.data.levels import LevelEffects
from smm_lightning.data.packing import pack, unpack
from smm_lightning.objectives.loss_term import LossTerm, TermRows
from smm_lightning.objectives.problem import Problem


class FixedEffects(LossTerm):
    """Fitted to ψ on all rows after each check. Until then, those of a line are in y already."""

    is_in_gmm = True

    def __init__(self, problem: Problem) -> None:
        self.moment, self.data = problem.moment.stretched(0), problem.data
        self.effects: LevelEffects | None = None

    def offset(self, part: TermRows) -> Tensor | None:
        return self.effects(part.rows.batch).to(part.rows.weight) if self.effects else None

    def refresh(self, phase: str) -> None:
        rows = self.data.train.whole or self.data.train.rows
        if (psi := self.moment.evaluate(rows, self.data.ranks)).isfinite().all():
            self.effects = LevelEffects.of(rows.panel, [psi])

    def restart(self, phase: str, *, has_start: bool) -> None:
        self.effects = None
        if has_start:
            self.refresh(phase)

    def state(self) -> Any:
        return pack(self.effects)

    def load(self, state: Any) -> None:
        self.effects = unpack(state, self.data.ranks.device)
