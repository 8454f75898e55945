"""The model's own gradient at a drawn treatment t̃, as an instrument."""

from typing import Any

import torch
from torch import Tensor

from smm_lightning.maths.seeds import mix_seed
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.loss_term import LossTerm, TermRows
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.wrapping.networks import evaluating

# Its least share of the step. That is half way to one if the adversary claims the second share of
# ψ.
MIN_SHARE, CLAIM = 0.1, 0.01


class OwnGradient(LossTerm):
    """Steps along mean[∂ψ(t̃)ᵀ (λ + V̄)⁻¹ ψ_Δ].

    That is SMM's own step, if h is the best response among the functions E[∂f/∂θ | z, x]. So h can
    see whatever the model can express of x, such as ids and text. V̄ is the mean of the transport
    metric; a row's own would depend on its t. A kernel's objective has that scale taken out.

    An instrument network is less noisy, which lets the model move faster where z sees little. But
    one that claims much of ψ has usually memorised its rows, and pulls toward least squares. So
    this term's share rises with that claim.
    """

    calls_model = True

    def __init__(
        self, problem: Problem, target: Moment, adversary: Adversary | None, reg: float
    ) -> None:
        self.moment, self.design, self.ranks = problem.moment, problem.design, problem.data.ranks
        self.target, self.adversary, self.reg = target, adversary, reg
        self.rows = self.design.convert(problem.data.train.rows.some(256), target.caller.dtype)
        self.response, self.share = torch.eye(len(target.scale)).to(target.scale), MIN_SHARE
        self.refresh("moments")

    @torch.no_grad()
    def refresh(self, phase: str) -> None:
        if self.adversary is None or phase == "control":
            return
        batch, ridge = self.rows.batch, max(self.reg, 0.1 * self.target.transport.epsilon)
        (psi, metric), weight = self.target.metric(batch), batch.shares().to(self.rows.u)
        mean = (weight[:, None, None] * metric).sum(0).nan_to_num()
        mean = mean + ridge * torch.eye(len(mean)).to(mean)
        with evaluating(self.adversary.caller.network):
            h = self.adversary(*self.adversary.inputs(batch, self.rows.u)).to(mean) @ mean
        claim = float((weight @ h.square()).sum() / (weight @ psi.square()).sum().clamp_min(1e-30))
        self.response = torch.linalg.inv(mean).contiguous()
        self.share = 1 - (1 - MIN_SHARE) / (1 + claim / CLAIM)

    def moment_weight(self, phase: str) -> float:
        return 1.0 if phase == "control" else 1 - self.share

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor | None:
        """The square bounds a round of L-BFGS, and has no gradient where that starts."""
        if part.phase == "control":
            return None
        seed = mix_seed(*part.seed, -2)
        t = part.fixed("t̃", lambda: self.design.draw_seeded(part.rows, seed, self.ranks))
        drawn = self.moment.at_draw(t, part.rows.batch.x, self.design.reference)
        h, start = part.fixed("h", lambda: (psi.to(drawn) @ self.response, drawn.detach()))
        return self.share * (h * drawn + (drawn - start).square() / 2).sum(1)

    def state(self) -> list[Any]:
        return [self.response, self.share]

    def load(self, state: list[Any]) -> None:
        response, self.share = state
        self.response = response.to(self.response)
