"""Per-row derivatives with respect to the data, in time and memory linear in the batch.

Rows are independent, so the gradient of a sum over rows holds every row's own gradient. Each
input comes with a step s = √(ε/γ), or None if it is not transported.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from smm_lightning.errors import check_number
from smm_lightning.maths.seeds import forked_rng

LAPLACIANS = ("auto", "exact", "hutchinson", "antithetic", "none")

P = ParamSpec("P")
R = TypeVar("R")
RowFunction = Callable[..., Tensor]
Step = Tensor | float | None
Signs = Callable[[Tensor], Tensor]


class Smoothed(NamedTuple):
    """(I + (ε/2) Δ/γ) g, in two parts. The antithetic form puts all of it in `value`."""

    value: Tensor
    correction: Tensor | None = None

    def total(self) -> Tensor:
        return self.value if self.correction is None else self.value + self.correction

    def detach(self) -> "Smoothed":
        correction = None if self.correction is None else self.correction.detach()
        return Smoothed(self.value.detach(), correction)


def rademacher(like: Tensor) -> Tensor:
    """Draw ±1 for every entry, from the global generator."""
    return torch.randint_like(like, 2).mul_(2).sub_(1)


class _RefuseWrongThirdDerivatives(TorchFunctionMode):
    """PyTorch differentiates these norms three times without complaint, but wrongly."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        suspect = func in (F.layer_norm, torch.layer_norm, F.instance_norm) or (
            func is F.batch_norm and kwargs.get("training")
        )
        if suspect and args[0].requires_grad:
            raise ValueError(
                "An autograd Laplacian trains LayerNorm, InstanceNorm and training-mode BatchNorm "
                f"with wrong gradients, and this model calls {func.__name__}. "
                'Use laplacian="antithetic" or "auto".'
            )
        return func(*args, **kwargs)


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Avoid the fused and compiled kernels that have no second derivative."""
    with (
        torch.enable_grad(),
        torch.compiler.set_stance("force_eager"),
        sdpa_kernel(SDPBackend.MATH),
        without_cudnn(),
    ):
        yield


@contextmanager
def without_cudnn() -> Iterator[None]:
    """cuDNN's recurrent layers have no backward pass in eval mode, and no second derivative."""
    enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


def leaves_inference_mode(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function under `no_grad` instead: inference mode would make its derivatives zero."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            values, named = tree_map_only(Tensor, Tensor.clone, (args, kwargs))
            return function(*values, **named)

    return wrapper


def gradients(output: Tensor, inputs: Sequence[Tensor], *, create_graph: bool) -> list[Tensor]:
    """Return the gradient of `output.sum()`, with zeros for whatever it does not depend on."""
    if not output.requires_grad:
        return [torch.zeros_like(value) for value in inputs]
    found = torch.autograd.grad(
        output.sum(), inputs, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    return [torch.zeros_like(w) if g is None else g for g, w in zip(found, inputs, strict=True)]


def parameter_gradients(
    loss: Tensor, parameters: Sequence[Tensor], reached: set[int] | None = None
) -> list[Tensor]:
    """Return dense gradients, with zeros for unused parameters, and free the graph.

    It calls `backward`, as `autograd.grad` would skip the layers in a reentrant checkpoint. The
    ids of the parameters that the loss depends on are added to `reached`.
    """
    for parameter in parameters:
        parameter.grad = None
    if loss.requires_grad:
        loss.backward()
    found = []
    for parameter in parameters:
        gradient, parameter.grad = parameter.grad, None
        if gradient is None:
            gradient = torch.zeros_like(parameter)
        elif reached is not None:
            reached.add(id(parameter))
        found.append(gradient.to_dense() if gradient.is_sparse else gradient)
    return found


def _track(inputs: Sequence[Any], steps: Sequence[Step]) -> tuple[list[Any], list[Tensor], list]:
    """Return the inputs with the transported ones as fresh leaves, those leaves, their steps."""
    pairs = [
        (w if s is None else w.detach().requires_grad_(), s)
        for w, s in zip(inputs, steps, strict=True)
    ]
    moving = [(w, s) for w, s in pairs if s is not None]
    return [w for w, _ in pairs], [w for w, _ in moving], [s for _, s in moving]


def _exact_trace(slopes: list[Tensor], leaves: list[Tensor], steps: list) -> Tensor:
    """Σⱼ sⱼ² ∂²g/∂wⱼ², with one backward pass per coordinate."""
    terms = []
    for slope, leaf, step in zip(slopes, leaves, steps, strict=True):
        for j, column in enumerate((slope * step**2).flatten(1).unbind(1)):
            terms.append(gradients(column, [leaf], create_graph=True)[0].flatten(1)[:, j])
    return torch.stack(terms).sum(0)


def _quadratic_form(slopes: list[Tensor], leaves: list[Tensor], probe: list[Tensor]) -> Tensor:
    """vᵀHv for one probe v per row."""

    def dot(vectors: list[Tensor]) -> Tensor:
        terms = [(g * v).flatten(1).sum(1) for g, v in zip(vectors, probe, strict=True)]
        return torch.stack(terms).sum(0)

    return dot(gradients(dot(slopes), leaves, create_graph=True))


def _by_autograd(
    fn: RowFunction, inputs: Sequence[Any], steps: Sequence[Step], probes: int, signs: Signs
) -> Smoothed:
    """Hutchinson's estimate from `probes` probes, or the exact Laplacian from none."""
    with twice_differentiable():
        inputs, leaves, steps = _track(inputs, steps)
        with _RefuseWrongThirdDerivatives():
            value = fn(*inputs)
        draws = [[s * signs(w) for w, s in zip(leaves, steps, strict=True)] for _ in range(probes)]
        traces = []
        for column in value.unbind(1):
            slopes = gradients(column, leaves, create_graph=True)
            if probes:
                forms = [_quadratic_form(slopes, leaves, probe) for probe in draws]
                traces.append(torch.stack(forms).mean(0))
            else:
                traces.append(_exact_trace(slopes, leaves, steps))
        return Smoothed(value, torch.stack(traces, 1) / 2)


def _antithetic(
    fn: RowFunction, inputs: Sequence[Any], steps: Sequence[Step], signs: Signs, stochastic: bool
) -> Tensor:
    """½[g(w + s⊙v) + g(w − s⊙v)] for one probe v per row."""
    shifts = [None if s is None else s * signs(w) for w, s in zip(inputs, steps, strict=True)]
    up = [w if v is None else w + v for w, v in zip(inputs, shifts, strict=True)]
    down = [w if v is None else w - v for w, v in zip(inputs, shifts, strict=True)]
    if stochastic:
        # Both evaluations must see the same dropout mask.
        with forked_rng(inputs[0].device):
            first = fn(*up)
        return (first + fn(*down)) / 2
    twice = torch.arange(len(inputs[0]), device=inputs[0].device).repeat(2)
    pairs = zip(up, down, strict=True)
    both = fn(*(a if a is None else a[twice] if a is b else torch.cat([a, b]) for a, b in pairs))
    return both.unflatten(0, (2, -1)).mean(0)


def smooth(
    fn: RowFunction,
    inputs: Sequence[Any],
    steps: Sequence[Step],
    mode: str,
    *,
    num_probes: int = 1,
    signs: Signs = rademacher,
    stochastic: bool = True,
) -> Smoothed:
    """Return g + ½ Σⱼ sⱼ² ∂²g/∂wⱼ² for g = fn(*inputs) of shape (n, m).

    Args:
        fn: A function that treats rows independently.
        inputs: Its arguments.
        steps: For each argument, s = √(ε/γ) or None.
        mode: "exact", "hutchinson", "antithetic", "quadrature" or "none".
        num_probes: Probes per row, for the random modes.
        signs: Draws ±1 in the shape of its argument.
        stochastic: Whether fn may draw random numbers. If not, it is called once, not twice.
    """
    if mode == "none" or all(step is None for step in steps):
        return Smoothed(fn(*inputs))
    if mode == "antithetic":
        values = [_antithetic(fn, inputs, steps, signs, stochastic) for _ in range(num_probes)]
        return Smoothed(values[0] if num_probes == 1 else torch.stack(values).mean(0))
    if mode == "quadrature":
        # Gauss and Hermite's three points also match the normal scatter's fourth moment.
        wider = [step if step is None else 3**0.5 * step for step in steps]
        with forked_rng(inputs[0].device):
            centre = fn(*inputs)
        options: dict[str, Any] = {"num_probes": num_probes, "signs": signs}
        sides = smooth(fn, inputs, wider, "antithetic", stochastic=stochastic, **options)
        return Smoothed(centre.lerp(sides.value, 1 / 3))
    found = _by_autograd(fn, inputs, steps, num_probes if mode == "hutchinson" else 0, signs)
    return found if torch.is_grad_enabled() else found.detach()


def transport_metric(
    fn: RowFunction, inputs: Sequence[Any], steps: Sequence[Step], *, create_graph: bool = False
) -> tuple[Tensor, Tensor]:
    """Return g = fn(*inputs) and, per row, the m × m matrix ε J Γ⁻¹ Jᵀ of its data Jacobian."""
    with twice_differentiable() if create_graph else torch.enable_grad():
        inputs, leaves, steps = _track(inputs, steps)
        value = fn(*inputs)
        rows = []
        columns = [value] if value.shape[1] == 1 else value.unbind(1)
        for column in columns if leaves else ():
            slopes = gradients(column, leaves, create_graph=create_graph)
            rows.append(
                torch.cat([(g * s).flatten(1) for g, s in zip(slopes, steps, strict=True)], 1)
            )
        if not rows:
            metric = value.new_zeros(*value.shape, value.shape[1])
        elif len(rows) == 1:
            metric = rows[0].square().sum(1)[:, None, None]
        else:
            metric = torch.stack(rows, 1) @ torch.stack(rows, 2)
    return value if create_graph else value.detach(), metric


def transport_step(epsilon: float, gamma: float, name: str) -> float | None:
    """Return s = √(ε/γ), or None if the variable is not transported."""
    check_number("epsilon", epsilon, zero=True)
    check_number(name, gamma, infinite=True)
    return math.sqrt(epsilon / gamma) or None
