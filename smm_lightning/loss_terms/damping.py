"""A proximal term, which calms the game and vanishes when the model stops moving."""

from dataclasses import dataclass

from torch import Tensor

from smm_lightning.loss_terms.base import LossTerm, TermRows
from smm_lightning.objectives.target_network import TargetNetwork

# Its weight, and the age in steps beyond which the target network would hold the model back.
DAMPING, MAX_AGE = 0.3, 100


@dataclass
class Damping(LossTerm):
    """(f − f̃)²/2, on the steps that have evaluated the target network f̃ anyway."""

    target: TargetNetwork
    unit: float

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor | None:
        if part.target_psi is None or part.step - self.target.step > MAX_AGE:
            return None
        return DAMPING * self.unit / 2 * (plain - part.target_psi).square().sum(1)
