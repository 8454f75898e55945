"""The min-max objectives, row by row: the model minimises their mean, the adversary maximises it.

Every function takes ψ and h of shape (n, m) and returns shape (n,).
"""

import torch
from torch import Tensor

from smm_lightning.functional.derivatives import Smoothed


def moment_term(psi: Smoothed, h: Smoothed) -> Tensor:
    """Ψ + (ε/2) Σ_w Δ_w Ψ / γ_w for Ψ = ψᵀh. ψ holds the terms of t and y, and h that of z."""
    product = psi.total() * h.value
    if h.correction is not None:
        product = product + psi.value * h.correction
    return product.sum(1)


def exponential_tilt(moment: Tensor) -> Tensor:
    """1 − exp(−Ψ): the dual of the Kullback–Leibler divergence, used by functional GEL."""
    return -torch.expm1(-moment)


def quadratic_penalty(metric: Tensor, h: Tensor) -> Tensor:
    """½ hᵀVh. With V = ε J Γ⁻¹ Jᵀ this is SMM's (ε/2) Σ_w ‖∇_w Ψ‖² / γ_w over t and y."""
    if h.shape[1] == 1:
        return (0.5 * metric[:, 0] * h.square()).sum(1)
    return 0.5 * (h[:, :, None] * metric * h[:, None, :]).sum((1, 2))


def outer(psi: Tensor) -> Tensor:
    """ψψᵀ, which DeepGMM and Kernel-VMM use where SMM uses the transport metric."""
    return psi[:, :, None] * psi[:, None, :]


def norm_penalty(h: Tensor, reg: float) -> Tensor:
    """(λ/2) ‖h‖²."""
    return reg / 2 * h.square().sum(1)
