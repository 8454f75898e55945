"""Attacks on the treatment that raise a regression's squared error."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from smm_lightning.maths.derivatives import Signs, gradients

RowError = Callable[[Tensor], Tensor]


def within(t: Tensor, strength: float, bounds: tuple[Any, Any] | None) -> tuple[Tensor, Tensor]:
    """Return how low and high an attack may move t. A row out of bounds moves no further out."""
    low, high = t - strength, t + strength
    if bounds is None:
        return low, high
    least, most = (torch.as_tensor(b, dtype=t.dtype, device=t.device) for b in bounds)
    return low.maximum(least.minimum(t)), high.minimum(most.maximum(t))


def signed_step(slope: Tensor, strength: float, signs: Signs) -> Tensor:
    """Return a step of `strength` in each coordinate, all up or all down the row's slope."""
    senses = signs(slope.new_empty(len(slope), *[1] * (slope.ndim - 1)))
    return strength * senses * slope.nan_to_num().sign()


def pgd(
    error: RowError,
    t: Tensor,
    strength: float,
    *,
    steps: int = 1,
    bounds: tuple[Any, Any] | None = None,
) -> Tensor:
    """Climb each row's error by signed steps, within `strength` of t. One step is FGSM."""
    low, high = within(t, strength, bounds)
    for _ in range(steps):
        with torch.enable_grad():
            t = t.detach().requires_grad_()
            (slope,) = gradients(error(t), [t], create_graph=False)
        t = (t.detach() + strength * min(1.0, 2.5 / steps) * slope.sign()).clamp(low, high)
    return t
