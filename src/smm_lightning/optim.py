"""Optimistic Adam (Daskalakis et al., 2018)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from smm_lightning.errors import check_number
from smm_lightning.networks import flatten, unflatten

__all__ = ["OptimisticAdam"]

# Layers with more inputs than this take smaller steps, so that one rate serves all widths.
REFERENCE_WIDTH = 64


class OptimisticAdam(torch.optim.Optimizer):
    """θ ← θ − lr · (2uₖ − uₖ₋₁), where uₖ is Adam's step direction.

    Each parameter group is updated as one flat vector. Parameters without a gradient are treated
    as having gradient zero.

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
        self._layouts: dict[int, tuple[Tensor, Tensor]] = {}

    def _layout(self, index: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return, for each entry of a group, whether it is in a matrix and its rate's factor."""
        if index not in self._layouts:
            params = self.param_groups[index]["params"]
            inputs = flatten(
                [like.new_full(p.shape, p[0].numel() if p.ndim > 1 else 0) for p in params]
            )
            self._layouts[index] = inputs.sign(), (REFERENCE_WIDTH / inputs).clamp_max(1)
        return self._layouts[index]

    def _start(self, group: dict[str, Any], like: Tensor) -> dict[str, Any]:
        state = self.state[group["params"][0]]
        if not state:
            state["step"] = 0
            if self._preconditioner is not None:
                state["preconditioner"] = self._preconditioner.to(like)
                like = like @ state["preconditioner"]
            state.update({name: torch.zeros_like(like) for name in ("mean", "square", "last")})
        return state

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for index, group in enumerate(self.param_groups):
            params = group["params"]
            gradient = flatten([torch.zeros_like(p) if p.grad is None else p.grad for p in params])
            state = self._start(group, gradient)
            state["step"] = step = int(state["step"]) + 1
            basis, (beta1, beta2) = state.get("preconditioner"), group["betas"]
            if basis is not None:
                gradient = gradient @ basis
            state["mean"].lerp_(gradient, 1 - beta1)
            state["square"].lerp_(gradient.square_(), 1 - beta2)
            correction = (1 - beta2**step) ** 0.5
            direction = state["square"].sqrt().add_(group["eps"] * correction).reciprocal_()
            direction.mul_(state["mean"]).mul_(correction / (1 - beta1**step))
            move, state["last"] = state["last"].sub_(direction, alpha=2), direction
            if basis is not None:
                move = basis @ move
            elif group["weight_decay"] or group["scale_by_width"]:
                is_matrix, factor = self._layout(index, move)
                if group["weight_decay"]:
                    decayed = flatten(params).mul_(is_matrix)
                    move.addcmul_(decayed, state["square"].sign(), value=-group["weight_decay"])
                if group["scale_by_width"]:
                    move.mul_(factor)
            rate = group["lr"] / (1 + (step - 1) / (group["half_life"] or float("inf")))
            torch._foreach_add_(params, unflatten(move, params), alpha=rate)
        return loss


def check_betas(betas: Any) -> None:
    """Require two decay rates in [0, 1)."""
    if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
        raise ValueError(f"betas must be two numbers in [0, 1), got {betas!r}.")
