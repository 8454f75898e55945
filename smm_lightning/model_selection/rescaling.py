"""Setting a network's scale and level by the held-out moments.

With a high-dimensional treatment, a network can meet the moments of its own rows by learning them
by heart. On new rows its effects are then all too small, or all too large.
"""

import torch
from torch import Tensor

from smm_lightning.maths.linalg import cross
from smm_lightning.model_selection.score import HeldOutRows

# The size of a trial move.
TRIAL = 0.1


@torch.no_grad()
def rescale(rows: HeldOutRows, parameters: list[Tensor]) -> None:
    """Stretch and shift the last layer, as far as an IV regression on the rows is sure of that."""
    start = max((place for place, p in enumerate(parameters) if p.ndim > 1), default=0)
    layer, now = parameters[start:], rows.residuals()
    before = [p.clone() for p in layer]
    stretch, shift = before, [torch.full_like(p, float(p.ndim < 2)) for p in layer]

    def move(by_stretch: float, by_shift: float) -> None:
        for p, first, a, b in zip(layer, before, stretch, shift, strict=True):
            p.copy_(first + by_stretch * a + by_shift * b)

    changes = []
    for trial in ((TRIAL, 0.0), (0.0, TRIAL)):
        move(*trial)
        changes.append(rows.residuals().plus(now, -1))
    slopes = torch.cat([change.psi for change in changes], 1) / TRIAL
    instruments = torch.cat([change.projection for change in changes], 1)
    weights = -instruments @ torch.linalg.pinv(cross(instruments, slopes, rows.weight)).T
    size, level = (rows.mean(now.psi, column) for column in weights.split(1, 1))
    trust = size.value**2 / (size.value**2 + size.error**2)
    move(trust * size.value, trust * level.value)
