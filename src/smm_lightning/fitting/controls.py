"""Building the two kinds of control that are taken out of the moment."""

from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.batch import Batch, flat
from smm_lightning.fitting.engine import Study
from smm_lightning.fitting.plan import (
    MAX_INSTRUMENTS,
    MAX_TREATMENTS,
    ControlVariate,
    CovariateSpace,
    Units,
)
from smm_lightning.fitting.problem import parameter_jacobian
from smm_lightning.functional.kernels import kernel_map, median_bandwidth, spread
from smm_lightning.functional.linalg import (
    cross,
    inverse_root,
    partial_out,
    principal_axes,
    regress,
    with_constant,
)
from smm_lightning.functional.reduced_form import ReducedForm, fit_reduced_form, neighbour_score
from smm_lightning.networks import Caller
from smm_lightning.probing import shaken_copy

MIN_ROWS = 200
MAX_NEIGHBOUR_SCORE = 2.5
REFINING_ROWS = 2**21


def control_variate(rows: Batch, units: Units) -> ControlVariate | None:
    """Return the reduced form's residual, if it can be trusted to have conditional mean zero.

    Structure that the reduced form misses would bias the fit. So it is used in few dimensions
    only, where a test on neighbouring rows can find such structure, and only if that finds none.
    """
    t, u, weight = units.treatments(rows), units.instruments(rows), rows.shares()
    if t.shape[1] > MAX_TREATMENTS or u.shape[1] > MAX_INSTRUMENTS or len(rows) < MIN_ROWS:
        return None
    variate = ControlVariate(fit_reduced_form(u, t, weight), t.new_empty(0))
    residual = variate.columns(t, u)
    # With more directions than instruments, f could trade slopes against β, and grow steep.
    if len(principal_axes(residual, weight, 1e-6)[0]) > units.z_width:
        return None
    varying = _spread(u, residual, weight)
    for spread_form in [varying, None] if varying else [None]:
        variate.spread = spread_form
        columns = variate.columns(t, u)
        values, axes = principal_axes(columns, weight, 1e-6)
        variate.whitening = axes / values.sqrt()
        if len(values) and neighbour_score(u, columns @ variate.whitening) <= MAX_NEIGHBOUR_SCORE:
            return variate
    return None


def _spread(u: Tensor, residual: Tensor, weight: Tensor) -> ReducedForm | None:
    """Return E[|v| | z, x] relative to its mean, if it clearly varies."""
    size = residual.abs() / (weight @ residual.abs()).clamp_min(1e-12)
    form = fit_reduced_form(u, size, weight)
    variation = (weight @ (form(u) - weight @ size).square()).max()
    return form if variation > max(0.02, 30 / len(u)) else None


def refine(variate: ControlVariate, study: Study, units: Units) -> None:
    """Correct a reduced form from the sample on many more rows, so that its error shrinks too."""
    form, u = variate.reduced_form, units.instruments(study.train.rows)
    if form.curve:
        landmarks, bandwidth = form.curve.landmarks, form.curve.bandwidth
        features = kernel_map(landmarks, bandwidth, tolerance=0, max_rank=len(landmarks))
        start = torch.linalg.lstsq(features(landmarks), form.curve(landmarks)).solution
    else:
        features = kernel_map(spread(u, 4096), median_bandwidth(u), tolerance=1e-6, max_rank=64)
        start = u.new_zeros(len(features.mix), form.trend.shape[1])
    linear, width = len(form.trend), len(form.trend) + len(start)
    sums = u.new_zeros(width, width + start.shape[1])
    for batch in study.stream.up_to(REFINING_ROWS):
        u = units.instruments(batch)
        design = torch.cat([with_constant(u), features(u)], 1)
        both = torch.cat([design, units.treatments(batch) - form(u)], 1)
        sums += cross(design, both, batch.weights().double() / units.mean_weight)
    if not study.ranks.sum(sums).isfinite().all():
        raise ValueError("The training data has NaN or infinite values. Repair or drop those rows.")
    step = torch.linalg.solve(sums[:, :width] + torch.eye(width).to(u), sums[:, width:])
    features.mix = features.mix @ (start + step[linear:])
    form.trend, form.curve = form.trend + step[:linear], features


def _own_terms(caller: Caller, rows: Batch, x: Tensor, parametric: bool) -> Tensor | None:
    """Return columns that span the model's functions of x, or None if it is flexible in x."""
    middle = rows.t.double().median(0).values
    rows = replace(rows, t=middle.expand(rows.t.shape))

    def predict(rows: Batch, caller: Caller = caller) -> Tensor:
        return flat(caller(rows.t, rows.x))

    if parametric:
        return parameter_jacobian(caller, predict, rows).flatten(1)
    with torch.no_grad():
        output, weight = predict(rows).double(), rows.shares()
        bend = partial_out(output, with_constant(x), weight).norm()
        if bend > 1e-4 * (output - weight @ output).norm() + 1e-12 * output.norm():
            return None
        copies = [predict(rows, shaken_copy(caller)) for _ in range(x.shape[1] + 2)]
    return torch.cat(copies, 1).double()


def covariate_space(
    caller: Caller, rows: Batch, units: Units, *, parametric: bool, bandwidth: float | None
) -> CovariateSpace | None:
    """Split the functions of x into those that the model can express and the rest.

    The rest must not serve as instruments: the model cannot meet their moments by its x terms,
    and would bend its treatment terms to do so.
    """
    u, weight = units.instruments(rows), rows.shares()
    x, few = u[:, units.z_width :], spread(torch.arange(len(rows), device=u.device), 8192)
    terms = _own_terms(caller, rows[few], x[few], parametric)
    if terms is None:
        return None
    bandwidth, rank = bandwidth or median_bandwidth(u), min(256, len(rows) // 32 + 8)
    curve = kernel_map(spread(x, 4096), bandwidth, tolerance=1e-7, max_rank=rank)
    space = CovariateSpace(units.z_width, curve, x, x)
    dictionary, linear = space.dictionary(u), x.shape[1] + 1
    terms, shares = with_constant(terms), rows[few].shares()
    # Linear terms are written exactly, and only what is left of them by the kernel's features.
    coefficients = dictionary.new_zeros(dictionary.shape[1], terms.shape[1])
    coefficients[:linear] = regress(terms, dictionary[few, :linear], shares)
    left = terms - dictionary[few] @ coefficients
    curved = left.norm(dim=0) > 1e-5 * terms.norm(dim=0)
    coefficients[:, curved] += regress(left[:, curved], dictionary[few], shares)
    own = dictionary @ coefficients
    space.own = coefficients @ inverse_root(cross(own, own, weight))
    own = dictionary @ space.own
    rest = torch.eye(len(coefficients)).to(x) - space.own @ cross(own, dictionary, weight)
    values, axes = principal_axes(dictionary @ rest, weight, 1e-8)
    space.other = rest @ axes / values.sqrt()
    return space
