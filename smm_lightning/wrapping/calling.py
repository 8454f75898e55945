"""Calling a user's network and moment function."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from smm_lightning.data.parts import Parts, as_columns, by_group, count_rows, features_of
from smm_lightning.maths.derivatives import without_cudnn
from smm_lightning.maths.devices import HOST
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.seeds import seeded
from smm_lightning.wrapping.backbone import Backbone
from smm_lightning.wrapping.networks import device_of, dtype_of, half_precision_of, unwrap

MomentFn = Callable[[Tensor, Tensor], Tensor]
OutputAdapter = Callable[[Any], Tensor]
# Each link, with its inverse.
LINKS: dict[str, Any] = {
    "identity": None,
    "logit": (torch.logit, torch.sigmoid),
    "log": (torch.log, torch.exp),
}


# How an input is handed over: as floats, as integers, and either without a last axis of length 1.
FORMS = ("float", "flat", "long", "flat long")


class Inputs(NamedTuple):
    """How many inputs a forward requires, whether it takes a second by position, and all names."""

    required: int = 1
    second: bool = False
    names: tuple[str, ...] = ()
    any_name: bool = False

    @classmethod
    def of(cls, network: Any) -> "Inputs":
        network = unwrap(network)
        try:
            found = list(
                inspect.signature(getattr(network, "forward", network)).parameters.values()
            )
        except (TypeError, ValueError):
            return cls()
        required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in found)
        second = any(p.kind <= p.VAR_POSITIONAL for p in found[1:])
        any_name = required < 2 and any(p.kind is p.VAR_KEYWORD for p in found)
        return cls(required, second, tuple(p.name for p in found), any_name)


def _cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    return value if value.dtype is dtype else value.to(dtype)


def _in_form(value: Tensor, form: str, dtype: torch.dtype) -> Tensor:
    value = _cast(value, torch.long if "long" in form else dtype)
    return value[:, 0] if "flat" in form else value


@dataclass
class Caller:
    """Calls a network on an input and covariates, and returns full-precision rows.

    A network that is not small has `max_rows`, and takes any more rows in several calls. Rows on
    the host may go to a network on a device, and the results then come back.
    """

    network: Any
    dtype: torch.dtype
    inputs: Inputs
    forms: tuple[str, str] = ("float", "float")
    adapter: OutputAdapter | None = None
    recurrent: bool = False
    autocast: torch.dtype | None = None
    link: str = "identity"
    max_rows: int | None = None
    backbone: Backbone | None = None

    @classmethod
    def of(
        cls,
        network: Any,
        forms: tuple[str, str] = ("float", "float"),
        adapter: OutputAdapter | None = None,
    ) -> "Caller":
        modules = network.modules() if isinstance(network, nn.Module) else ()
        recurrent = any(isinstance(module, nn.RNNBase) for module in modules)
        inputs, half = Inputs.of(network), half_precision_of(network)
        return cls(network, dtype_of(network), inputs, forms, adapter, recurrent, half)

    @property
    def resolution(self) -> float:
        """The relative rounding error of the network's arithmetic."""
        return torch.finfo(self.autocast or self.dtype).eps

    @property
    def coarsest_resolution(self) -> float:
        """The same on any device: a GPU may multiply float32 in TF32, which rounds as float16."""
        is_exact = self.dtype == torch.float64
        return self.resolution if is_exact else max(self.resolution, torch.finfo(torch.half).eps)

    def _autocasting(self, device: torch.device) -> AbstractContextManager:
        if self.autocast is None:
            return nullcontext()
        # The cache would serve an adversary's old weights after its step.
        return torch.autocast(device.type, self.autocast, cache_enabled=False)

    def joins(self, x: Any) -> bool:
        """Whether x is appended to the first input."""
        if isinstance(x, Parts) and not isinstance(x.groups[0], Tensor):
            return not (self.inputs.second or self.inputs.names[1:])
        return x is not None and self.inputs.required < 2

    def _forward(self, network: Any, first: Any, x: Any) -> Any:
        inputs = self.inputs
        if not isinstance(first, Tensor):
            return self._forward_parts(network, self._floats_cast(first), self._floats_cast(x))
        if x is None and inputs.required > 1:
            raise ValueError(
                f"{type(self.network).__name__}.forward needs two inputs, but the data has no "
                "covariates x."
            )
        if x is not None and self.joins(Parts([x])):
            x = x if isinstance(x, Tensor) else as_columns(x)
            if first.shape[:-1] != x.shape[:-1]:
                raise ValueError(
                    f"Cannot join covariates of shape {tuple(x.shape)} to an input of shape "
                    f"{tuple(first.shape)}. Give the network a forward with two inputs."
                )
            first, x = torch.cat([first.to(self.dtype), x.to(self.dtype)], -1), None
        first = _in_form(first, self.forms[0], self.dtype)
        if x is None:
            return network(first)
        if isinstance(x, Tensor):
            return network(first, _in_form(x, self.forms[1], self.dtype))
        x = self._floats_cast(x)
        if isinstance(x, dict) and (inputs.any_name or x.keys() <= set(inputs.names[1:])):
            return network(first, **x)
        return (
            network(first, *x)
            if isinstance(x, tuple) and inputs.required > 2
            else network(first, x)
        )

    def _floats_cast(self, parts: Any) -> Any:
        return tree_map_only(
            Tensor, lambda v: _cast(v, self.dtype) if v.is_floating_point() else v, parts
        )

    def _forward_parts(self, network: Any, first: Any, x: Any) -> Any:
        """A mapping is spread over a forward whose first parameter is one of its keys."""
        names = self.inputs.names
        if not (isinstance(first, dict) and first.keys() & names[:1]):
            return network(first) if x is None else network(first, x)
        if x is not None and not isinstance(x, dict):
            missing = (name for name in names[: self.inputs.required] if name not in first)
            x = {next(missing, "x"): x}
        return network(**first, **(x or {}))

    def _on_its_device(self, *args: Any, **named: Any) -> Any:
        """Call the network on rows from the host. Its dropout then follows the host's generator."""
        device = device_of(self.network)
        args, named = tree_map_only(Tensor, lambda v: v.to(device), (args, named))
        if not any(layer.training for layer in self.network.modules()):
            return self.network(*args, **named)
        with seeded(int(torch.randint(2**62, ())), device):
            return self.network(*args, **named)

    def _adapted(self, first: Any, x: Any) -> Any:
        origin = tree_leaves(first)[0].device
        device = device_of(self.network) if origin == HOST else origin
        backward_in_eval = (
            self.recurrent
            and torch.is_grad_enabled()
            and any(
                isinstance(layer, nn.RNNBase) and not layer.training
                for layer in self.network.modules()
            )
        )
        with (
            without_cudnn() if backward_in_eval else nullcontext(),
            self._autocasting(device),
        ):
            output = self._forward(
                self.network if device == origin else self._on_its_device, first, x
            )
        output = self.adapter(output) if self.adapter else output
        if device != origin and isinstance(output, Tensor):
            output = output.to(origin)
        if LINKS[self.link] and isinstance(output, Tensor):
            return LINKS[self.link][1](_cast(output, self.dtype))
        return _cast(output, self.dtype) if self.autocast and isinstance(output, Tensor) else output

    def raw(self, first: Any, x: Any = None) -> Any:
        """Return the prediction in the network's own shape."""
        return by_group(self._adapted, first, x)

    def __call__(self, first: Any, x: Any = None) -> Tensor:
        if self.max_rows and len(first) > self.max_rows:
            parts = [slice(i, i + self.max_rows) for i in range(0, len(first), self.max_rows)]
            return torch.cat([self(first[rows], x if x is None else x[rows]) for rows in parts])
        return self._by_group(self._rows, first, x)

    def _by_group(self, function: Callable[[Any, Any], Tensor], first: Any, x: Any) -> Tensor:
        """Skip a frozen backbone on rows that have been through it."""
        known = [v for v in (features_of(v, "backbone") for v in (first, x)) if v is not None]
        if not (known and (backbone := self.backbone) and backbone.modules):
            return by_group(function, first, x)

        def skipping(first: Any, x: Any, known: Tensor) -> Tensor:
            with backbone.skipped(self.network, known):
                return function(first, x)

        return by_group(skipping, first, x, known[0])

    def linear_inputs(self, first: Any, x: Any) -> list[tuple[str, Tensor]]:
        """Return each linear layer's name and the rows that it is given, and last the flat output.

        The inputs are as a loader gave them. A layer that is given more axes counts as empty.
        """
        seen: list[tuple[str, Tensor]] = []
        rows = count_rows(first)

        def keep(name: str, _: nn.Module, given: tuple[Tensor, ...]) -> None:
            for v in given[:1]:
                seen.append((name, v if v.shape[:-1] == (rows,) else v.new_zeros(rows, 0)))

        with ExitStack() as hooks, torch.compiler.set_stance("force_eager"):
            for name, layer in unwrap(self.network).named_modules():
                if isinstance(layer, nn.Linear):
                    hooks.enter_context(layer.register_forward_pre_hook(partial(keep, name)))
            output = flat(self._rows(first, x))
        return [*((name, given.to(output.device)) for name, given in seen), ("", output)]

    def with_features(self, first: Tensor, x: Any = None) -> Tensor:
        """Return the flat output, and then what the last linear layer to run was given."""

        def both(first: Tensor, x: Any) -> Tensor:
            *given, output = (v for _, v in self.linear_inputs(first, x))
            return torch.cat([output, *(v for v in given[-1:] if v.shape[1] <= 1024)], 1)

        return self._by_group(both, first, x)

    def _rows(self, first: Any, x: Any) -> Tensor:
        output = self._adapted(first, x)
        name, rows = type(self.network).__name__, count_rows(first)
        if not isinstance(output, Tensor):
            raise TypeError(
                f"{name} must return one tensor, got {type(output).__name__}. For the model, pass "
                "output_adapter= to pick the prediction, such as lambda output: output.logits."
            )
        if rows == 1 and (output.ndim == 0 or output.shape[0] != 1):
            output = output[None]
        if output.ndim == 0 or output.shape[0] != rows:
            raise ValueError(
                f"{name} must return one row per input row, but its output has shape "
                f"{tuple(output.shape)} for {rows} rows."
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
