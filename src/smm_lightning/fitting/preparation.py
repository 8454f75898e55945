"""Examining the data and the networks before a fit, and writing the plan."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor, nn

from smm_lightning.batch import Batch, flat
from smm_lightning.checks import constant_error
from smm_lightning.data.stream import Sample
from smm_lightning.distributed import Ranks
from smm_lightning.errors import FitWarning
from smm_lightning.fitting import controls
from smm_lightning.fitting.calibration import batch_norms, calibrate
from smm_lightning.fitting.engine import Study
from smm_lightning.fitting.plan import Plan, Units
from smm_lightning.fitting.problem import Problem
from smm_lightning.fitting.settings import Settings
from smm_lightning.fitting.strength import coarseness, instrument_strength
from smm_lightning.functional.kernels import spread
from smm_lightning.functional.linalg import mean_and_scale, weighted_median
from smm_lightning.moments import ScaledMoment
from smm_lightning.networks import Caller, MomentFn, clone, evaluating, moment, trainable
from smm_lightning.probing import (
    PROBE_ROWS,
    choose_laplacian,
    couples_rows,
    find_forms,
    is_parametric,
    is_stochastic,
    precise_copy,
    second_derivative_fault,
)


def some(rows: Batch, count: int) -> Batch:
    """Return at most `count` rows from all over the sample."""
    return rows[spread(torch.arange(len(rows), device=rows.t.device), count)]


def check_rows_are_independent(
    caller: Caller, first: Tensor, x: Tensor | None, role: str, laplacian: str
) -> None:
    """Refuse a network whose output for one row depends on the other rows."""
    copy = replace(caller, network=clone(caller.network))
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
    initial = moment(prediction, y, moment_fn)
    if prediction.numel() == y.numel():
        mean = (weight @ flat(y).double()).to(y).expand(len(y), -1)
        centred = moment(mean.reshape(prediction.shape), y, moment_fn)
        initial = centred if centred.isfinite().all() else initial
    return mean_and_scale(initial, weight)[1]


def _check_transport(problem: Problem, rows: Batch) -> None:
    fn, inputs, steps = problem.experiment(rows)
    if steps[0] is None:
        return
    t = inputs[0].detach().requires_grad_()
    psi = fn(t, *inputs[1:])
    if not psi.requires_grad or torch.autograd.grad(psi.sum(), t, allow_unused=True)[0] is None:
        raise ValueError(
            "The moment has no gradient in t: the model or moment_fn treats it as a label, or "
            "ignores it. To transport y instead, pass gamma_t=float('inf') and gamma_y=1."
        )


def _choose_laplacian(problem: Problem, copy: Caller, rows: Batch) -> str:
    mode, few = problem.settings.laplacian, some(rows, PROBE_ROWS)

    def choose(mode: str) -> str:
        return choose_laplacian(mode, copy, lambda c: problem.calling(c).experiment(few), "model")

    problem.plan.laplacian = choose(mode)
    if problem.plan.laplacian == "antithetic" and not problem.evaluate(rows).isfinite().all():
        if mode == "auto":
            return choose("hutchinson")
        raise ValueError(
            'laplacian="antithetic" steps outside the domain of the model or moment_fn. Use '
            '"auto" or "hutchinson", or a smaller epsilon.'
        )
    return problem.plan.laplacian


def plan_model(
    model: nn.Module, moment_fn: MomentFn | None, settings: Settings, sample: Sample, ranks: Ranks
) -> Problem:
    """Measure the data's units, and find out by running the model how it must be trained."""
    rows = sample.rows
    for role, values in (("instrument z", rows.z), ("treatment t", rows.t)):
        if (values == values[:1]).all():
            raise constant_error(role)
    few, many = some(rows, PROBE_ROWS), some(rows, 4096 if rows.t[0].numel() <= 64 else 512)
    caller = Caller.of(model)
    caller.forms = find_forms(caller, many.t, many.x, "model")
    if not trainable(model):
        raise ValueError("The model has no trainable parameters.")
    # Lazy layers exist by now. The ranks must examine the same weights.
    for tensor in (*model.parameters(), *model.buffers()):
        tensor.data.copy_(ranks.first(tensor.data.contiguous()))
    calibrate(model, lambda: caller(many.t, many.x), many.shares(), many.y)
    check_rows_are_independent(caller, few.t, few.x, "model", settings.laplacian)

    units = Units.of(rows, standardize=settings.standardize)
    plan = Plan(units, units.y_scale, sample.total, caller.forms)
    prediction = Problem(caller, moment_fn, plan, settings).predict(rows)
    if not prediction.isfinite().all():
        raise ValueError(
            "The model returns NaN or infinity before training, for "
            f"{int((~flat(prediction).isfinite()).any(1).sum())} rows. Check its initial weights, "
            "and that t and x are in its domain."
        )
    scale = _moment_scale(prediction, rows, moment_fn)
    plan.moment_scale = scale if settings.standardize else torch.ones_like(scale)
    problem, copy = Problem(caller, moment_fn, plan, settings), precise_copy(caller, few.t, few.x)
    with evaluating(model):
        _check_transport(problem, few)
    plan.stochastic = is_stochastic(caller, few.t, few.x)
    plan.parametric = is_parametric(copy, few.t, few.x)
    plan.laplacian = _choose_laplacian(problem, copy, rows)
    if settings.objective == "smm_cue" and (fault := second_derivative_fault(copy, few.t, few.x)):
        raise ValueError(
            f'objective="smm_cue" needs second derivatives of the model: {fault}. Use "smm".'
        )
    return problem


def plan_controls(
    problem: Problem, study: Study, *, linear: bool, bandwidth: float | None = None
) -> None:
    """Warn of a weak instrument, and add to the plan the controls that apply.

    Args:
        problem: The model's problem, whose plan is changed.
        study: The data.
        linear: Whether the adversary is limited to a few fixed features.
        bandwidth: The kernel's width, if the user set one.
    """
    plan, settings, sample = problem.plan, problem.settings, study.train
    rows, cache = sample.rows, study.cache
    if settings.objective == "least_squares":
        return
    weakness = instrument_strength(rows, linear=False).weakness()
    doubts = [sample.complete and weakness, not plan.parametric and coarseness(rows)]
    for doubt in doubts if study.ranks.rank == 0 else ():
        if doubt:
            warnings.warn(doubt, FitWarning, stacklevel=2)
    if linear:
        return
    if rows.x is not None and not settings.covariates_as_instruments:
        copy = precise_copy(problem.caller, rows.t, rows.x)
        plan.covariates = controls.covariate_space(
            copy, rows, plan.units, parametric=plan.parametric, bandwidth=bandwidth
        )
    wanted = settings.control_variate and settings.refined and not plan.parametric
    if wanted and not weakness and plan.covariates is None:
        if "control_variate" not in cache:
            cache["control_variate"] = found = controls.control_variate(rows, plan.units)
            if found and not sample.complete:
                controls.refine(found, study, plan.units)
        plan.control_variate = cache["control_variate"]
