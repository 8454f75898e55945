"""How strongly the instruments move the treatments, given the covariates."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.units import Units
from smm_lightning.maths.kernels import median_bandwidth, spread
from smm_lightning.maths.linalg import (
    EXACT,
    cross,
    flat,
    orthonormal,
    partial_out,
    principal_axes,
    with_constant,
)
from smm_lightning.regression.features import kernel_map, soft_steps
from smm_lightning.treatment_model.dimension import is_high_dimensional

# An instrument is weak below this first-stage F.
WEAK_F = 10.0
_NONLINEAR_FEATURES = 8
_FEW_VALUES = 4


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

    def weakness(self) -> str | None:
        """Return a warning in plain words, if one is due."""
        f = min(self.f, self.robust_f)
        if self.robust_f == math.inf:
            return (
                "The instruments predict the treatment exactly, as a copy of it would. The fit is "
                "then least squares, which is causal only if the treatment itself was randomised."
            )
        if f >= WEAK_F:
            return None
        return (
            f"The instrument is weak: the first-stage F is {f:.1f}, below {WEAK_F:.0f}. The "
            "estimate may be close to the confounded one, and its intervals are not reliable."
        )


def few_instrument_values(rows: Batch) -> str | None:
    """Return a warning if the instrument has too few values to trace a network's curve."""
    z, t = (len(spread(flat(v)).double().unique(dim=0)) for v in (rows.z, rows.t))
    if z > _FEW_VALUES or t <= z:
        return None
    return (
        f"The instrument takes only {z} values, so it identifies at most {z} features of the curve "
        "in t. The rest of its shape comes from the network and not from the instrument. Prefer a "
        "model with few terms in t, such as a linear one."
    )


def _canonical_f(t: Tensor, z: Tensor, x: Tensor, rows: Batch, columns: int) -> Strength:
    """The Cragg–Donald statistic, which for one treatment is the classical F."""
    weight = rows.shares()
    x = orthonormal(x, weight, tolerance=EXACT) if x.shape[1] else x.new_zeros(len(x), 1)
    t, z = (orthonormal(partial_out(v, x, weight), weight, floor=1e-12) for v in (t, z))
    treatments, instruments = t.shape[1], z.shape[1]
    freedom = rows.units() - instruments - x.shape[1]
    if min(treatments, instruments, freedom) < 1:
        return Strength(0.0, 0.0, treatments, 0)
    _, correlations, directions = torch.linalg.svd(cross(z, t, weight), full_matrices=False)
    explained = correlations.square().clamp_max(1 - 1e-15)
    f = explained / (1 - explained) * freedom / max(instruments, treatments)
    # With more treatments than instrument columns, only that many directions can be asked for.
    weakest = min(len(f), columns) - 1
    target = t @ directions[weakest][:, None]
    slope = cross(z, target, weight)
    noise = rows.covariance(weight[:, None] * z * (target - z @ slope))
    wald = float(slope.T @ torch.linalg.pinv(noise, hermitian=True) @ slope)
    robust = wald / max(instruments, treatments) if explained[weakest] < 1 - 1e-9 else math.inf
    effective = float(slope.square().sum() / noise.trace()) * freedom / rows.units()
    return Strength(float(f[weakest]), robust, treatments, int((f >= WEAK_F).sum()), effective)


def instrument_strength(rows: Batch, *, linear: bool, intercept: bool = True) -> Strength:
    """Measure the linear first stage; if that falls short and `linear` is off, a curved one."""
    units, weight = Units.of(rows, standardize=True), rows.shares()
    t, u = units.treatments(rows), units.instruments(rows)
    z, x, columns = u[:, : units.z_width], u[:, units.z_width :], units.z_width
    if is_high_dimensional(rows, units):
        t = t @ torch.linalg.svd(spread(t, 512), full_matrices=False)[2][:4].T
        columns = 1
    if linear and not intercept:
        u = u + units.u_mean / units.u_scale
        return _canonical_f(flat(rows.t).double(), u[:, :columns], u[:, columns:], rows, columns)
    found = _canonical_f(t, z, with_constant(x), rows, columns)
    if linear or (min(found.f, found.robust_f) >= WEAK_F and found.identified == found.treatments):
        return found

    def features(v: Tensor, rank: int) -> Tensor:
        mapping = kernel_map(spread(v, 2048), bandwidth, tolerance=1e-8, max_rank=rank)
        return torch.cat([mapping(block) for block in v.split(8192)])

    bandwidth, partialled = median_bandwidth(spread(u, 1024)), with_constant(x)
    if x.shape[1]:
        partialled = torch.cat([partialled, features(x, min(128, len(x) // 8 + 1))], 1)
    phi = partial_out(features(u, 96), partialled, weight)
    phi = phi @ principal_axes(phi, weight, 1e-10)[1][:, :_NONLINEAR_FEATURES]
    candidates = [phi, soft_steps(z, 3)] if columns <= _NONLINEAR_FEATURES else [phi]
    tried = (_canonical_f(t, terms, partialled, rows, columns) for terms in candidates)
    curved = max(tried, key=lambda strength: strength.f)
    best = curved if min(found.f, found.robust_f) < WEAK_F and curved.f > found.f else found
    identified = max(found.identified, curved.identified)
    return replace(
        best, treatments=found.treatments, identified=identified, is_linear=best is found
    )
