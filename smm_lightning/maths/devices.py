"""Where float64 lives. Apple's MPS has none, so beside it only the networks leave the host."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

T = TypeVar("T")
HOST = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def for_float64(device: torch.device) -> torch.device:
    """Return the device on which the rows and the statistics of a network on this one belong."""
    return device if has_float64(device) else HOST


def as_far_as_possible(values: T, device: torch.device) -> T:
    """Move a container's tensors to a device without float64, but for those of that type."""
    return tree_map_only(Tensor, lambda v: v if v.dtype == torch.float64 else v.to(device), values)
