"""The kernel objectives: quadratic forms in b = mean[φ(z) ⊗ ψ].

b and G are sums over rows, so they stream over batches and add over ranks.
"""

import torch
from torch import Tensor

from smm_lightning.maths.linalg import inverse_root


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


def leverage(phi: Tensor, weights: Tensor, exempt: int) -> Tensor:
    """(φᵢ ⊗ I)ᵀ W (φᵢ ⊗ I), of shape (n, m, m): how much a row's own ψ moves its adversary.

    The first `exempt` features are left out.
    """
    rank = phi.shape[1]
    phi = phi * (torch.arange(rank, device=phi.device) >= exempt)
    outcomes = len(weights) // rank
    half = (phi @ weights.reshape(rank, -1)).reshape(-1, outcomes, rank, outcomes)
    return (half * phi[:, None, :, None]).sum(2)


# The jackknife may remove at most this share of the objective's curvature, in any direction.
MAX_JACKKNIFE = 0.1


def jackknife_share(leverage: Tensor, jacobian: Tensor, weight: Tensor, curvature: Tensor) -> float:
    """Return how much of each row's pull on its own adversary can safely be removed.

    That is all of it unless some direction of θ is weakly identified. There a full jackknife would
    cancel nearly all the curvature, and the estimate could land anywhere.

    Args:
        leverage: That of one unit of each row, of shape (n, m, m).
        jacobian: ∂ψ/∂θ, of shape (n, m, p).
        weight: The rows' shares.
        curvature: That of the objective in θ, of shape (p, p).
    """
    scaled = weight.sqrt()[:, None, None] * jacobian @ inverse_root(curvature)
    own = scaled.flatten(0, 1).T @ (leverage @ scaled).flatten(0, 1)
    largest = float(torch.linalg.eigvalsh(own)[-1]) if len(own) else 0.0
    return MAX_JACKKNIFE / max(largest, MAX_JACKKNIFE)
