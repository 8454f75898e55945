"""Training for an attack: a penalty on how far one signed gradient step in t moves ψ.

That is transport of a stated size toward the worst case, with no Taylor expansion. A row's true
error is unknown, so each step goes up or down at random.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import ALONE, Ranks, probe_signs
from smm_lightning.maths.attacks import signed_step
from smm_lightning.maths.derivatives import gradients, without_cudnn
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.objectives.loss_term import LossTerm, TermRows
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.jacobian import in_chunks


@dataclass
class AttackPenalty(LossTerm):
    """weight · ‖ψ(t + δ) − ψ(t)‖²/2, where each coordinate of δ has the size `strength`."""

    moment: Moment
    ranks: Ranks
    strength: float
    weight: float
    unit: float
    calls_model = needs_slope = True

    def attacked(self, rows: Batch, slope: Tensor | None, seed: int, ranks: Ranks) -> Batch:
        """Return the rows after one step along or against their slope in t, found here if None."""
        t = rows.t.detach().to(self.moment.caller.dtype)
        if slope is None:
            with torch.enable_grad(), without_cudnn():
                leaf = t.clone().requires_grad_()
                psi = self.moment.residual(replace(rows, t=leaf))
                # A random mix, as opposite slopes of two outcomes would cancel in their sum.
                (slope,) = gradients(
                    psi * probe_signs(seed + 1, ranks)(psi), [leaf], create_graph=False
                )
        return replace(rows, t=t + signed_step(slope, self.strength, probe_signs(seed, ranks)))

    def _penalty(self, moved: Batch, psi: Tensor) -> Tensor:
        return self.weight / 2 * (self.moment.residual(moved) - psi).square().sum(1)

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor:
        slope, seed = None if part.shift is None else part.shift.grad, mix_seed(*part.seed, -3)
        moved = part.fixed("t + δ", lambda: self.attacked(part.rows.batch, slope, seed, self.ranks))
        return self.unit * self._penalty(moved, plain)

    def score(self, rows: Batch) -> Tensor:
        def penalty(chunk: Batch) -> Tensor:
            return self._penalty(self.attacked(chunk, None, 0, ALONE), self.moment.residual(chunk))

        return rows.shares() @ in_chunks(self.moment.caller, rows, penalty).double()
