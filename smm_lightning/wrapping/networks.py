"""Copying and switching the mode of a user's network."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from smm_lightning.maths.devices import HOST, for_float64
from smm_lightning.maths.vectors import assign, at_least_single, flatten, unflatten

M = TypeVar("M")


def unwrap(network: Any) -> Any:
    """Return the module inside `torch.compile`'s wrapper, or the network itself."""
    return getattr(network, "_orig_mod", network)


def _floating_types(network: Any) -> list[torch.dtype]:
    parameters = network.parameters() if isinstance(network, nn.Module) else ()
    return [p.dtype for p in parameters if p.is_floating_point()]


def dtype_of(network: Any, default: torch.dtype | None = None) -> torch.dtype:
    """Return the dtype of the network's inputs and results: its own, but at least float32."""
    dtypes = (at_least_single(dtype) for dtype in _floating_types(network))
    return next(dtypes, default or torch.get_default_dtype())


def half_precision_of(network: Any) -> torch.dtype | None:
    """Return the 16-bit type of some of the parameters, under whose autocast the network runs."""
    return next((dtype for dtype in _floating_types(network) if dtype.itemsize == 2), None)


def trainable(network: nn.Module) -> list[Tensor]:
    """Return the parameters that are not frozen."""
    return [p for p in network.parameters() if p.requires_grad]


def has_embedding(network: nn.Module) -> bool:
    """Whether some layer looks its input up in a table."""
    return any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in network.modules())


def clone(network: M, *, share_frozen: bool = False) -> M:
    """Deep-copy a network, also one whose legacy weight norm holds a computed tensor."""
    modules = network.modules() if isinstance(network, nn.Module) else ()
    values = (value for module in modules for value in vars(module).values())
    computed = {
        id(v): v.detach().clone() for v in values if isinstance(v, Tensor) and not v.is_leaf
    }
    if share_frozen and isinstance(network, nn.Module):
        computed.update({id(p): p for p in network.parameters() if not p.requires_grad})
    return copy.deepcopy(network, computed)


def device_of(network: Any) -> torch.device:
    """Return that of the first parameter. A plain function runs on the host."""
    first = next(network.parameters(), None) if isinstance(network, nn.Module) else None
    return HOST if first is None else first.device


def in_float64(network: nn.Module) -> nn.Module:
    """Return a copy in float64, on the host if its device has none."""
    return clone(network).to(for_float64(device_of(network))).double()


@contextmanager
def visiting(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Put a network on a device for a while, if that can hold it."""
    home = device_of(network)
    move_if_possible(network, device)
    try:
        yield
    finally:
        network.to(home)


def move_if_possible(network: nn.Module, device: torch.device) -> None:
    network.to(for_float64(device) if dtype_of(network) == torch.float64 else device)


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


class MasterWeights:
    """A float64 copy that is fitted in a small model's place, which holds the weights rounded.

    A parametric estimate is often wanted to many digits, from columns far from zero. float32 would
    round that away, and a GPU's TF32 far more so.
    """

    def __init__(self, model: nn.Module, exact: Tensor | None = None) -> None:
        self.network = in_float64(unwrap(model))
        self.rounded, self.exact = ([*m.parameters(), *m.buffers()] for m in (model, self.network))
        parameters = list(self.network.parameters())
        if exact is not None and len(exact) == sum(p.numel() for p in parameters):
            assign(parameters, unflatten(exact.to(parameters[0].device), parameters))
            self.pull()

    def weights(self) -> Tensor:
        return flatten(list(self.network.parameters()))

    @torch.no_grad()
    def pull(self) -> None:
        """Take over whatever someone else changed in the user's model."""
        for rounded, exact in zip(self.rounded, self.exact, strict=True):
            given = rounded.to(exact.device)
            exact.copy_(exact.where(exact.to(given.dtype) == given, given))

    @torch.no_grad()
    def push(self) -> None:
        for rounded, exact in zip(self.rounded, self.exact, strict=True):
            rounded.copy_(exact)
