"""Calling, copying and switching the mode of a user's network."""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from smm_lightning.batch import flat
from smm_lightning.functional.derivatives import forked_rng

MomentFn = Callable[[Tensor, Tensor], Tensor]
M = TypeVar("M")

# How an input is handed over: as floats, as integers, and either without a last axis of length 1.
FORMS = ("float", "flat", "long", "flat long")


def unwrap(network: Any) -> Any:
    """Return the module inside `torch.compile`'s wrapper, or the network itself."""
    return getattr(network, "_orig_mod", network)


def takes_two_inputs(network: Any) -> bool:
    """Return whether `forward` requires a second argument."""
    network = unwrap(network)
    try:
        signature = inspect.signature(getattr(network, "forward", network))
    except (TypeError, ValueError):
        return False
    positional = [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return sum(p.default is p.empty for p in positional) >= 2


def dtype_of(network: Any, default: torch.dtype | None = None) -> torch.dtype:
    """Return the dtype of the network's parameters."""
    parameters = network.parameters() if isinstance(network, nn.Module) else ()
    dtypes = (p.dtype for p in parameters if p.is_floating_point())
    return next(dtypes, default or torch.get_default_dtype())


def trainable(network: nn.Module) -> list[Tensor]:
    """Return the parameters that are not frozen."""
    return [p for p in network.parameters() if p.requires_grad]


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Return the tensors' values as one new vector."""
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, like: list[Tensor]) -> list[Tensor]:
    """Return views of a vector in the shapes of `like`."""
    parts = vector.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


@torch.no_grad()
def assign(tensors: list[Tensor], values: list[Tensor]) -> None:
    """Copy values into tensors."""
    if tensors:
        torch._foreach_copy_(tensors, values)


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


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw from a fixed stream, and leave the global generators as they were."""
    with forked_rng(device):
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            torch.get_device_module(device).manual_seed(seed)
        yield


def mix_seed(*numbers: int) -> int:
    """Combine whole numbers into one seed."""
    return hash(numbers) % 2**63


def _cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    return value if value.dtype is dtype else value.to(dtype)


def _in_form(value: Tensor, form: str, dtype: torch.dtype) -> Tensor:
    value = _cast(value, torch.long if "long" in form else dtype)
    return value[:, 0] if "flat" in form else value


@dataclass
class Caller:
    """Calls a network on an input and covariates, and returns full-precision rows."""

    network: Any
    dtype: torch.dtype
    two_inputs: bool
    forms: tuple[str, str] = ("float", "float")
    recurrent: bool = False
    autocast: torch.dtype | None = None

    @classmethod
    def of(cls, network: Any, forms: tuple[str, str] = ("float", "float")) -> "Caller":
        modules = network.modules() if isinstance(network, nn.Module) else ()
        recurrent = any(isinstance(module, nn.RNNBase) for module in modules)
        return cls(network, dtype_of(network), takes_two_inputs(network), forms, recurrent)

    def raw(self, first: Tensor, x: Tensor | None = None) -> Any:
        """Return the network's own output."""
        if self.two_inputs:
            if x is None:
                raise ValueError(
                    f"{type(self.network).__name__}.forward needs two inputs, but the data has no "
                    "covariates x."
                )
            return self.network(
                _in_form(first, self.forms[0], self.dtype), _in_form(x, self.forms[1], self.dtype)
            )
        if x is not None:
            if first.shape[:-1] != x.shape[:-1]:
                raise ValueError(
                    f"Cannot join covariates of shape {tuple(x.shape)} to an input of shape "
                    f"{tuple(first.shape)}. Give the network a forward with two inputs."
                )
            first = torch.cat([first.to(self.dtype), x.to(self.dtype)], -1)
        return self.network(_in_form(first, self.forms[0], self.dtype))

    def __call__(self, first: Tensor, x: Tensor | None = None) -> Tensor:
        # The cache would serve an adversary's old weights after its step.
        with (
            torch.autocast(first.device.type, self.autocast, cache_enabled=False)
            if self.autocast
            else nullcontext()
        ):
            output = self.raw(first, x)
        name = type(self.network).__name__
        if not isinstance(output, Tensor):
            raise TypeError(f"{name} must return one tensor, got {type(output).__name__}.")
        if output.ndim == 0 and len(first) == 1:
            output = output[None]
        if len(first) == 1 and len(output) != 1:
            output = output[None]
        if output.ndim == 0 or len(output) != len(first):
            raise ValueError(
                f"{name} must return one row per input row, but its output has shape "
                f"{tuple(output.shape)} for {len(first)} rows."
            )
        return _cast(output[:, None] if output.ndim == 1 else output, self.dtype)


def moment(prediction: Tensor, y: Tensor, moment_fn: MomentFn | None) -> Tensor:
    """Return ψ of shape (n, m), and never broadcast to (n, n)."""
    same_size = prediction.numel() == y.numel()
    if moment_fn is None:
        if not same_size:
            raise ValueError(
                f"The model's output has shape {tuple(prediction.shape)}, which does not match y "
                f"of shape {tuple(y.shape)}. Give the model one output per outcome, or pass "
                "moment_fn."
            )
        return flat(y) - flat(prediction)
    psi = moment_fn(prediction.reshape(y.shape) if same_size else prediction, y)
    if not isinstance(psi, Tensor) or psi.ndim == 0 or len(psi) != len(y):
        got = tuple(psi.shape) if isinstance(psi, Tensor) else type(psi).__name__
        raise ValueError(f"moment_fn must return one row per sample, got {got} for {len(y)} rows.")
    return flat(psi)
