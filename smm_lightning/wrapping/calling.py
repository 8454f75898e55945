"""Calling a user's network and moment function."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.maths.linalg import flat
from smm_lightning.wrapping.networks import dtype_of, unwrap

MomentFn = Callable[[Tensor, Tensor], Tensor]


# How an input is handed over: as floats, as integers, and either without a last axis of length 1.
FORMS = ("float", "flat", "long", "flat long")


def takes_two_inputs(network: Any) -> bool:
    """Return whether `forward` requires a second argument."""
    network = unwrap(network)
    try:
        signature = inspect.signature(getattr(network, "forward", network))
    except (TypeError, ValueError):
        return False
    positional = [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return sum(p.default is p.empty for p in positional) >= 2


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


def apply_moment(prediction: Tensor, y: Tensor, moment_fn: MomentFn | None) -> Tensor:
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


def check_adversary_output(h: Tensor, psi: Tensor) -> None:
    """Require one adversary output per moment."""
    if h.shape != psi.shape:
        raise ValueError(
            f"instrument_net's output has shape {tuple(h.shape)}, but the moment has shape "
            f"{tuple(psi.shape)}. It needs one output per moment."
        )
