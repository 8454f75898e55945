"""The Anderson–Rubin set, which holds however weak the instruments are."""

import math

import torch
from torch import Tensor

from smm_lightning.linear_iv.two_stage import LinearIV

GRID = 2001


def _accepted(beta: Tensor, means: Tensor, variance: Tensor, level: float) -> Tensor:
    """Test mean[z·(r − βt)] = 0 at each β, with the variance that the rows have under it."""
    pair = torch.stack([torch.ones_like(beta), -beta], 1)
    pair = pair / pair.norm(dim=1, keepdim=True)
    moments, noise = pair @ means, torch.einsum("ga,aibj,gb->gij", pair, variance, pair)
    # Two-way clusters can give a variance that is not positive.
    values, axes = torch.linalg.eigh(noise)
    kept = values > 1e-12 * values[:, -1:]
    statistic = ((moments[:, None] @ axes)[:, 0].square() / values).where(kept, 0).sum(1)
    return torch.special.gammaincc(kept.sum(1).clamp_min(1).to(beta) / 2, statistic / 2) > 1 - level


def anderson_rubin(iv: LinearIV, level: float) -> list[tuple[float, float]]:
    """Return the intervals of β in which one outcome less βt is uncorrelated with z, given x."""
    if not (count := len(iv.first_stage)):
        return [(-math.inf, math.inf)]
    means = torch.cat([iv.reduced_form, iv.first_stage], 1).T.cpu()
    variance = (
        iv.covariance(lambda y, t, z: torch.cat([z * y, z * t], 1)).view(2, count, 2, -1).cpu()
    )
    # Angles cover the whole line, most finely within a few errors of the two-stage estimate.
    strength = means[1].square().sum() + variance[1, :, 1].trace()
    centre = means[0] @ means[1] / strength
    unit = (variance[0, :, 0].trace() / strength).sqrt().clamp_min(1e-300)

    def accepted(angle: Tensor) -> Tensor:
        return torch.cat(
            [_accepted(centre + unit * a.tan(), means, variance, level) for a in angle.split(128)]
        )

    angles = torch.linspace(-1, 1, GRID, dtype=torch.float64) * (math.pi / 2 - 1e-9)
    inside = accepted(angles)
    turns = (inside[1:] != inside[:-1]).nonzero()[:, 0]
    low, high = angles[turns], angles[turns + 1]
    for _ in range(30 * bool(len(turns))):
        same = accepted(middle := (low + high) / 2) == inside[turns]
        low, high = middle.where(same, low), high.where(same, middle)
    ends = (
        [-math.inf] * bool(inside[0])
        + (centre + unit * low.tan()).tolist()
        + [math.inf] * bool(inside[-1])
    )
    return list(zip(ends[::2], ends[1::2], strict=True))


def in_words(intervals: list[tuple[float, float]]) -> str:
    if not intervals:
        return "empty, as no value fits all the instruments"
    return " or ".join(f"{low:.4g} to {high:.4g}" for low, high in intervals)
