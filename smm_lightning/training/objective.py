"""The paper's objective O(f, h), row by row, as each player sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.ranks import Ranks
from smm_lightning.maths import games
from smm_lightning.maths.derivatives import Smoothed
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.preparation.adversary import Adversary
from smm_lightning.preparation.moment import ModelMoment, probe_signs
from smm_lightning.preparation.plan import Rows

TERMS = ("moment", "transport_penalty", "norm_penalty")


@dataclass
class Turn:
    """One micro-batch, with what both players need of it: ψ_Δ at f, and ψ and V at f̃.

    `offset` has been taken out of ψ_Δ, and `control` is a g(v) that has not.
    """

    rows: Rows
    seed: tuple[int, ...]
    psi: Smoothed
    first_psi: Tensor
    metric: Tensor | None
    h: Smoothed | None = None
    offset: Tensor | None = None
    control: Tensor | None = None


@dataclass
class Objective:
    """O for the `live` model f, its `frozen` first stage f̃, and the adversary h.

    Without a first stage, O has no penalty but λ's.
    """

    live: ModelMoment
    frozen: ModelMoment | None
    adversary: Adversary | None
    ranks: Ranks

    def smoothed(self, rows: Rows, seed: tuple[int, ...]) -> Smoothed:
        """Return ψ_Δ(f)."""
        return self.live.smoothed(rows.batch, probe_signs(mix_seed(*seed), self.ranks))

    def turn(self, rows: Rows, seed: tuple[int, ...], psi: Smoothed) -> Turn:
        """Add the first stage's ψ and V."""
        estimator = self.live.settings.estimator
        if estimator.metric is None or self.frozen is None:
            return Turn(rows, seed, psi, psi.value, None)
        first = self.live if estimator.continuous else self.frozen
        return Turn(rows, seed, psi, *estimator.metric(first, rows.batch))

    def instrument(self, turn: Turn, move: int) -> Smoothed:
        """Return h, smoothed in z."""
        assert self.adversary is not None
        signs = probe_signs(mix_seed(*turn.seed, move), self.ranks)
        return self.adversary.smoothed(turn.rows, signs)

    def _payoff(self, psi: Smoothed, h: Smoothed) -> Tensor:
        product, payoff = games.moment_term(psi, h), self.live.settings.estimator.payoff
        return payoff(product) if payoff else product

    def _penalty(self, rows: Rows, psi: Tensor, metric: Tensor | None, h: Tensor) -> Tensor:
        if metric is None:
            return torch.zeros_like(rows.weight)
        penalty, adversary = games.quadratic_penalty(metric, h), self.adversary
        if adversary and adversary.step:
            z, x = adversary.inputs(rows.batch, rows.u)
            return penalty + games.instrument_penalty(adversary, psi, z, x, adversary.step)
        return penalty

    def adversary_terms(self, turn: Turn, h: Smoothed) -> list[Tensor]:
        """Return the three `TERMS`. O is the first less the other two."""
        return [
            self._payoff(turn.psi.detach(), h),
            self._penalty(turn.rows, turn.first_psi, turn.metric, h.value),
            games.norm_penalty(h.value, self.live.settings.reg),
        ]

    def model_loss(self, turn: Turn, h: Smoothed | None) -> Tensor:
        """Return the terms of O that depend on f."""
        if h is None:
            return turn.psi.total().square().sum(1) / 2
        loss = self._payoff(turn.psi, h)
        if self.live.settings.estimator.continuous:
            psi, metric = self.live.metric(turn.rows.batch, create_graph=True)
            return loss - self._penalty(turn.rows, psi, metric, h.value)
        return loss
