"""Training for an attack: a penalty on how far one signed gradient step in t moves ψ.

That is transport of a stated size toward the worst case, with no Taylor expansion. A row's true
error is unknown, so each step goes up or down at random.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks, probe_signs
from smm_lightning.maths.attacks import signed_step
from smm_lightning.maths.derivatives import gradients, without_cudnn
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.jacobian import chunk_size
from smm_lightning.wrapping.networks import evaluating


class Attack(NamedTuple):
    strength: float
    weight: float


def zero_shift(moment: Moment, rows: Batch) -> Tensor:
    """Return zeros to add to t, in whose `grad` a backward pass leaves each row's slope."""
    return torch.zeros_like(rows.t, dtype=moment.caller.dtype, requires_grad=True)


def attacked(attack: Attack, rows: Batch, slope: Tensor, seed: int, ranks: Ranks) -> Batch:
    """Return the rows after one step along or against a slope in t."""
    step = signed_step(slope, attack.strength, probe_signs(seed, ranks))
    return replace(rows, t=rows.t.to(step) + step)


def attacked_anew(moment: Moment, attack: Attack, rows: Batch, seed: int, ranks: Ranks) -> Batch:
    """The same for rows whose slope is not at hand."""
    with torch.enable_grad(), without_cudnn():
        shift = zero_shift(moment, rows)
        psi = moment.residual(replace(rows, t=rows.t.to(shift) + shift))
        # A random mix, as opposite slopes of two outcomes would cancel in their sum.
        (slope,) = gradients(psi * probe_signs(seed + 1, ranks)(psi), [shift], create_graph=False)
    return attacked(attack, rows, slope, seed, ranks)


def penalty(moment: Moment, attack: Attack, moved: Batch, psi: Tensor) -> Tensor:
    """Return w·‖ψ(t + δ) − ψ(t)‖²/2 for each row."""
    return attack.weight / 2 * (moment.residual(moved) - psi).square().sum(1)


@torch.no_grad()
def attack_score(moment: Moment, attack: Attack, rows: Batch) -> Tensor:
    """Return the mean penalty on the scale of a score, which is twice the loss."""
    with evaluating(moment.caller.network):
        parts = [
            penalty(
                moment,
                attack,
                attacked_anew(moment, attack, chunk, index, Ranks()),
                moment.residual(chunk),
            )
            for index, chunk in enumerate(rows.split(chunk_size(moment.caller, rows)))
        ]
    return 2 * rows.shares() @ torch.cat(parts).double()
