"""Building the two kinds of control that are taken out of the moment."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.errors import FitWarning
from smm_lightning.maths.kernels import kernel_map, median_bandwidth, spread
from smm_lightning.maths.linalg import (
    cross,
    flat,
    inverse_root,
    partial_out,
    principal_axes,
    regress,
    with_constant,
)
from smm_lightning.maths.reduced_form import ReducedForm, fit_reduced_form, neighbour_score
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.moment import ModelMoment, parameter_jacobian
from smm_lightning.preparation.plan import (
    MAX_INSTRUMENTS,
    MAX_TREATMENTS,
    ControlVariate,
    CovariateSpace,
    Plan,
    Units,
)
from smm_lightning.preparation.strength import coarseness, instrument_strength
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.probing import precise_copy, shaken_copy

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
        columns = replace(variate, spread=spread_form).columns(t, u)
        values, axes = principal_axes(columns, weight, 1e-6)
        variate = ControlVariate(variate.reduced_form, axes / values.sqrt(), spread_form)
        if len(values) and neighbour_score(u, columns @ variate.whitening) <= MAX_NEIGHBOUR_SCORE:
            return variate
    return None


def _spread(u: Tensor, residual: Tensor, weight: Tensor) -> ReducedForm | None:
    """Return E[|v| | z, x] relative to its mean, if it clearly varies."""
    size = residual.abs() / (weight @ residual.abs()).clamp_min(1e-12)
    form = fit_reduced_form(u, size, weight)
    variation = (weight @ (form(u) - weight @ size).square()).max()
    return form if variation > max(0.02, 30 / len(u)) else None


def refine(variate: ControlVariate, data: FitData, units: Units) -> None:
    """Correct a reduced form from the sample on many more rows, so that its error shrinks too."""
    form, u = variate.reduced_form, units.instruments(data.train.rows)
    if form.curve:
        landmarks, bandwidth = form.curve.landmarks, form.curve.bandwidth
        features = kernel_map(landmarks, bandwidth, tolerance=0, max_rank=len(landmarks))
        start = torch.linalg.lstsq(features(landmarks), form.curve(landmarks)).solution
    else:
        features = kernel_map(spread(u, 4096), median_bandwidth(u), tolerance=1e-6, max_rank=64)
        start = u.new_zeros(len(features.mix), form.trend.shape[1])
    linear, width = len(form.trend), len(form.trend) + len(start)
    sums = u.new_zeros(width, width + start.shape[1])
    for batch in data.stream.up_to(REFINING_ROWS):
        u = units.instruments(batch)
        design = torch.cat([with_constant(u), features(u)], 1)
        both = torch.cat([design, units.treatments(batch) - form(u)], 1)
        sums += cross(design, both, batch.weights().double() / units.mean_weight)
    if not data.ranks.sum(sums).isfinite().all():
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
    caller: Caller, rows: Batch, plan: Plan, bandwidth: float | None
) -> CovariateSpace | None:
    """Split the functions of x into those that the model can express and the rest.

    The rest must not serve as instruments: the model cannot meet their moments by its x terms,
    and would bend its treatment terms to do so.
    """
    units = plan.units
    u, weight = units.instruments(rows), rows.shares()
    x, few = u[:, units.z_width :], spread(torch.arange(len(rows), device=u.device), 8192)
    terms = _own_terms(caller, rows[few], x[few], plan.parametric)
    if terms is None:
        return None
    bandwidth, rank = bandwidth or median_bandwidth(u), min(256, len(rows) // 32 + 8)
    curve = kernel_map(spread(x, 4096), bandwidth, tolerance=1e-7, max_rank=rank)
    dictionary, linear = torch.cat([with_constant(x), curve(x)], 1), x.shape[1] + 1
    terms, shares = with_constant(terms), rows[few].shares()
    # Linear terms are written exactly, and only what is left of them by the kernel's features.
    coefficients = dictionary.new_zeros(dictionary.shape[1], terms.shape[1])
    coefficients[:linear] = regress(terms, dictionary[few, :linear], shares)
    left = terms - dictionary[few] @ coefficients
    curved = left.norm(dim=0) > 1e-5 * terms.norm(dim=0)
    coefficients[:, curved] += regress(left[:, curved], dictionary[few], shares)
    own = dictionary @ coefficients
    axes = coefficients @ inverse_root(cross(own, own, weight))
    own = dictionary @ axes
    rest = torch.eye(len(coefficients)).to(x) - axes @ cross(own, dictionary, weight)
    values, others = principal_axes(dictionary @ rest, weight, 1e-8)
    return CovariateSpace(units.z_width, curve, axes, rest @ others / values.sqrt())


def plan_controls(
    moment: ModelMoment, data: FitData, *, linear: bool, bandwidth: float | None = None
) -> ModelMoment:
    """Warn of a weak instrument, and add the controls that apply.

    `linear` says that the adversary has a few fixed features; `bandwidth` is the user's, if any.
    """
    plan, settings, sample = moment.plan, moment.settings, data.train
    rows, cache = sample.rows, data.cache
    if not settings.estimator.instrumented:
        return moment
    weakness = instrument_strength(rows, linear=False).weakness()
    for doubt in (sample.complete and weakness, not plan.parametric and coarseness(rows)):
        if doubt and data.ranks.rank == 0:
            warnings.warn(doubt, FitWarning, stacklevel=2)
    if linear:
        return moment
    if rows.x is not None and not settings.covariates_as_instruments:
        copy = precise_copy(moment.caller, rows.t, rows.x)
        if space := covariate_space(copy, rows, plan, bandwidth):
            return moment.planned(covariates=space)
    if weakness or plan.parametric or not (settings.control_variate and settings.refined):
        return moment
    if "control_variate" not in cache:
        cache["control_variate"] = found = control_variate(rows, plan.units)
        if found and not sample.complete:
            refine(found, data, plan.units)
    return moment.planned(control_variate=cache["control_variate"])
