"""The paper's objective O(f, h), row by row, as each player sees it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.ranks import Ranks, probe_signs
from smm_lightning.loss_terms.attack import zero_shift
from smm_lightning.maths import games
from smm_lightning.maths.derivatives import Smoothed
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.design import Rows
from smm_lightning.objectives.moment import Moment
from smm_lightning.solvers.settings import GameSettings


@dataclass
class MicroBatch:
    """Rows on their way through one step, with what both players need of them.

    Attributes:
        rows: The rows.
        seed: Seeds their probes.
        raw: The loader's own form of them, for an extra loss.
        offset: What the additions take out of ψ.
        psi: ψ_Δ at f, less that offset.
        target_psi: ψ at the target network f̃.
        metric: V at f̃, if the step takes it.
        h: The adversary's output, if the model's pass left it for the adversary's.
        shift: Zeros that were added to t, if an attack needs the slope there.
    """

    rows: Rows
    seed: tuple[int, ...]
    raw: Any
    offset: Tensor | None
    psi: Smoothed
    target_psi: Tensor
    metric: Tensor | None
    h: Smoothed | None = None
    shift: Tensor | None = None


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
    settings: GameSettings
    one_sided: bool = False

    def smoothed(
        self, rows: Rows, seed: tuple[int, ...], offset: Tensor | None, shift: Tensor | None
    ) -> Smoothed:
        """Return ψ_Δ(f), less an offset."""
        moment = self.live.stretched(0) if self.one_sided else self.live
        psi = moment.smoothed(rows.batch, probe_signs(mix_seed(*seed), self.ranks), shift)
        return psi if offset is None else psi._replace(value=psi.value - offset)

    def evaluate(
        self, rows: Rows, seed: tuple[int, ...], raw: Any, offset: Tensor | None
    ) -> MicroBatch:
        """Put rows through the target network and then the model, so that one graph is alive."""
        if self.one_sided:
            signs = probe_signs(mix_seed(*seed), self.ranks)
            rows = rows._replace(batch=self.live.perturbed(rows.batch, signs))
        estimator, target_psi, metric = self.live.estimator, None, None
        if estimator.metric is not None and self.frozen is not None:
            first = self.live if estimator.continuous else self.frozen
            target_psi, metric = estimator.metric(first, rows.batch)
        shift = zero_shift(self.live, rows.batch) if self.settings.attack_strength else None
        psi = self.smoothed(rows, seed, offset, shift)
        target_psi = psi.value if target_psi is None else target_psi
        return MicroBatch(rows, seed, raw, offset, psi, target_psi, metric, shift=shift)

    def instrument(self, part: MicroBatch, move: int) -> Smoothed:
        """Return h, smoothed in z."""
        assert self.adversary is not None
        signs = probe_signs(mix_seed(*part.seed, move), self.ranks)
        return self.adversary.smoothed(part.rows, signs)

    def _payoff(self, psi: Smoothed, h: Smoothed) -> Tensor:
        product, payoff = games.moment_term(psi, h), self.live.estimator.payoff
        return payoff(product) if payoff else product

    def _penalty(self, rows: Rows, psi: Tensor, metric: Tensor | None, h: Tensor) -> Tensor:
        if metric is None:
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
            "norm_penalty": games.norm_penalty(h.value, self.settings.reg),
        }

    def model_loss(self, part: MicroBatch, h: Smoothed | None) -> Tensor:
        """Return the terms of O that depend on f."""
        if h is None:
            return part.psi.total().square().sum(1) / 2
        loss = self._payoff(part.psi, h)
        if self.live.estimator.continuous:
            psi, metric = self.live.metric(part.rows.batch, create_graph=True)
            return loss - self._penalty(part.rows, psi, metric, h.value)
        return loss
