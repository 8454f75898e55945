"""The kernel objectives: quadratic forms in b = mean[φ(z) ⊗ ψ].

b and G are sums over rows, so they stream over batches and add over ranks.
"""

import torch
from torch import Tensor


def moment_sum(phi: Tensor, psi: Tensor, weight: Tensor) -> Tensor:
    """Σᵢ wᵢ φᵢ ⊗ ψᵢ, of shape (r·m,)."""
    return (phi.T @ (weight[:, None] * psi)).flatten()


def metric_sum(phi: Tensor, metric: Tensor, weight: Tensor) -> Tensor:
    """Σᵢ wᵢ φᵢφᵢᵀ ⊗ Vᵢ, of shape (r·m, r·m)."""
    rank, outcomes = phi.shape[1], metric.shape[1]
    blocks = [phi.T @ (phi * (weight * entry)[:, None]) for entry in metric.flatten(1).unbind(1)]
    stacked = torch.stack(blocks).reshape(outcomes, outcomes, rank, rank)
    return stacked.permute(2, 0, 3, 1).reshape(rank * outcomes, rank * outcomes)


def weighting(metric: Tensor, ridge: float) -> Tensor:
    """(G + ridge · I)⁻¹, and the pseudo-inverse where that is singular."""
    values, vectors = torch.linalg.eigh(metric)
    values = values.clamp_min(0) + ridge
    inverse = torch.where(values > 1e-14 * values[-1], 1 / values, 0.0)
    return (vectors * inverse) @ vectors.T


def profile(moments: Tensor, weights: Tensor) -> Tensor:
    """R = ½ bᵀWb."""
    return moments @ weights @ moments / 2


def leverage(phi: Tensor, weights: Tensor) -> Tensor:
    """(φᵢ ⊗ I)ᵀ W (φᵢ ⊗ I), of shape (n, m, m): how much a row's own ψ moves its adversary."""
    rank = phi.shape[1]
    outcomes = len(weights) // rank
    half = (phi @ weights.reshape(rank, -1)).reshape(-1, outcomes, rank, outcomes)
    return (half * phi[:, None, :, None]).sum(2)
