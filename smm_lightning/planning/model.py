"""Examining the data and the model before a fit, and starting the plan."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.parts import as_numbers
from smm_lightning.data.units import Units
from smm_lightning.data.values import constant_error
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import flat, mean_and_scale, weighted_median
from smm_lightning.moments import ScaledMoment
from smm_lightning.nuisance.dimension import is_high_dimensional
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import ModelTraits, Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import Settings
from smm_lightning.planning.inputs import (
    has_slope,
    is_discrete,
    needs_regularising,
    plan_inputs,
    roles_to_represent,
)
from smm_lightning.planning.limits import refuse_too_wide
from smm_lightning.start.parametric import plan_axes
from smm_lightning.wrapping.calibration import batch_norms, calibrate
from smm_lightning.wrapping.calling import LINKS, Caller, MomentFn, apply_moment
from smm_lightning.wrapping.jacobian import chunk_size
from smm_lightning.wrapping.networks import MasterWeights, evaluating, trainable
from smm_lightning.wrapping.probing import (
    PROBE_ROWS,
    choose_laplacian,
    copy_of,
    couples_rows,
    find_forms,
    is_linear,
    is_parametric,
    is_small,
    is_stochastic,
    precise_copy,
    second_derivative_fault,
)


def probe_rows(caller: Caller, rows: Batch) -> Batch:
    """Return a few rows that the network takes in one call."""
    return rows.some(min(PROBE_ROWS, caller.max_rows or PROBE_ROWS))


def calibration_rows(caller: Caller, rows: Batch) -> Batch:
    """Return rows to take statistics from, in whole calls: BatchNorm cannot take a single row."""
    count = min(len(rows), max(chunk_size(caller, rows), 512))
    return rows.some(count - count % min(caller.max_rows or 1, count))


def check_rows_are_independent(
    caller: Caller, first: Tensor, x: Any, role: str, laplacian: str
) -> None:
    """Refuse a network whose output for one row depends on the other rows."""
    copy = copy_of(caller)
    if laplacian in ("exact", "hutchinson") and batch_norms(copy.network):
        raise ValueError(
            f'laplacian="{laplacian}" cannot be right for a {role} with BatchNorm in training '
            'mode, which couples the rows of a batch. Use laplacian="auto" or "antithetic", which '
            "fix its statistics, or put those layers in eval mode."
        )
    for norm in batch_norms(copy.network):
        norm.eval()
    if couples_rows(copy, first, x):
        raise ValueError(
            f"The {role}'s output for one row depends on the other rows of the batch, so it is not "
            "a function of that row. Look for batch statistics (BatchNorm needs "
            "track_running_stats=True) or attention or recurrence without batch_first=True."
        )


def _moment_scale(prediction: Tensor, rows: Batch, moment_fn: MomentFn | None) -> Tensor:
    """Return the spread of ψ for a model that predicts the mean."""
    weight, y = rows.shares(), rows.y.to(prediction.dtype)
    if isinstance(moment_fn, ScaledMoment):
        outcomes = flat(y).double()
        moment_fn.rescale(outcomes - weighted_median(outcomes, weight), weight)
    initial = apply_moment(prediction, y, moment_fn)
    if prediction.numel() == y.numel():
        mean = (weight @ flat(y).double()).to(y).expand(len(y), -1)
        centred = apply_moment(mean.reshape(prediction.shape), y, moment_fn)
        initial = centred if centred.isfinite().all() else initial
    return mean_and_scale(initial, weight)[1]


def _on_link_scale(rows: Batch, link: str) -> Tensor:
    """Return outputs that a network may take its units from, and refuse outcomes out of range."""
    if LINKS[link] is None:
        return rows.y
    if rows.y.min() < 0 or (link == "logit" and rows.y.max() > 1):
        allowed = "between 0 and 1" if link == "logit" else "of zero or more"
        raise ValueError(f'link="{link}" needs outcomes {allowed}. Recode y, or leave link out.')
    level = LINKS[link][0](rows.shares() @ flat(rows.y).double()).nan_to_num(0, 10, -10)
    return level.expand(len(rows), -1)


def _check_transport(moment: Moment, rows: Batch, attacked: bool) -> None:
    fn, inputs, steps = moment.experiment(rows)
    if steps[0] is None and not attacked:
        return
    if moment.traits.discrete or not has_slope(lambda t: fn(t, *inputs[1:]), inputs[0]):
        message = (
            "The moment has no gradient in t: the model or moment_fn treats it as a label, or "
            "ignores it. To transport y instead, pass gamma_t=float('inf') and gamma_y=1."
        )
        if attacked:
            message += " No attack can move such a t, so leave attack_strength out."
        raise ValueError(message)


def _choose_laplacian(
    moment: Moment, copy: Caller, rows: Batch, settings: Settings, design: Design
) -> str:
    mode, period = settings.laplacian, settings.transport_period(design, moment.traits)
    if mode == "auto" and moment.traits.discrete and moment.moment_fn is None:
        # Only y is transported, and ψ is linear in it.
        return "none"
    few = probe_rows(moment.caller, rows)

    def choose(mode: str) -> str:
        return choose_laplacian(mode, copy, lambda c: moment.calling(c).experiment(few), "model")

    wide = mode == "auto" and moment.transport.is_wide and not design.high_dimensional
    chosen = "quadrature" if wide else choose(mode)
    widest = moment.with_traits(laplacian=chosen).stretched(period)
    if chosen in ("antithetic", "quadrature") and not widest.evaluate(rows).isfinite().all():
        if mode == "auto":
            return choose("hutchinson")
        raise ValueError(
            'laplacian="antithetic" steps outside the domain of the model or moment_fn. Use '
            '"auto" or "hutchinson", or a smaller epsilon.'
        )
    return chosen


def plan_model(
    caller: Caller,
    moment_fn: MomentFn | None,
    settings: Settings,
    data: FitData,
    *,
    thaws: bool,
    represents: bool,
    master: bool,
) -> Problem:
    """Measure the data's units, and find out by running the model how it must be trained.

    `thaws` says that frozen layers may join in later, and `master` allows `MasterWeights`.
    `represents` allows reading inputs through the model.
    """
    model, rows = caller.network, data.train.rows
    for role, values in (("instrument z", rows.z), ("treatment t", as_numbers(rows.t))):
        if (values == values[:1]).all():
            raise constant_error(role)
    many = calibration_rows(caller, rows)
    caller.forms = find_forms(caller, many.t, many.x, "model")
    if is_small(caller, rows.t, rows.x):
        caller.autocast = None
    else:
        caller.max_rows = data.rows_per_call
    few, many = probe_rows(caller, rows), calibration_rows(caller, rows)
    if not trainable(model):
        raise ValueError("The model has no trainable parameters.")
    # Lazy layers exist by now. The ranks must examine the same weights.
    for tensor in (*model.parameters(), *model.buffers()):
        data.ranks.first(tensor.data)
    calibrate(
        model, lambda: caller(many.t, many.x), many.shares(), _on_link_scale(many, settings.link)
    )
    check_rows_are_independent(caller, few.t, few.x, "model", settings.laplacian)

    copy = precise_copy(caller, few.t, few.x)
    parametric, discrete = not thaws and is_parametric(copy, few.t, few.x), is_discrete(copy, few)
    parametric = parametric and not needs_regularising(caller, rows, discrete=discrete)
    parametric, discrete = data.ranks.first_object((parametric, discrete))
    count = sum(p.numel() for p in trainable(model)) if parametric else None
    refuse_too_wide(data, count, absorbs=moment_fn is None and settings.link == "identity")
    if parametric and caller.max_rows and len(rows) > SPREAD_ROWS:
        # Its start takes many passes over the sample.
        data.train = replace(data.train, rows=rows.subpanel(SPREAD_ROWS), complete=False)
    roles = roles_to_represent(caller, data.train, discrete=discrete, parametric=parametric)
    representations = plan_inputs(caller, data, roles if represents else [], thaws=thaws)
    precise = master and parametric and caller.dtype != copy.dtype == torch.float64
    if precise:
        caller = replace(caller, network=MasterWeights(model).network, dtype=torch.float64)
    rows = data.train.rows if representations else rows
    units = replace(Units.of(rows, standardize=settings.standardize), exact=parametric)
    total = round(data.train.total * rows.units() / len(rows))
    design = Design(units, total, data.ranks.first_object(is_high_dimensional(rows, units)))
    design = replace(design, levels_of_t=data.levels_of_t, levels_of_y=data.levels_of_y)
    traits = ModelTraits(
        units.y_scale,
        caller.forms,
        max_rows=caller.max_rows,
        discrete=discrete,
        representations=representations,
    )
    caller.backbone = traits.backbone
    moment = settings.moment(caller, moment_fn, traits, units)
    examined = rows.some(SPREAD_ROWS) if caller.max_rows else rows
    prediction = moment.predict(examined)
    if not prediction.isfinite().all():
        raise ValueError(
            "The model returns NaN or infinity before training, for "
            f"{int((~flat(prediction).isfinite()).any(1).sum())} rows. Check its initial weights, "
            "and that t and x are in its domain."
        )
    scale = _moment_scale(prediction, examined, moment_fn)
    moment = moment.with_traits(
        moment_scale=scale if settings.standardize else torch.ones_like(scale)
    )
    with evaluating(caller.network):
        _check_transport(moment, few, bool(settings.attack_strength))
    in_t = settings.estimator.continuous and not discrete
    if in_t and (fault := second_derivative_fault(copy, few.t, few.x)):
        raise ValueError(
            f'objective="{settings.objective}" needs second derivatives: {fault}. Use "smm".'
        )
    linear = parametric and moment_fn is None and is_linear(copy, few.t, few.x)
    moment = moment.with_traits(
        linear=linear,
        stochastic=is_stochastic(caller, few.t, few.x),
        parametric=parametric,
        precise=precise,
        laplacian=_choose_laplacian(moment, copy, examined, settings, design),
    )
    problem = Problem(moment, design, data)
    return (plan_axes(problem) if parametric else problem).agreed()
