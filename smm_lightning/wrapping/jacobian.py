"""The derivative of each row's output in each parameter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import widths
from smm_lightning.maths.derivatives import RowFunction, gradients, twice_differentiable
from smm_lightning.maths.linalg import flat
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import evaluating, trainable


def chunk_size(caller: Caller, rows: Batch, factor: float = 1) -> int:
    """Return how many rows to put through a network at once. `factor` is for a small one only."""
    if caller.max_rows:
        return caller.max_rows
    plain = rows.x is None or (
        isinstance(rows.x, Tensor) and rows.x.ndim == 2 and rows.x.is_floating_point()
    )
    narrow = sum(widths(rows.t)) + (0 if plain else 4 * sum(widths(rows.x))) <= 64
    return int(factor * (4096 if narrow else 256))


@torch.no_grad()
def in_chunks(caller: Caller, rows: Batch, function: Callable[[Batch], Tensor]) -> Tensor:
    """Return a function of any number of rows, with the network in eval mode."""
    with evaluating(caller.network):
        return torch.cat([function(chunk) for chunk in rows.split(chunk_size(caller, rows))])


def _columns(slopes: Tensor, dual: Tensor) -> Tensor:
    """Return the gradient of each slope in `dual`, many at a time if the operators allow."""
    if not slopes.requires_grad:
        return dual.new_zeros(len(slopes), *dual.shape)
    try:
        picks = torch.eye(len(slopes)).to(slopes).split(128)
        options: dict[str, Any] = {"retain_graph": True, "is_grads_batched": True}
        return torch.cat([torch.autograd.grad(slopes, dual, pick, **options)[0] for pick in picks])
    except RuntimeError:
        return torch.stack([gradients(slope, [dual], create_graph=False)[0] for slope in slopes])


def parameter_jacobian(caller: Caller, fn: RowFunction, rows: Batch) -> Tensor:
    """Return the derivative of each output of fn(rows) in each trainable parameter, in float64.

    The gradient of ⟨a, fn⟩ is linear in a, so differentiating one entry of it in a gives that
    parameter's column for all rows at once.
    """
    parts = []
    with twice_differentiable(), evaluating(caller.network):
        for chunk in rows.split(chunk_size(caller, rows, 4)):
            output = flat(fn(chunk))
            dual = torch.zeros_like(output, requires_grad=True)
            slopes = gradients(output * dual, trainable(caller.network), create_graph=True)
            parts.append(_columns(torch.cat([s.flatten() for s in slopes]), dual).permute(1, 2, 0))
    return torch.cat(parts).double().contiguous()
