"""Finding out what a network can do by running it on a few rows."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from smm_lightning.data.parts import first_group, widths
from smm_lightning.maths.derivatives import (
    RowFunction,
    Step,
    gradients,
    rademacher,
    smooth,
    twice_differentiable,
)
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.seeds import rng_state, seeded
from smm_lightning.maths.vectors import flatten
from smm_lightning.wrapping.calling import FORMS, Caller
from smm_lightning.wrapping.networks import (
    clone,
    evaluating,
    half_precision_of,
    in_float64,
    trainable,
)

PROBE_ROWS = 32
# A model may hold its own link up to this size. A linear one is parametric at any.
MAX_LINKED_PARAMETERS = 1000
MAX_NONLINEAR_PARAMETERS = 50

# Builds the function under test, its inputs and its steps, from a caller of the network.
Experiment = Callable[[Caller], tuple[RowFunction, list, list[Step]]]
# A small network has at most this many parameters, and computes this many values for a row
# beyond a few copies of its inputs. Thousands of rows in float64 then take some tens of MB.
SMALL_PARAMETERS, SMALL_VALUES = 2**17, 2048


def _shapes(value: Any) -> Any:
    if isinstance(value := first_group(value), Tensor):
        return tuple(value.shape[1:])
    return tree_map(lambda part: list(part.shape[1:]), value)


def find_forms(caller: Caller, first: Any, x: Any, role: str) -> tuple[str, str]:
    """Return the first way of handing over the inputs that the network accepts."""

    def candidates(value: Any) -> list[str]:
        value = first_group(value)
        if not isinstance(value, Tensor):
            return ["float"]
        whole = not value.is_floating_point() or bool((value == value.round()).all())
        single = value.shape[1:] == (1,)
        return [f for f in FORMS if (whole or "long" not in f) and (single or "flat" not in f)]

    joined = caller.joins(x)
    errors: list[Exception] = []
    for forms in itertools.product(candidates(None if joined else first), candidates(x)):
        trial = replace(caller, forms=forms)
        try:
            with torch.no_grad(), evaluating(caller.network):
                sizes = [trial(first[:n], x if x is None else x[:n]).shape[1:] for n in (2, 3)]
            if len(first) < 3 or sizes[0] == sizes[1]:
                return forms
            errors.append(ValueError("its output broadcasts to shape (n, n)"))
        except (RuntimeError, IndexError, KeyError, ValueError, TypeError, AttributeError) as error:
            if "output_adapter" in str(error):
                raise
            errors.append(error)
    shapes = f"{_shapes(first)}"
    if x is not None:
        shapes += f" {'joined to' if joined else 'and'} covariates of shape {_shapes(x)}"
    raise ValueError(f"The {role} fails on rows of shape {shapes}: {errors[0]}") from errors[0]


def copy_of(caller: Caller) -> Caller:
    """Return a copy to experiment on. A large network's frozen parameters are shared."""
    return replace(caller, network=clone(caller.network, share_frozen=bool(caller.max_rows)))


def shaken_copy(caller: Caller, jitter: float = 0.1) -> Caller:
    """Return a copy in eval mode with jittered parameters, so that no term hides behind a zero."""
    if not isinstance(caller.network, nn.Module):
        return caller
    network = copy_of(caller).network.eval()
    with torch.no_grad():
        for p in trainable(network):
            size = p.square().mean().sqrt()
            # Drawn on the CPU in float32, the jitter is the same for every device and dtype.
            noise = torch.randn(p.shape, dtype=torch.float32).to(p)
            p += jitter * torch.where(size > 0, size, 0.1) * noise
    return replace(caller, network=network)


def precise_copy(caller: Caller, first: Tensor, x: Any) -> Caller:
    """Return a shaken copy in float64, or as it is if it is large or cannot run in float64."""
    shaken = shaken_copy(caller)
    if isinstance(shaken.network, nn.Module) and not (caller.max_rows or caller.autocast):
        precise = replace(shaken, network=in_float64(shaken.network), dtype=torch.float64)
        try:
            with torch.no_grad():
                precise(first[:2], x if x is None else x[:2])
        except RuntimeError:
            return shaken
        return precise
    return shaken


@torch.no_grad()
def is_stochastic(caller: Caller, first: Tensor, x: Any) -> bool:
    """Return whether the network draws random numbers in its present mode."""
    outputs = []
    for seed in range(4):
        with seeded(seed, first.device):
            state = rng_state(first.device)
            outputs.append(copy_of(caller)(first, x))
            if not torch.equal(state, rng_state(first.device)):
                return True
    return any(not torch.equal(outputs[0].nan_to_num(), other.nan_to_num()) for other in outputs)


@torch.no_grad()
def couples_rows(caller: Caller, first: Tensor, x: Any) -> bool:
    """Return whether a row's output changes when other rows of the batch are replaced."""
    rows = torch.arange(len(first), device=first.device)
    # The kept rows lie in the middle, since a recurrence looks to one side only.
    low, high, outputs = len(rows) * 3 // 8, len(rows) * 5 // 8, []
    for index in (rows, rows.clamp(low, high)):
        with seeded(0, first.device):
            outputs.append(copy_of(caller)(first[index], x if x is None else x[index]))
    tolerance = (
        max(100 * torch.finfo(caller.dtype).eps, 2 * caller.resolution) * outputs[0].abs().max()
    )
    return bool(((outputs[0] - outputs[1])[low : high + 1].abs() > tolerance).any())


def is_piecewise_linear(fn: RowFunction, inputs: list, steps: list) -> bool:
    """Return whether the slope stays the same a tiny step away, in all rows but one at most."""
    moving = [i for i, step in enumerate(steps) if step is not None]
    if any(inputs[i].dtype != torch.float64 for i in moving):
        return False
    shifts = {i: steps[i] * torch.randn_like(inputs[i]) for i in moving}
    slopes = []
    for size in (0.0, 1e-6):
        moved = [
            (w + size * shifts[i]).detach().requires_grad_() if i in shifts else w
            for i, w in enumerate(inputs)
        ]
        value = fn(*moved)
        mixed = value @ torch.linspace(1, 2, value.shape[1]).to(value)
        found = gradients(mixed, [moved[i] for i in moving], create_graph=False)
        slopes.append(
            torch.cat([flat(g * steps[i]) for g, i in zip(found, moving, strict=True)], 1)
        )
    change = (slopes[0] - slopes[1]).norm(dim=1)
    curved = ~(change <= 1e-13 * slopes[0].norm(dim=1))
    return int(curved.sum()) <= (len(change) >= PROBE_ROWS)


def autograd_fault(caller: Caller, experiment: Experiment) -> str | None:
    """Return why training through an autograd Laplacian would be wrong, or None if it is right."""
    fn, inputs, steps = experiment(caller)
    parameters = trainable(caller.network) if isinstance(caller.network, nn.Module) else []
    device, delta = inputs[0].device, 1e-6

    def curvature() -> Tensor:
        with seeded(0, device):
            found = smooth(fn, inputs, steps, "hutchinson")
        assert found.correction is not None
        return found.correction

    try:
        value = curvature()
        slopes = gradients(value, parameters, create_graph=False) if parameters else []
    except (RuntimeError, ValueError) as error:
        return str(error).partition(" Use laplacian")[0]
    if caller.dtype != torch.float64 or not parameters:
        return None
    if not value.any() and not is_piecewise_linear(fn, inputs, steps):
        return "The model is curved, but autograd finds no second derivative."
    direction = [rademacher(p) * p.detach().abs().mean() for p in parameters]
    ends = []
    for size in (delta, -2 * delta):
        with torch.no_grad():
            torch._foreach_add_(parameters, direction, alpha=size)
        ends.append(curvature().detach())
    numeric = (ends[0] - ends[1]) / (2 * delta)
    analytic = sum((g * d).sum() for g, d in zip(slopes, direction, strict=True))
    if (analytic - numeric.sum()).abs() > 1e-4 * (numeric.abs().sum() + value.abs().sum()) + 1e-12:
        return "Its third derivatives disagree with finite differences."
    return None


def choose_laplacian(mode: str, caller: Caller, experiment: Experiment, role: str) -> str:
    """Resolve "auto", and refuse an explicit mode that would be wrong for this network.

    Args:
        mode: The requested mode.
        caller: Calls a copy of the network that may be changed, in float64 if possible.
        experiment: Builds the function whose Laplacian is wanted.
        role: The network's name in errors.
    """
    fn, inputs, steps = experiment(caller)
    if all(step is None for step in steps):
        return "none"
    if mode == "auto":
        if is_piecewise_linear(fn, inputs, steps):
            return "none"
        return "antithetic"
    if mode in ("exact", "hutchinson") and (fault := autograd_fault(caller, experiment)):
        raise ValueError(
            f'laplacian="{mode}" cannot be right for this {role}. {fault} '
            'Use laplacian="antithetic" or "auto", which need first derivatives only.'
        )
    return mode


def second_derivative_fault(caller: Caller, first: Tensor, x: Any) -> str | None:
    """Return why the network's input gradient cannot be trained through, or None if it can."""
    try:
        with twice_differentiable():
            first = first.detach().to(caller.dtype).requires_grad_()
            (slope,) = gradients(caller(first, x), [first], create_graph=True)
            gradients(slope.square(), trainable(caller.network), create_graph=False)
    except RuntimeError as error:
        return str(error)
    return None


def is_linear(caller: Caller, first: Tensor, x: Any) -> bool:
    """Whether the output is linear in the parameters; `caller` is a copy that may be changed."""
    parameters = trainable(caller.network)
    with torch.no_grad():
        direction, outputs = [torch.randn_like(p) for p in parameters], []
        for _ in range(3):
            outputs.append(caller(first, x))
            torch._foreach_add_(parameters, direction)
        torch._foreach_add_(parameters, direction, alpha=-3)
    curvature = outputs[0] - 2 * outputs[1] + outputs[2]
    tolerance = max(1e-5, 4 * caller.coarsest_resolution) * (outputs[2] - outputs[0]).norm()
    return bool(curvature.norm() <= tolerance < math.inf)


def _has_one_index(caller: Caller, first: Tensor, x: Any) -> bool:
    """Whether outputs are fixed functions of something linear, as their gradients never turn."""
    directions = []
    for copy in (caller, shaken_copy(caller)):
        with twice_differentiable():
            outputs, parameters = spread(copy(first, x).flatten(), 8), trainable(copy.network)
            slopes = [flatten(gradients(o, parameters, create_graph=False)) for o in outputs]
        directions.append(F.normalize(torch.stack(slopes), dim=1, eps=1e-300))
    cosines = (
        (directions[0] * directions[1]).sum(1).abs()[directions[0].any(1) & directions[1].any(1)]
    )
    return len(cosines) > 0 and bool((cosines > 1 - 1e-9).all())


def is_parametric(caller: Caller, first: Tensor, x: Any) -> bool:
    """Tell a parametric model from a network; `caller` is a copy that may be changed.

    A parametric model is linear in its parameters up to a link, or is a small formula with no
    hidden layer.
    """
    count = sum(p.numel() for p in trainable(caller.network))
    matrices = sum(p.ndim > 1 for p in caller.network.parameters())
    if count <= MAX_NONLINEAR_PARAMETERS and matrices < 2:
        return True
    without_link = replace(caller, link="identity")
    if count > MAX_LINKED_PARAMETERS:
        with seeded(0, first.device):
            return is_linear(without_link, first, x)
    return is_linear(without_link, first, x) or _has_one_index(caller, first, x)


class _CountValues(TorchFunctionMode):
    values = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        self.values += first.numel() if isinstance(first, Tensor) else 0
        return result


@torch.no_grad()
def _values_per_row(caller: Caller, first: Tensor, x: Any) -> int:
    counts = []
    for rows in (2, 3):
        index = torch.zeros(rows, dtype=torch.long, device=first.device)
        inputs = first[index], x if x is None else x[index]
        with evaluating(caller.network), _CountValues() as counter:
            caller(*inputs)
        counts.append(counter.values)
    return counts[1] - counts[0]


def is_small(caller: Caller, first: Tensor, x: Any) -> bool:
    """Whether a network can safely take thousands of rows at once, and be copied in float64.

    One with hidden layers is not if its user has asked for a lower precision.
    """
    parameters = list(caller.network.parameters())
    layered = sum(p.ndim > 1 for p in parameters) > 1
    if half_precision_of(caller.network) or (layered and caller.autocast):
        return False
    if sum(p.numel() for p in parameters) > SMALL_PARAMETERS:
        return False
    inputs = sum(widths(first)) + (0 if x is None else sum(widths(x)))
    return _values_per_row(caller, first, x) <= SMALL_VALUES + 8 * inputs
