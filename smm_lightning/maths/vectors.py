"""A list of tensors, such as a network's parameters, as one vector."""

from collections.abc import Sequence

import torch
from torch import Tensor


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Return the tensors' values as one new vector."""
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def as_vector(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """Return them as one float64 vector on the rows' device, which a network's need not be."""
    return flatten([tensor.detach().to(device) for tensor in tensors]).double()


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Return views of a vector in the shapes of `like`."""
    parts = vector.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


@torch.no_grad()
def assign(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Copy values into tensors."""
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return copies that take none of the device's memory."""
    return [tensor.detach().to("cpu", copy=True) for tensor in tensors]


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """Return the type in which values of this one are added up."""
    return torch.promote_types(dtype, torch.float32)
