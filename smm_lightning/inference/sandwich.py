"""Sandwich standard errors, through each row's influence on the estimate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.maths.linalg import cluster_sums, inverse_root


@dataclass
class Sandwich:
    """How the trainable parameters depend on the data.

    Attributes:
        influence: Each row's part of θ̂ − θ, of shape (n, p).
        cluster: The rows' clusters, if any.
        unidentified: Directions of θ, as columns, that the data say nothing about.
        scale: The size of ∂ψ/∂θ for each parameter.
    """

    influence: Tensor
    cluster: Tensor | None
    unidentified: Tensor
    scale: Tensor

    def std_errors(self, gradient: Tensor, direct: Tensor | None = None) -> Tensor:
        """Return the errors of k functions of θ with these gradients, of shape (k, p).

        `direct` is each row's own influence on them, if they are averages over the data.
        """
        if direct is None:
            sums = cluster_sums(self.influence, self.cluster)
            variance = ((gradient @ (sums.T @ sums)) * gradient).sum(1).clamp_min(0)
        else:
            variance = (
                cluster_sums(self.influence @ gradient.T + direct, self.cluster).square().sum(0)
            )
        blind = (gradient @ self.unidentified).norm(dim=1) > 1e-4 * (gradient / self.scale).norm(
            dim=1
        )
        return variance.sqrt().masked_fill(blind, math.inf)


def sandwich(
    instruments: Tensor, jacobian: Tensor, psi: Tensor, weight: Tensor, cluster: Tensor | None
) -> Sandwich:
    """Linearise Σᵢ wᵢ aᵢᵀψᵢ = 0, for a and ∂ψ/∂θ of shape (n, m, p)."""
    weighted = (weight[:, None, None] * jacobian).flatten(0, 1)
    metric = jacobian.flatten(0, 1).T @ weighted
    scale = metric.diagonal().sqrt()
    scale = scale.where(scale > 0, 1.0)
    # In these coordinates the predictions are uncorrelated, so the rank is free of units.
    root = inverse_root(metric)
    left, values, right = torch.linalg.svd(root.T @ instruments.flatten(0, 1).T @ weighted @ root)
    keep = values > 1e-11 * values[:1]
    inverse = root @ (right[keep].T / values[keep]) @ left[:, keep].T @ root.T
    scores = weight[:, None] * (instruments * psi[:, :, None]).sum(1)
    spectrum, axes = torch.linalg.eigh(metric / scale / scale[:, None])
    collinear = axes[:, : len(spectrum) - root.shape[1]] / scale[:, None]
    unidentified = torch.cat([collinear, root @ right[~keep].T], 1)
    return Sandwich(-scores @ inverse.T, cluster, unidentified, scale)
