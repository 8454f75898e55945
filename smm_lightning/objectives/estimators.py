"""What sets one estimator apart from another. The solvers know estimators through this alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch

# Maps a model's `Moment` and some rows to ψ, of shape (n, m), and V, of shape (n, m, m).
Metric = Callable[[Any, Batch], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Estimator:
    """min_f max_h mean[payoff(ψᵀh) − ½ hᵀVh] − (λ/2) ‖h‖², with V taken at the target network.

    Attributes:
        solvers: Which of the "game" and the "kernel" solver can fit it.
        metric: V; None stands for zero.
        payoff: A concave function of ψᵀh; None stands for the identity.
        curvature: The V that has the same effect as `payoff`, to second order.
        transports: Whether ψ is smoothed, and V is of order ε.
        continuous: Whether V follows the live model, gradient and all.
        features: The kernel solver's h is linear in the user's "kernel", in "splines" or in
            "linear" terms.
        ridge: What the kernel solver adds to G, if that is fixed and not set by λ.
        instrumented: Whether there is an h at all. Without one, the loss is mean ψ² / 2.
    """

    solvers: tuple[str, ...]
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


def transport_metric(moment: Any, rows: Batch) -> tuple[Tensor, Tensor]:
    """V = ε J Γ⁻¹ Jᵀ."""
    return moment.metric(rows)


def exponential_tilt(product: Tensor) -> Tensor:
    """1 − exp(−Ψ): the dual of the Kullback–Leibler divergence."""
    return -torch.expm1(-product)


_SMM = Estimator(("game", "kernel"), transport_metric, transports=True)

# The estimators, by the name that `objective=` takes.
ESTIMATORS = {
    # The Sinkhorn Method of Moments (Kremer and Schölkopf, 2024): ψ is smoothed.
    "smm": _SMM,
    "smm_cue": replace(_SMM, solvers=("game",), continuous=True),
    # Bennett, Kallus and Schnabel (2019): the penalty is Ψ(f̃)²/4.
    "deepgmm": Estimator(("game",), partial(residual_metric, share=0.5)),
    # Functional generalised empirical likelihood (Kremer et al., 2022).
    "fgel": Estimator(("game",), payoff=exponential_tilt, curvature=residual_metric),
    # The kernel variational method of moments (Bennett and Kallus, 2020).
    "vmm": Estimator(("kernel",), residual_metric),
    # The maximum moment restriction (Zhang et al., 2020): only the kernel's norm bounds h.
    "mmr": Estimator(("kernel",), ridge=1.0),
    # Sieve minimum distance (Ai and Chen, 2003): the square of ψ's projection on splines.
    "smd": Estimator(("kernel",), identity_metric, features="splines", ridge=1e-10),
    # The confounded baseline, which ignores the instrument.
    "least_squares": Estimator(
        ("game", "kernel"), features="linear", ridge=1.0, instrumented=False
    ),
}
