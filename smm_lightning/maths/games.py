"""The min-max objectives, row by row: the model minimises their mean, the adversary maximises it.

Every function takes ψ and h of shape (n, m) and returns shape (n,).
"""

from typing import Any

from torch import Tensor

from smm_lightning.maths.derivatives import RowFunction, Smoothed, Step, transport_metric


def moment_term(psi: Smoothed, h: Smoothed) -> Tensor:
    """Ψ + (ε/2) Σ_w Δ_w Ψ / γ_w for Ψ = ψᵀh. ψ holds the terms of t and y, and h that of z."""
    product = psi.total() * h.value
    if h.correction is not None:
        product = product + psi.value * h.correction
    return product.sum(1)


def quadratic_penalty(metric: Tensor, h: Tensor) -> Tensor:
    """½ hᵀVh. With V = ε J Γ⁻¹ Jᵀ this is SMM's (ε/2) Σ_w ‖∇_w Ψ‖² / γ_w over t and y."""
    if h.shape[1] == 1:
        return (0.5 * metric[:, 0] * h.square()).sum(1)
    return 0.5 * (h[:, :, None] * metric * h[:, None, :]).sum((1, 2))


def norm_penalty(h: Tensor, reg: float) -> Tensor:
    """(λ/2) ‖h‖²."""
    return reg / 2 * h.square().sum(1)


def instrument_penalty(h: RowFunction, psi: Tensor, z: Tensor, x: Any, step: Step) -> Tensor:
    """(ε/2) ‖∇_z ψᵀh‖² / γ_z per row, differentiable in both arguments."""

    def product(z: Tensor) -> Tensor:
        return (psi * h(z, x)).sum(1, keepdim=True)

    return transport_metric(product, [z], [step], create_graph=True)[1].flatten() / 2
