"""The paper's objective O(f, h), row by row, as each player sees it."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from smm_lightning.data.ranks import Ranks, probe_signs
from smm_lightning.maths import games
from smm_lightning.maths.derivatives import Smoothed
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.design import Rows
from smm_lightning.objectives.loss_term import TermRows
from smm_lightning.objectives.moment import Moment


@dataclass(kw_only=True)
class MicroBatch(TermRows):
    """Rows on their way through one step of the game, with what both players need of them.

    Attributes:
        offset: What the loss terms take out of ψ.
        psi: ψ_Δ at f, less that offset.
        plain: ψ at f.
        target_psi: ψ at f̃, if the step takes the metric.
        metric: V there.
        h: The adversary's output, if the model's pass left it for the adversary's.
    """

    offset: Tensor | None = None
    psi: Smoothed = field(init=False)
    plain: Tensor = field(init=False)
    target_psi: Tensor | None = None
    metric: Tensor | None = None
    h: Smoothed | None = None


@dataclass
class Objective:
    """O for the `live` model f, its `frozen` target network f̃, and the adversary h.

    Without a target network, O has no penalty but λ's. With `one_sided`, ψ is taken at rows
    that are moved by one random transport step, in place of two opposite ones.
    """

    live: Moment
    frozen: Moment | None
    adversary: Adversary | None
    ranks: Ranks
    reg: float
    one_sided: bool = False

    def through_model(self, part: MicroBatch) -> None:
        """Give the rows their ψ at f."""
        moment = self.live.stretched(0) if self.one_sided else self.live
        psi = moment.smoothed(
            part.rows.batch, probe_signs(mix_seed(*part.seed), self.ranks), part.shift
        )
        part.plain = psi.value
        part.psi = psi if part.offset is None else psi._replace(value=psi.value - part.offset)

    def evaluate(self, part: MicroBatch) -> MicroBatch:
        """Put rows through the target network and then the model, so that one graph is alive."""
        if self.one_sided:
            signs = probe_signs(mix_seed(*part.seed), self.ranks)
            part.rows = part.rows._replace(batch=self.live.perturbed(part.rows.batch, signs))
        estimator = self.live.estimator
        if estimator.metric is not None and self.frozen is not None:
            target = self.live if estimator.continuous else self.frozen
            part.target_psi, part.metric = estimator.metric(target, part.rows.batch)
        self.through_model(part)
        return part

    def instrument(self, part: MicroBatch, move: int) -> Smoothed:
        """Return h, smoothed in z."""
        assert self.adversary is not None
        signs = probe_signs(mix_seed(*part.seed, move), self.ranks)
        return self.adversary.smoothed(part.rows, signs)

    def _payoff(self, psi: Smoothed, h: Smoothed) -> Tensor:
        product, payoff = games.moment_term(psi, h), self.live.estimator.payoff
        return payoff(product) if payoff else product

    def _penalty(self, rows: Rows, psi: Tensor | None, metric: Tensor | None, h: Tensor) -> Tensor:
        if psi is None or metric is None:
            return torch.zeros_like(rows.weight)
        penalty, adversary = games.quadratic_penalty(metric, h), self.adversary
        if adversary and adversary.step:
            z, x = adversary.inputs(rows.batch, rows.u)
            return penalty + games.instrument_penalty(adversary, psi, z, x, adversary.step)
        return penalty

    def adversary_terms(self, part: MicroBatch, h: Smoothed) -> dict[str, Tensor]:
        """Return the three terms of O, which is the first less the other two."""
        return {
            "moment": self._payoff(part.psi.detach(), h),
            "transport_penalty": self._penalty(part.rows, part.target_psi, part.metric, h.value),
            "norm_penalty": games.norm_penalty(h.value, self.reg),
        }

    def model_loss(self, part: MicroBatch, h: Smoothed) -> Tensor:
        """Return the terms of O that depend on f."""
        loss = self._payoff(part.psi, h)
        if self.live.estimator.continuous:
            psi, metric = self.live.metric(part.rows.batch, create_graph=True)
            return loss - self._penalty(part.rows, psi, metric, h.value)
        return loss
