"""Setting a network's scale and level by the held-out moments.

With a high-dimensional treatment, a network can meet the moments of its own rows by learning them
by heart. On new rows its effects are then all too small, or all too large.
"""

import torch
from torch import Tensor

from smm_lightning.maths.linalg import cross, flat, partial_out, regress, with_constant
from smm_lightning.objectives.problem import Problem
from smm_lightning.training.score import HeldOutRows

# The size of a trial move.
TRIAL = 0.1


def _noise(problem: Problem, rows: HeldOutRows, psi: Tensor) -> Tensor:
    """Return the part of ψ that y − E[y | z, x] predicts.

    No model has learnt that by heart, so the training rows too can tell its moments. Taking it out
    of the held-out rows' ψ brings their precision near to that of all rows.
    """
    (basis, ridge), design = problem.scoring_basis(), problem.design
    both = [problem.data.train.rows, rows.batch]
    u = torch.cat([design.units.instruments(part) for part in both])
    y = torch.cat([flat(part.y).double() for part in both])
    weight = torch.cat([part.weights().double() for part in both])
    columns = with_constant(torch.cat([basis.whitened(u, ridge), design.partialled(u)], 1))
    unpredicted = partial_out(y, columns, weight / weight.sum())[-len(psi) :]
    return unpredicted @ regress(psi, unpredicted, rows.weight)


@torch.no_grad()
def rescale(problem: Problem, rows: HeldOutRows, parameters: list[Tensor]) -> None:
    """Stretch and shift the last layer, as far as an IV regression on the rows is sure of that."""
    start = max((place for place, p in enumerate(parameters) if p.ndim > 1), default=0)
    layer, now = parameters[start:], rows.residuals()
    before = [p.clone() for p in layer]
    stretch, shift = before, [torch.full_like(p, float(p.ndim < 2)) for p in layer]

    def move(by_stretch: float, by_shift: float) -> None:
        for p, first, a, b in zip(layer, before, stretch, shift, strict=True):
            p.copy_(first + by_stretch * a + by_shift * b)

    trials = []
    for sizes in ((TRIAL, 0.0), (0.0, TRIAL)):
        move(*sizes)
        trials.append(rows.residuals())
    slopes = torch.cat([trial.psi - now.psi for trial in trials], 1) / TRIAL
    instruments = torch.cat([trial.projection - now.projection for trial in trials], 1)
    weights = -instruments @ torch.linalg.pinv(cross(instruments, slopes, rows.weight)).T
    noise, share = _noise(problem, rows, now.psi), len(now.psi) / problem.data.train.total
    size, level = (rows.mean(now.psi - noise, column) for column in weights.split(1, 1))
    variance = size.error**2 + share / (1 + share) * rows.mean(noise, weights[:, :1]).error ** 2
    trust = size.value**2 / (size.value**2 + variance)
    move(trust * size.value, trust * level.value)
