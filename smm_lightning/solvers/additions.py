"""What the game adds to the paper's objective. Each piece does nothing if it is switched off."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.loss_terms.attack import attacked, penalty
from smm_lightning.maths.linalg import regress
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.model_selection.selector import ModelSelector
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.design import Design, Rows
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.solvers.objective import MicroBatch
from smm_lightning.solvers.schedules import GAME_ROUND
from smm_lightning.solvers.settings import GameSettings
from smm_lightning.wrapping.networks import evaluating

# The weight of (f − f̃)²/2, which calms the game and vanishes when the model stops moving.
DAMPING = 0.3


class CovariateFit:
    """A running regression of ψ on the functions of x that the model lacks."""

    def __init__(self, moment: Moment, design: Design, sample: Batch) -> None:
        partialled = design.convert(sample).partialled
        fitted = regress(moment.evaluate(sample), partialled, sample.shares())
        self.coefficients = fitted.to(moment.caller.dtype)

    def __call__(self, rows: Rows) -> Tensor:
        return rows.partialled @ self.coefficients

    def misfit(self, part: MicroBatch) -> Tensor:
        """Return Σ wCψ, whose mean over all rows `follow` takes."""
        return part.rows.partialled.T @ (part.rows.weight[:, None] * part.psi.total().detach())

    def follow(self, misfit: Tensor) -> None:
        # The controls are white, so this rate is stable for every batch.
        self.coefficients.add_(misfit, alpha=1 / (10 + len(self.coefficients)))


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
        self, problem: Problem, frozen: Moment, adversary: Adversary, settings: GameSettings
    ) -> None:
        moment, data, self.design, self.settings = (
            problem.moment,
            problem.data,
            problem.design,
            settings,
        )
        self.moment, self.frozen, self.adversary, self.ranks = moment, frozen, adversary, data.ranks
        self.rows = self.design.convert(data.train.rows.some(256), moment.caller.dtype)
        self.refresh()

    @torch.no_grad()
    def refresh(self) -> None:
        settings, batch = self.settings, self.rows.batch
        (psi, metric), weight = self.frozen.metric(batch), batch.shares().to(self.rows.u)
        mean = (weight[:, None, None] * metric).sum(0).nan_to_num()
        mean = mean + max(settings.reg, 0.1 * settings.epsilon) * torch.eye(len(mean)).to(mean)
        with evaluating(self.adversary.caller.network):
            h = self.adversary(*self.adversary.inputs(batch, self.rows.u)).to(mean) @ mean
        claim = float((weight @ h.square()).sum() / (weight @ psi.square()).sum().clamp_min(1e-30))
        self.response = torch.linalg.inv(mean).contiguous()
        self.share = 1 - (1 - self.MIN_SHARE) / (1 + claim / self.CLAIM)

    def loss(self, part: MicroBatch) -> Tensor:
        drawn = self.design.draw_seeded(part.rows, mix_seed(*part.seed, -2), self.ranks)
        h = part.psi.total().detach() @ self.response
        return (h * self.moment.at_draw(drawn, part.rows.batch.x, self.design.reference)).sum(1)


class Additions:
    """The game's one door to the covariates' fit, the own gradient, least squares and attacks."""

    def __init__(
        self,
        problem: Problem,
        frozen: Moment,
        adversary: Adversary | None,
        settings: GameSettings,
        selector: ModelSelector,
    ) -> None:
        live, data, design, self.settings, self.selector = (
            problem.moment,
            problem.data,
            problem.design,
            settings,
            selector,
        )
        self.live, self.ranks = live, data.ranks
        self.covariate_fit = (
            CovariateFit(live, design, data.train.rows) if design.covariates else None
        )
        self.own_gradient = None
        if design.treatment_model and adversary and self.settings.own_gradient:
            self.own_gradient = OwnGradient(problem, frozen, adversary, settings)
        estimator = self.settings.estimator
        has_target = estimator.transports and not estimator.continuous
        self.damps = has_target and self.settings.adapt_lr and not live.traits.parametric

    def offset(self, rows: Rows) -> Tensor | None:
        """Return what is taken out of ψ for both players.

        The adversary sees the moment as it is only once the control function is under test.
        """
        parts = [self.covariate_fit(rows)] if self.covariate_fit else []
        if self.selector.phase == "control":
            parts.append(self.selector.control(rows).to(rows.u))
        return sum(parts[1:], parts[0]) if parts else None

    def model_loss(self, loss: Tensor, part: MicroBatch, step: int, age: float) -> Tensor:
        """Turn each row's term of O into the one that the model descends. f̃ is `age` steps old."""
        selector, unit = self.selector, 2 * (self.settings.reg + self.settings.epsilon)
        if own := self._own_gradient_in_use():
            loss = loss * (1 - own.share)
        if weight := selector.least_squares_weight(step):
            gap = part.psi.total()
            if selector.phase in ("test", "blend"):
                gap = gap - selector.control(part.rows).to(gap)
            loss = loss.add(gap.square().sum(1), alpha=weight / unit)
        # An old target network would hold the model back.
        if self.damps and part.metric is not None and age <= 2 * GAME_ROUND:
            old = part.target_psi if part.offset is None else part.target_psi - part.offset
            loss = loss.add((part.psi.value - old).square().sum(1), alpha=DAMPING / unit)
        return loss

    def _own_gradient_in_use(self) -> OwnGradient | None:
        return None if self.selector.phase == "control" else self.own_gradient

    def further_losses(self, part: MicroBatch) -> Iterator[Tensor]:
        """Yield the rest of each row's loss, one pass each, after the first pass's backward."""
        if own := self._own_gradient_in_use():
            yield own.share * own.loss(part)
        if part.shift is not None and (slope := part.shift.grad) is not None:
            seed, psi = mix_seed(*part.seed, -3), part.psi.value.detach()
            moved = attacked(self.selector.attack, part.rows.batch, slope, seed, self.ranks)
            losses = penalty(
                self.live,
                self.selector.attack,
                moved,
                psi if part.offset is None else psi + part.offset,
            )
            instrumented = self.settings.estimator.instrumented
            yield losses / (self.settings.reg + self.settings.epsilon if instrumented else 1)

    def sums(self, part: MicroBatch) -> dict[str, Tensor]:
        """Return sums over the rows, whose means `after_step` needs."""
        return {"misfit": self.covariate_fit.misfit(part)} if self.covariate_fit else {}

    def after_step(self, means: dict[str, Tensor]) -> None:
        if self.covariate_fit:
            self.covariate_fit.follow(means["misfit"])

    def after_check(self) -> None:
        if own := self._own_gradient_in_use():
            own.refresh()

    def state_dict(self) -> dict[str, Any]:
        fit, own = self.covariate_fit, self.own_gradient
        return {
            "coefficients": fit.coefficients.clone() if fit else None,
            "own": [own.response, own.share] if own else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.covariate_fit and state["coefficients"] is not None:
            self.covariate_fit.coefficients.copy_(state["coefficients"])
        if self.own_gradient and state["own"]:
            response, self.own_gradient.share = state["own"]
            self.own_gradient.response = response.to(self.own_gradient.response)
