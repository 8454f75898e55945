"""Copying and switching the mode of a user's network."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

M = TypeVar("M")


def unwrap(network: Any) -> Any:
    """Return the module inside `torch.compile`'s wrapper, or the network itself."""
    return getattr(network, "_orig_mod", network)


def dtype_of(network: Any, default: torch.dtype | None = None) -> torch.dtype:
    """Return the dtype of the network's parameters."""
    parameters = network.parameters() if isinstance(network, nn.Module) else ()
    dtypes = (p.dtype for p in parameters if p.is_floating_point())
    return next(dtypes, default or torch.get_default_dtype())


def trainable(network: nn.Module) -> list[Tensor]:
    """Return the parameters that are not frozen."""
    return [p for p in network.parameters() if p.requires_grad]


def clone(network: M) -> M:
    """Deep-copy a network, also one whose legacy weight norm holds a computed tensor."""
    modules = network.modules() if isinstance(network, nn.Module) else ()
    values = (value for module in modules for value in vars(module).values())
    computed = {
        id(v): v.detach().clone() for v in values if isinstance(v, Tensor) and not v.is_leaf
    }
    return copy.deepcopy(network, computed)


@contextmanager
def evaluating(network: Any) -> Iterator[None]:
    """Put a network in eval mode, and give each submodule its own mode back afterwards."""
    modules = list(network.modules()) if isinstance(network, nn.Module) else []
    modes = [module.training for module in modules]
    if any(modes):
        network.eval()
    try:
        yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            if module.training != mode:
                module.training = mode
