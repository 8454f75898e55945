"""Sandwich standard errors, through each row's influence on the estimate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import inverse_root
from smm_lightning.objectives.moment import ModelTraits


@dataclass
class Sandwich:
    """How the trainable parameters depend on the data.

    Attributes:
        influence: Each row's part of θ̂ − θ, of shape (n, p).
        rows: The rows.
        unidentified: Directions of θ, as columns, that the data say nothing about.
        scale: The size of ∂ψ/∂θ for each parameter.
        traits: Their axes are the coordinates of all of these.
        bias: The pull toward least squares that a capped jackknife left in.
        response: Turns a row's aᵀψ into its influence.
    """

    influence: Tensor
    rows: Batch
    unidentified: Tensor
    scale: Tensor
    traits: ModelTraits
    bias: Tensor
    response: Tensor

    def along_axes(self, gradient: Tensor) -> Tensor:
        return gradient if self.traits.axes is None else gradient @ self.traits.axes

    def blind(self, gradient: Tensor) -> Tensor:
        """Return which functions of θ, with gradients of shape (k, p), are not identified."""
        size = (gradient / self.scale).norm(dim=1)
        return (gradient @ self.unidentified).norm(dim=1) > 1e-4 * size

    def std_errors(self, gradient: Tensor) -> Tensor:
        gradient = self.along_axes(gradient)
        variance = ((gradient @ self.rows.covariance(self.influence)) * gradient).sum(1)
        return variance.clamp_min(0).sqrt().masked_fill(self.blind(gradient), math.inf)


def sandwich(
    instruments: Tensor,
    pull: Tensor | None,
    jacobian: Tensor,
    psi: Tensor,
    rows: Batch,
    traits: ModelTraits,
) -> Sandwich:
    """Linearise Σᵢ wᵢ aᵢᵀψᵢ = 0, for a and ∂ψ/∂θ of shape (n, m, p)."""
    weight = rows.shares()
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
    bias = -inverse @ (weight @ (pull * psi[:, :, None]).sum(1)) if pull is not None else 0 * scale
    return Sandwich(-scores @ inverse.T, rows, unidentified, scale, traits, bias, -inverse.T)
