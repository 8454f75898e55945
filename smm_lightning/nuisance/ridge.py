"""Ridge regression whose penalty the data choose."""

from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.maths.linalg import cross
from smm_lightning.maths.variance import design_effect


class Ridge(NamedTuple):
    """Coefficients, R with RRᵀ = (Gram + penalty)⁻¹, and the log evidence over predicting zero."""

    coefficients: Tensor
    root: Tensor
    evidence: float


def ridge_from_moments(gram: Tensor, loadings: Tensor, square: Tensor, rows: float) -> Ridge:
    """Maximise the marginal likelihood, given mean[φφᵀ], mean[φyᵀ] and mean[y²] over `rows`."""
    values, axes = torch.linalg.eigh(gram)
    axes, values = axes[:, values > 1e-10], values[values > 1e-10]
    loadings = axes.T @ loadings
    penalties = torch.logspace(-4, 6, 41, dtype=torch.float64).to(gram)[:, None] / rows
    explained = (1 / (values + penalties)) @ loadings.square() / (square + 1e-20)
    fit = -rows / 2 * (1 - explained).clamp_min(1e-12).log().sum(1)
    evidence = fit - len(square) / 2 * (values / penalties).log1p().sum(1)
    values = values + penalties[evidence.argmax()]
    return Ridge(axes @ (loadings / values[:, None]), axes / values.sqrt(), float(evidence.max()))


def ridge(
    target: Tensor, columns: Tensor, weight: Tensor, labels: Tensor | None = None
) -> tuple[Tensor, Ridge]:
    """Return the intercept and the fit, for weights that sum to one, and any clusters' labels."""
    level, centre = weight @ target, weight @ columns
    target, columns = target - level, columns - centre
    moments = cross(columns, columns, weight), cross(columns, target, weight)
    rows = effective_rows(weight)
    fit = ridge_from_moments(*moments, weight @ target.square(), rows)
    if labels is not None:
        residual = (target - columns @ fit.coefficients).sum(1)
        rows /= design_effect((weight * residual)[:, None] * columns, labels)
        fit = fit._replace(
            evidence=ridge_from_moments(*moments, weight @ target.square(), rows).evidence
        )
    return level - centre @ fit.coefficients, fit


def effective_rows(weight: Tensor) -> float:
    """Return how many equally weighted rows would be as informative."""
    return float(weight.sum().square() / weight.square().sum())
