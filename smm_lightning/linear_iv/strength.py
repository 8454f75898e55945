"""How strongly the instruments move the treatments, given the covariates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import agreed
from smm_lightning.data.parts import as_columns
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.sample import Sample
from smm_lightning.data.units import Units
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.kernels import median_bandwidth, spread
from smm_lightning.maths.linalg import (
    orthonormal_axes,
    partial_out,
    principal_axes,
    with_constant,
)
from smm_lightning.nuisance.dimension import is_high_dimensional
from smm_lightning.nuisance.features import kernel_map, soft_steps

# An instrument is weak below this first-stage F.
WEAK_F = 10.0
_NONLINEAR_FEATURES = 8
# A function of z and x.
Terms = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Strength:
    """First-stage F statistics, and how many treatment directions there are and can be found."""

    f: float
    robust_f: float
    treatments: int
    identified: int
    # Montiel Olea and Pflueger's, which judges the bias of two-stage least squares.
    effective_f: float = 0.0
    is_linear: bool = True

    @property
    def is_weak(self) -> bool:
        return min(self.f, self.robust_f) < WEAK_F


def _cragg_donald(iv: LinearIV, directions: int) -> Strength:
    """For one treatment, that is the classical F. At most this many directions are asked for."""
    axes = orthonormal_axes(iv.t_gram, 1e-12)
    treatments, instruments = axes.shape[1], len(iv.first_stage)
    if min(treatments, instruments, iv.freedom) < 1:
        return Strength(0.0, 0.0, treatments, 0)
    _, correlations, mixes = torch.linalg.svd(iv.first_stage @ axes, full_matrices=False)
    explained = correlations.square().clamp_max(1 - 1e-15)
    f = explained / (1 - explained) * iv.freedom / max(instruments, treatments)
    weakest = min(len(f), directions) - 1
    mix = axes @ mixes[weakest][:, None]
    slope = iv.first_stage @ mix
    noise = iv.covariance(lambda y, t, z: z * (t @ mix - z @ slope))
    wald = float(slope.T @ torch.linalg.pinv(noise, hermitian=True) @ slope)
    robust = wald / max(instruments, treatments) if explained[weakest] < 1 - 1e-9 else math.inf
    effective = float(slope.square().sum() / noise.trace()) * iv.freedom / iv.units
    return Strength(float(f[weakest]), robust, treatments, int((f >= WEAK_F).sum()), effective)


def _curved_terms(z: Tensor, x: Tensor, weight: Tensor, ranks: Ranks) -> tuple[Terms, list[Terms]]:
    """Return curves in x, and as instruments the leading kernel features that those leave."""
    u = torch.cat([z, x], 1)
    features = partial(kernel_map, bandwidth=median_bandwidth(spread(u, 1024)), tolerance=1e-8)
    of_u = agreed(features(spread(u, 2048), max_rank=96), ranks)
    rank = min(128, len(x) // 8 + 1)
    of_x = agreed(features(spread(x, 2048), max_rank=rank), ranks) if x.shape[1] else None

    def covariates(z: Tensor, x: Tensor) -> Tensor:
        return with_constant(torch.cat([x, of_x(x)], 1) if of_x else x)

    rest = partial_out(of_u(u), covariates(z, x), weight)
    axes = agreed(principal_axes(rest, weight, 1e-10)[1][:, :_NONLINEAR_FEATURES], ranks)
    return covariates, [lambda z, x: of_u(torch.cat([z, x], 1)) @ axes]


def instrument_strength(
    sample: Sample, *, linear: bool, intercept: bool = True, narrow: bool = False
) -> Strength:
    """Measure the linear first stage on all rows; if that falls short, a curved one.

    `linear` rules out the curved one. `narrow` bounds the cost of very many columns.
    """
    rows, units = sample.rows, Units.of(sample.rows, standardize=True)
    directions, leading = units.z_width, None
    through_zero = linear and not intercept and rows.fixed_effects is None
    if sample.ranks.first_object(is_high_dimensional(rows, units)):
        axes = torch.linalg.svd(spread(units.treatments(rows), 512), full_matrices=False)[2]
        directions, leading = 1, agreed(axes[:4].T, sample.ranks)

    def parts(rows: Batch) -> tuple[Tensor, Tensor]:
        u = units.instruments(rows)
        u = u + units.u_mean / units.u_scale if through_zero else u
        return units.split(u) if narrow else (u[:, : units.z_width], u[:, units.z_width :])

    def measure(instruments: Terms, covariates: Terms) -> Strength:
        def columns(rows: Batch) -> Columns:
            t = as_columns(rows.t) if through_zero else units.treatments(rows)
            t, (z, x) = t if leading is None else t @ leading, parts(rows)
            return Columns(t[:, :0], t, instruments(z, x), covariates(z, x))

        return sample.ranks.first_object(_cragg_donald(LinearIV(sample, columns), directions))

    found = measure(lambda z, x: z, lambda z, x: x if through_zero else with_constant(x))
    if linear or (not found.is_weak and found.identified == found.treatments):
        return found
    covariates, candidates = _curved_terms(*parts(rows), rows.shares(), sample.ranks)
    if directions <= _NONLINEAR_FEATURES:
        candidates.append(lambda z, x: soft_steps(z, 3))
    curved = max((measure(terms, covariates) for terms in candidates), key=lambda s: s.f)
    best = curved if found.is_weak and curved.f > found.f else found
    identified = max(found.identified, curved.identified)
    return replace(
        best, treatments=found.treatments, identified=identified, is_linear=best is found
    )
