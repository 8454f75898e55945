"""Optimistic Adam (Daskalakis et al., 2018)."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from smm_lightning.errors import check_number
from smm_lightning.maths.vectors import flatten, unflatten

__all__ = ["OptimisticAdam"]

# Layers with more inputs than this take smaller steps, so that one rate serves all widths.
REFERENCE_WIDTH = 64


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
        self._workspaces: dict[int, _Workspace] = {}

    def _workspace(self, index: int) -> "_Workspace":
        params, known = self.param_groups[index]["params"], self._workspaces.get(index)
        if known is None or known.like != (params[0].device, params[0].dtype):
            known = self._workspaces[index] = _Workspace(params)
        return known

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for index, group in enumerate(self.param_groups):
            grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in group["params"]]
            self.descend(flatten(grads), index)
        return loss

    @torch.no_grad()
    def descend(self, gradient: Tensor, index: int = 0) -> None:
        """Step one parameter group along its gradient, given as a flat vector."""
        group, work = self.param_groups[index], self._workspace(index)
        params, (beta1, beta2) = group["params"], group["betas"]
        state = self.state[params[0]]
        if not state and self._preconditioner is not None:
            state["preconditioner"] = self._preconditioner.to(gradient)
        if (basis := state.get("preconditioner")) is not None:
            gradient = gradient @ basis
        if "step" not in state:
            state.update({name: torch.zeros_like(gradient) for name in ("mean", "square", "last")})
        state["step"] = step = int(state.get("step", 0)) + 1
        state["mean"].lerp_(gradient, 1 - beta1)
        state["square"].lerp_(gradient * gradient, 1 - beta2)
        correction = (1 - beta2**step) ** 0.5
        direction = state["square"].sqrt().add_(group["eps"] * correction)
        torch.div(state["mean"], direction, out=direction).mul_(correction / (1 - beta1**step))
        move, state["last"] = state["last"].sub_(direction, alpha=2), direction
        if basis is not None:
            torch.mv(basis, move, out=work.flat)
        else:
            if decay := group["weight_decay"]:
                torch._foreach_copy_(work.views, params)
                move.addcmul_(work.flat.mul_(work.is_matrix), state["square"].sign(), value=-decay)
            torch.mul(move, work.width_factor if group["scale_by_width"] else 1, out=work.flat)
        rate = _decayed_rate(group, step)
        moving = [(p, view) for p, view in zip(params, work.views, strict=True) if p.requires_grad]
        if moving:
            torch._foreach_add_(*zip(*moving, strict=True), alpha=rate)

    def release(self) -> None:
        """Free the work space, which the next step builds again."""
        self._workspaces.clear()
        self._preconditioner = None if self._preconditioner is None else self._preconditioner.cpu()


def _decayed_rate(group: dict[str, Any], step: int) -> float:
    """Return a step's rate. A group with a "base_lr" shows it as its "lr", for monitors to read."""
    rate = group.get("base_lr", group["lr"]) / (1 + (step - 1) / (group["half_life"] or math.inf))
    if "base_lr" in group:
        group["lr"] = rate
    return rate


class _Workspace:
    """A flat vector with views shaped like a group's parameters, and facts about its entries."""

    def __init__(self, params: list[Tensor]) -> None:
        self.like = params[0].device, params[0].dtype
        inputs = flatten([torch.full_like(p, p[0].numel() if p.ndim > 1 else 0) for p in params])
        self.is_matrix, self.width_factor = inputs.sign(), (REFERENCE_WIDTH / inputs).clamp_max(1)
        self.flat = torch.empty_like(inputs)
        self.views = unflatten(self.flat, params)


def check_betas(betas: Any) -> None:
    """Require two decay rates in [0, 1)."""
    if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
        raise ValueError(f"betas must be two numbers in [0, 1), got {betas!r}.")
