"""Optimistic Adam (Daskalakis et al., 2018)."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from smm_lightning.errors import check_number
from smm_lightning.maths.vectors import at_least_single, flatten, unflatten

__all__ = ["OptimisticAdam"]

# Layers with more inputs than this take smaller steps, so that one rate serves all widths.
REFERENCE_WIDTH = 64
# Directions are computed for this many entries at a time, which bounds the temporary memory.
_SLICE = 2**20


class OptimisticAdam(torch.optim.Optimizer):
    """θ ← θ − lr · (2uₖ − uₖ₋₁), where uₖ is Adam's step direction.

    Each parameter group is updated as one flat vector. Parameters without a gradient are treated
    as having gradient zero, and frozen ones stay as they are.

    Args:
        params: Parameters, or groups of them.
        lr: Learning rate.
        betas: Decay of the first and second moments.
        eps: Added to the root of the second moment.
        weight_decay: Decoupled decay of those entries of matrices and kernels that get gradients.
        half_life: The rate at step k is lr / (1 + k / half_life). None keeps it constant.
        scale_by_width: Multiply a layer's rate by min(1, 64 / its number of inputs).
        preconditioner: A matrix P, to run in coordinates u with θ = θ₀ + Pu. It replaces the
            weight decay and the scaling by width.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        *,
        betas: tuple[float, float] = (0.5, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        half_life: float | None = None,
        scale_by_width: bool = False,
        preconditioner: Tensor | None = None,
    ) -> None:
        check_number("lr", lr, zero=True)
        check_number("weight_decay", weight_decay, zero=True)
        check_betas(betas)
        defaults = {
            "lr": lr,
            "betas": tuple(betas),
            "eps": eps,
            "weight_decay": weight_decay,
            "half_life": half_life,
            "scale_by_width": scale_by_width,
        }
        super().__init__(params, defaults)
        self._preconditioner = preconditioner

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for index, group in enumerate(self.param_groups):
            grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in group["params"]]
            gradient = flatten(grads)
            self.descend(gradient.to(at_least_single(gradient.dtype)), index)
        return loss

    @torch.no_grad()
    def descend(self, gradient: Tensor, index: int = 0) -> None:
        """Step one parameter group along its gradient, given as a flat vector."""
        group = self.param_groups[index]
        params, state = group["params"], self.state[group["params"][0]]
        if not state and self._preconditioner is not None:
            state["preconditioner"] = self._preconditioner.to(gradient)
        if (basis := state.get("preconditioner")) is not None:
            moves = unflatten(basis @ _advance(group, state, gradient @ basis), params)
        else:
            moves = unflatten(_advance(group, state, gradient), params)
            _decay_and_scale(group, moves, unflatten(state["square"], params))
        rate = _decayed_rate(group, state["step"])
        if any(p.dtype.itemsize == 2 for p in params):
            return _add_rounded(params, moves, rate, state)
        moving = [(p, move) for p, move in zip(params, moves, strict=True) if p.requires_grad]
        if moving:
            torch._foreach_add_(*zip(*moving, strict=True), alpha=rate)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=True):
            first, stored = group["params"][0], state_dict["state"].get(saved["params"][0], {})
            # PyTorch has rounded the state to the type of the parameters.
            for name, value in stored.items():
                if isinstance(value, Tensor) and (first.dtype.itemsize == 2 or name == "carry"):
                    self.state[first][name] = value.to(first.device, copy=True)

    def release(self) -> None:
        """Take the preconditioner off the device."""
        self._preconditioner = None if self._preconditioner is None else self._preconditioner.cpu()


def _direction(group: dict[str, Any], mean: Tensor, square: Tensor, step: int) -> Tensor:
    """Return Adam's direction u after a step, from its two moments."""
    beta1, beta2 = group["betas"]
    correction = (1 - beta2**step) ** 0.5
    size = square.sqrt().add_(group["eps"] * correction)
    return torch.div(mean, size, out=size).mul_(correction / (1 - beta1**step))


def _advance(group: dict[str, Any], state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Update the moments, and return uₖ₋₁ − 2uₖ."""
    if "step" not in state:
        state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["step"] = step = int(state.get("step", 0)) + 1
    (beta1, beta2), move = group["betas"], torch.empty_like(gradient)
    slices = (whole.split(_SLICE) for whole in (state["mean"], state["square"], gradient, move))
    for mean, square, slope, out in zip(*slices, strict=True):
        last = _direction(group, mean, square, max(step - 1, 1))
        mean.lerp_(slope, 1 - beta1)
        square.lerp_(slope * slope, 1 - beta2)
        torch.sub(last, _direction(group, mean, square, step), alpha=2, out=out)
    return move


def _decay_and_scale(group: dict[str, Any], moves: list[Tensor], squares: list[Tensor]) -> None:
    """Add the decay to the moves of matrices and kernels, and shorten those of wide ones."""
    for parameter, move, square in zip(group["params"], moves, squares, strict=True):
        if parameter.ndim < 2:
            continue
        inputs = max(parameter.shape[1:].numel(), 1)
        if decay := group["weight_decay"]:
            slices = (whole.split(_SLICE // inputs + 1) for whole in (move, parameter, square))
            for out, values, seen in zip(*slices, strict=True):
                out.addcmul_(values, seen.sign(), value=-decay)
        if group["scale_by_width"] and inputs > REFERENCE_WIDTH:
            move.mul_(REFERENCE_WIDTH / inputs)


def _add_rounded(
    params: list[Tensor], moves: list[Tensor], rate: float, state: dict[str, Any]
) -> None:
    """Add by Kahan's summation: what 16-bit weights round away is carried to their next step."""
    if "carry" not in state:
        state["carry"] = torch.zeros_like(state["mean"], dtype=torch.bfloat16)
    for parameter, move, carry in zip(
        params, moves, unflatten(state["carry"], params), strict=True
    ):
        if parameter.requires_grad:
            exact = move.mul_(rate).add_(carry).add_(parameter)
            parameter.copy_(exact)
            carry.copy_(exact.sub_(parameter))


def _decayed_rate(group: dict[str, Any], step: int) -> float:
    """Return a step's rate. A group with a "base_lr" shows it as its "lr", for monitors to read."""
    rate = group.get("base_lr", group["lr"]) / (1 + (step - 1) / (group["half_life"] or math.inf))
    if "base_lr" in group:
        group["lr"] = rate
    return rate


def check_betas(betas: Any) -> None:
    """Require two decay rates in [0, 1)."""
    if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
        raise ValueError(f"betas must be two numbers in [0, 1), got {betas!r}.")
