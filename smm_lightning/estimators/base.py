"""What sets one estimator apart from another. The loops know estimators through this alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch

# Maps a model's `ModelMoment` and some rows to ψ, of shape (n, m), and V, of shape (n, m, m).
Metric = Callable[[Any, Batch], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Estimator:
    """min_f max_h mean[payoff(ψᵀh) − ½ hᵀVh] − (λ/2) ‖h‖², with V taken at the first stage.

    Attributes:
        loops: Which of the "game" and the "kernel" loop can fit it.
        metric: V; None stands for zero.
        payoff: A concave function of ψᵀh; None stands for the identity.
        curvature: The V that has the same effect as `payoff`, to second order.
        transports: Whether ψ is smoothed, and V is of order ε.
        continuous: Whether V follows the live model, gradient and all.
        features: The kernel loop's h is linear in the user's "kernel", in "splines" or in "linear"
            terms.
        ridge: What the kernel loop adds to G, if that is fixed and not set by λ.
        instrumented: Whether there is an h at all. Without one, the loss is mean ψ² / 2.
    """

    loops: tuple[str, ...]
    metric: Metric | None = None
    payoff: Callable[[Tensor], Tensor] | None = None
    curvature: Metric | None = None
    transports: bool = False
    continuous: bool = False
    features: str = "kernel"
    ridge: float | None = None
    instrumented: bool = True


@torch.no_grad()
def residual_metric(moment: Any, rows: Batch, share: float = 1.0) -> tuple[Tensor, Tensor]:
    """V = share · ψψᵀ."""
    psi = moment.residual(rows)
    return psi, share * psi[:, :, None] * psi[:, None, :]


@torch.no_grad()
def identity_metric(moment: Any, rows: Batch) -> tuple[Tensor, Tensor]:
    """V = I."""
    psi = moment.residual(rows)
    return psi, torch.eye(psi.shape[1]).to(psi).expand(len(psi), -1, -1)
