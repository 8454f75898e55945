"""What the game adds to the paper's objective. Each piece does nothing if it is switched off."""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import regress
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.preparation.adversary import Adversary
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import Plan, Rows
from smm_lightning.preparation.settings import GameSettings
from smm_lightning.training.course import Course
from smm_lightning.training.objective import Turn
from smm_lightning.wrapping.networks import evaluating


class Controls:
    """Takes the fit Cc of the functions of x that the model lacks out of ψ."""

    def __init__(self, moment: ModelMoment, sample: Batch) -> None:
        fitted = regress(
            moment.evaluate(sample), moment.plan.convert(sample).controls, sample.shares()
        )
        self.coefficients = fitted.to(moment.caller.dtype)

    def __call__(self, rows: Rows) -> Tensor | None:
        return rows.controls @ self.coefficients if len(self.coefficients) else None

    def misfit(self, turn: Turn) -> Tensor:
        """Return Σ wCψ, whose mean over all rows `follow` takes."""
        weighted = turn.rows.weight[:, None] * turn.psi.total().detach()
        return (turn.rows.controls.T @ weighted).flatten()

    def follow(self, misfit: Tensor) -> None:
        # The controls are white, so this rate is stable for every batch.
        rate = 1 / (10 + len(self.coefficients))
        self.coefficients.add_(misfit.view_as(self.coefficients), alpha=rate)


class Anchor:
    """The term α·(ψ − g(v))²/2, with α set by the `Course`. Off with `control_variate`.

    A wide treatment, such as a picture, has no v. There the term is a fading share of least
    squares, without which the moments cannot teach a network features. Off with `warm_start`.
    """

    WIDE, HALF_LIFE = 0.3, 500

    def __init__(self, plan: Plan, settings: GameSettings, course: Course | None) -> None:
        self.wide = plan.wide and not plan.parametric and settings.refined and settings.warm_start
        self.course = course

    def weight(self, step: int) -> float:
        if self.course:
            return self.course.anchor(step)
        halvings = step / self.HALF_LIFE
        return self.WIDE * 0.5**halvings if self.wide and halvings < 12 else 0.0

    def control(self, rows: Rows) -> Tensor | None:
        """Return g(v), while it is in use."""
        course = self.course
        if course is None or course.function is None or course.phase == "moments":
            return None
        return course.function(rows.given).to(rows.u)


class OwnGradient:
    """The model's own gradient at a drawn t̃, as an instrument. Off with `own_gradient`.

    The step is along mean[∂ψ(t̃)ᵀ (λ + V̄)⁻¹ ψ_Δ]: SMM's own, if h is the best response among the
    functions E[∂f/∂θ | z, x]. So h can see whatever the model can express of x, such as ids and
    text. V̄ is the mean of the transport metric; a row's own would depend on its t.

    The instrument network is less noisy, which lets the model move faster where z sees little.
    But one that claims much of ψ has usually memorised its rows, and pulls toward least squares.
    So this part's share rises with that claim, and is half way up at `CLAIM`.
    """

    MIN_SHARE, CLAIM = 0.1, 0.01

    def __init__(
        self, moment: ModelMoment, frozen: ModelMoment, adversary: Adversary, data: FitData
    ) -> None:
        self.moment, self.frozen, self.adversary, self.ranks = moment, frozen, adversary, data.ranks
        self.rows = moment.plan.convert(data.train.rows.some(256), moment.caller.dtype)
        self.refresh()

    @torch.no_grad()
    def refresh(self) -> None:
        settings, batch = self.moment.settings, self.rows.batch
        (psi, metric), weight = self.frozen.metric(batch), batch.shares().to(self.rows.u)
        mean = (weight[:, None, None] * metric).sum(0).nan_to_num()
        mean = mean + max(settings.reg, 0.1 * settings.epsilon) * torch.eye(len(mean)).to(mean)
        with evaluating(self.adversary.caller.network):
            h = self.adversary(*self.adversary.inputs(batch, self.rows.u)).to(mean) @ mean
        claim = float((weight @ h.square()).sum() / (weight @ psi.square()).sum().clamp_min(1e-30))
        self.response = torch.linalg.inv(mean).contiguous()
        self.share = 1 - (1 - self.MIN_SHARE) / (1 + claim / self.CLAIM)

    def loss(self, turn: Turn) -> Tensor:
        drawn = self.moment.draw(turn.rows, mix_seed(*turn.seed, -2), self.ranks)
        h = turn.psi.total().detach() @ self.response
        return (h * self.moment.at_draw(drawn, turn.rows.batch.x)).sum(1)


class Damping:
    """A term in (f − f̃)²/2 while f̃ is recent. Off with `adapt_lr`.

    It calms the game's oscillation, and vanishes when the model stops moving.
    """

    WEIGHT = 0.3
    RECENT = 100

    def __init__(self, plan: Plan, settings: GameSettings) -> None:
        frozen = settings.estimator.transports and not settings.estimator.continuous
        self.on = frozen and settings.adapt_lr and not plan.parametric

    def weight(self, age: float) -> float:
        return self.WEIGHT if self.on and age <= self.RECENT else 0.0
