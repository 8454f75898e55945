"""What the game adds to the paper's objective. Each piece does nothing if it is switched off."""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import regress
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import MAX_TREATMENTS, Plan, Rows
from smm_lightning.preparation.settings import GameSettings
from smm_lightning.training.objective import Turn


class Controls:
    """Takes the fit Cc of the plan's controls out of ψ. Off if the plan has none."""

    def __init__(self, moment: ModelMoment, sample: Batch) -> None:
        fitted = regress(
            moment.evaluate(sample), moment.plan.convert(sample).controls, sample.shares()
        )
        self.coefficients = fitted.to(moment.caller.dtype)

    def remove(self, psi: Tensor, rows: Rows) -> Tensor:
        return torch.addmm(psi, rows.controls, self.coefficients, alpha=-1)

    def misfit(self, turn: Turn) -> Tensor:
        """Return Σ wCψ, whose mean over all rows `follow` takes."""
        weighted = turn.rows.weight[:, None] * turn.psi.total().detach()
        return (turn.rows.controls.T @ weighted).flatten()

    def follow(self, misfit: Tensor) -> None:
        # The controls are white, so this rate is stable for every batch.
        rate = 1 / (10 + len(self.coefficients))
        self.coefficients.add_(misfit.view_as(self.coefficients), alpha=rate)


class Anchor:
    """α·(ψ − Cc)²/2, which starts the model as a control-function fit. Off with `control_variate`.

    On wide treatments, such as images, it is a share of least squares instead, since the
    adversary's signal is too coarse to teach a network features. That is off with `warm_start`.
    """

    HALF_LIFE = 500
    WIDE = 0.3

    def __init__(self, plan: Plan, settings: GameSettings) -> None:
        wide = len(plan.units.t_mean) > MAX_TREATMENTS and not plan.parametric
        self.start, self.floor = (
            self.WIDE * (wide and settings.refined and settings.warm_start),
            0.0,
        )
        if plan.control_variate:
            # A remnant that shrinks with the data holds the directions that z cannot see.
            self.start, self.floor = 1.0, min(0.01, 3 / plan.rows**0.5)

    def weight(self, age: float) -> float:
        halvings = age / self.HALF_LIFE
        return max(self.start * 0.5**halvings if halvings < 12 else 0.0, self.floor)

    def gap(self, turn: Turn) -> Tensor:
        return turn.psi.total()


class Damping:
    """A term in (f − f̃)²/2 while f̃ is recent. Off with `adapt_lr`.

    It calms the game's oscillation, and vanishes when the model stops moving.
    """

    WEIGHT = 0.3
    RECENT = 100

    def __init__(self, plan: Plan, settings: GameSettings, controls: Controls) -> None:
        frozen = settings.estimator.transports and not settings.estimator.continuous
        self.on, self.controls = frozen and settings.adapt_lr and not plan.parametric, controls

    def weight(self, age: float) -> float:
        return self.WEIGHT if self.on and age <= self.RECENT else 0.0

    def gap(self, turn: Turn) -> Tensor:
        return turn.psi.value - self.controls.remove(turn.first_psi, turn.rows)
