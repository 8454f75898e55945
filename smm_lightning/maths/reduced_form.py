"""The reduced form E[t | z, x], by Gaussian-process regression around a linear trend.

Its residual v has conditional mean zero, so ψ − βv obeys the same restriction as ψ, and has less
variance whenever there is confounding.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.maths.kernels import KernelMap, kernel_map, spread
from smm_lightning.maths.linalg import cross, partial_out, principal_axes, regress, with_constant

SEARCH_ROWS = 2000
# The nonlinear part must raise the log evidence by this much, since it was searched for.
MIN_EVIDENCE = 3.0


@dataclass
class ReducedForm:
    """A linear trend, and a kernel part if the data call for one."""

    trend: Tensor
    curve: KernelMap | None = None

    def __call__(self, u: Tensor) -> Tensor:
        linear = torch.addmm(self.trend[0], u, self.trend[1:])
        return linear + self.curve(u) if self.curve else linear


def _smooth(
    u: Tensor, t: Tensor, weight: Tensor, bandwidth: Tensor, max_rank: int
) -> tuple[float, KernelMap]:
    """Return the log evidence over the trend alone, and the fit, at the best ridge."""
    rows, trend = len(u), with_constant(u)
    features = kernel_map(spread(u, 4096), bandwidth, tolerance=1e-6, max_rank=max_rank)
    phi, t = partial_out(features(u), trend, weight), partial_out(t, trend, weight)
    values, axes = principal_axes(phi, weight, 1e-13)
    loadings = cross(phi @ axes, t, weight)
    ridges = torch.logspace(-3, 3, 25, dtype=u.dtype, device=u.device)[:, None] / rows
    explained = (1 / (values + ridges)) @ loadings.square() / (weight @ t.square() + 1e-20)
    fit = -rows / 2 * (1 - explained).clamp_min(1e-12).log().sum(1)
    evidence = fit - t.shape[1] / 2 * (values / ridges).log1p().sum(1)
    features.mix = features.mix @ axes @ (loadings / (values + ridges[evidence.argmax()])[:, None])
    return float(evidence.max()), features


def _search_bandwidths(u: Tensor, t: Tensor, weight: Tensor) -> Tensor:
    """Climb the evidence over one bandwidth per column, in powers of two."""
    u, t, weight = (spread(values, SEARCH_ROWS) for values in (u, t, weight))
    seen: dict[tuple[int, ...], float] = {}

    def evidence(powers: tuple[int, ...]) -> float:
        if powers not in seen:
            bandwidth = 2.0 ** u.new_tensor(powers)
            seen[powers] = round(_smooth(u, t, weight / weight.sum(), bandwidth, 96)[0], 6)
        return seen[powers]

    width = u.shape[1]
    best = max(((power,) * width for power in range(2, -4, -1)), key=evidence)
    for _ in range(3):
        for column in range(width):
            steps = [best[column] + step for step in (0, 1, -1, 3) if -5 < best[column] + step < 7]
            best = max(((*best[:column], p, *best[column + 1 :]) for p in steps), key=evidence)
        if evidence(best) < MIN_EVIDENCE:
            break
    return 2.0 ** u.new_tensor(best)


def fit_reduced_form(u: Tensor, t: Tensor, weight: Tensor) -> ReducedForm:
    """Regress standardised treatments t on standardised instruments and covariates u."""
    evidence, curve = _smooth(u, t, weight, _search_bandwidths(u, t, weight), 256)
    if evidence < MIN_EVIDENCE:
        return ReducedForm(regress(t, with_constant(u), weight))
    return ReducedForm(regress(t - curve(u), with_constant(u), weight), curve)


def neighbour_score(u: Tensor, residual: Tensor, neighbours: int = 8) -> float:
    """Return the largest z-score for residuals agreeing with those of nearby rows.

    It is about standard normal or less when u cannot predict the residual, and grows with any
    structure that a regression has missed.
    """
    # A fixed shuffle keeps tied rows from being paired by their order, which follows y.
    order = torch.randperm(len(u), generator=torch.Generator().manual_seed(0))[:8192]
    u, residual = u[order], residual[order]
    products = []
    for rows in torch.arange(len(u), device=u.device).split(1024):
        distance = torch.cdist(u[rows], u).scatter_(1, rows[:, None], math.inf)
        nearest = distance.topk(min(neighbours, len(u) - 1), largest=False).indices
        products.append(residual[rows] * residual[nearest].mean(1))
    product = torch.cat(products)
    return float((product.sum(0) / (2 * product.square().sum(0) + 1e-30).sqrt()).max())
