"""Second-order help for parametric models: a starting point, and well-scaled coordinates."""

import copy
import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import EXACT, inverse_root, lifting, orthonormal, partial_out
from smm_lightning.maths.profiles import jackknife_share
from smm_lightning.maths.vectors import assign, flatten, unflatten
from smm_lightning.moments import ScaledMoment
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.solvers.settings import Settings
from smm_lightning.wrapping.networks import trainable

RESTARTS = 4


def _project(values: Tensor, phi: Tensor | None, weight: Tensor) -> Tensor:
    """Return the moments of ψ or ∂ψ/∂θ, or without φ the weighted rows, as stacked rows."""
    columns = values.flatten(1)
    rows = weight.sqrt()[:, None] * columns if phi is None else phi.T @ (weight[:, None] * columns)
    return rows.reshape(-1, *values.shape[2:])


def _descend(problem: Problem, phi: Tensor | None, own: Tensor | None = None) -> None:
    """Minimise ½‖mean[φψ]‖² − Σ own·ψ, or least squares without φ, by Levenberg–Marquardt."""
    moment, rows = problem.moment, problem.data.train.rows
    parameters, weight = trainable(moment.caller.network), rows.shares()

    def evaluate() -> tuple[Tensor, float]:
        psi = moment.evaluate(rows)
        moments = _project(psi, phi, weight)
        return moments, float(
            moments.square().sum() / 2 - (0 if own is None else (own * psi).sum())
        )

    (moments, loss), damping = evaluate(), 1e-9
    unit = problem.design.units.y_scale.mean() / moment.scale.mean()
    least_move = max(1e-4, moment.caller.resolution) * unit
    for _ in range(50):
        jacobian, start = moment.jacobian(rows), flatten(parameters)
        slopes = _project(jacobian, phi, weight)
        gradient = slopes.T @ moments
        if own is not None:
            gradient -= own.flatten() @ jacobian.flatten(0, 1)
        # Damping in the metric of the predictions makes the path free of the parameters' units.
        size = _project(jacobian, None, weight)
        root = inverse_root(size.T @ size)
        values, vectors = torch.linalg.eigh(root.T @ slopes.T @ slopes @ root)
        root = root @ vectors
        lengths = size.square().sum(0)[:, None]
        curvature, shape = values.diag(), root.T @ (lengths * root)
        while damping < 1e6:
            move = torch.linalg.solve(curvature + damping * shape, -gradient @ root)
            assign(
                parameters,
                unflatten((start + moment.traits.to_parameters(root @ move)).to(start), parameters),
            )
            trial, trial_loss = evaluate()
            if trial_loss <= loss or move.norm() < least_move:
                break
            damping = max(10 * damping, 1e-6)
        if not trial_loss <= loss:
            assign(parameters, unflatten(start, parameters))
            return
        moments, loss, damping = trial, trial_loss, max(damping / 30, 1e-12)
        if move.norm() < least_move:
            return


def _least_squares(problem: Problem) -> None:
    """Fit by least squares. A nonlinear model also tries other starts, to escape a bad basin."""
    moment, rows = problem.moment, problem.data.train.rows
    if moment.traits.linear:
        return _descend(problem, None)
    parameters, weight, few = trainable(moment.caller.network), rows.shares(), rows[:8]
    start, slopes = flatten(parameters), moment.jacobian(few)
    best, lowest = start, math.inf
    for attempt in range(RESTARTS + 1):
        jitter = torch.randn(len(start), dtype=torch.float32).to(start) * start.abs().clamp_min(1)
        assign(parameters, unflatten(start + jitter * (attempt > 0), parameters))
        if moment.evaluate(rows).isfinite().all():
            with suppress(torch.linalg.LinAlgError):
                _descend(problem, None)
            loss = float(weight @ moment.evaluate(rows).square().sum(1))
            # The user's own start wins a tie.
            if loss < 0.99 * lowest:
                best, lowest = flatten(parameters), loss
        if not attempt and torch.allclose(slopes, moment.jacobian(few)):
            break
    assign(parameters, unflatten(best, parameters))


def _warm_start(problem: Problem, phi: Tensor | None, exempt: int | None) -> float:
    """Move a parametric model to the least moment violation, and return the jackknife's share.

    φ are whitened features, or None for least squares. The first `exempt` of them are exempt from
    the jackknife; with None there is no jackknife.
    """
    moment, rows = problem.moment, problem.data.train.rows
    weight, scaled = rows.shares(), isinstance(moment.moment_fn, ScaledMoment)
    if scaled or moment.moment_fn is None:
        plain = copy.copy(moment)
        plain.moment_fn = None
        _least_squares(replace(problem, moment=plain))
        if phi is not None:
            _descend(replace(problem, moment=plain), phi)
    else:
        _descend(problem, phi)
    for _ in range(4 if scaled else 0):
        moment.rescale_moment(rows)
        _descend(problem, phi)
    if phi is None or exempt is None:
        return 1.0
    identity = torch.eye(phi.shape[1] * len(moment.scale)).to(phi)
    share = jackknife_share(
        phi, moment.jacobian(rows), weight, rows.unit_shares(), identity, exempt
    )
    leverage = share * weight * rows.unit_shares() * phi[:, exempt:].square().sum(1)
    partialled = problem.design.convert(rows).partialled
    for _ in range(2):
        psi = partial_out(moment.evaluate(rows), partialled, weight)
        _descend(problem, phi, leverage[:, None] * psi)
    return share


def _precision(problem: Problem, phi: Tensor | None) -> Tensor:
    """Return roughly the estimate's inverse covariance, to measure changes in standard errors."""
    moment, rows = problem.moment, problem.data.train.rows
    weight = rows.shares()
    slopes = _project(moment.jacobian(rows), phi, weight)
    noise = (weight @ moment.evaluate(rows).square()).mean().clamp_min(1e-8)
    return slopes.T @ slopes * min(problem.design.rows, 100_000) / noise


def plan_axes(problem: Problem) -> Problem:
    """Find coordinates for θ in which no column's offset costs precision, and its intercept."""
    moment, rows = problem.moment, problem.data.train.rows
    jacobian, weight = moment.jacobian(rows), rows.shares()
    given = [
        v for v in tree_leaves([getattr(v, "groups", v) for v in (rows.t, rows.x)]) if v is not None
    ]
    coarse = moment.caller.dtype != torch.float64 or any(v.dtype == torch.float32 for v in given)
    problem = problem.with_traits(
        axes=lifting(_project(jacobian, None, weight), 1e-7 if coarse else 1e-13)
    )
    if not moment.traits.linear:
        return problem
    left = partial_out(
        torch.ones_like(weight)[:, None], problem.moment.jacobian(rows)[:, 0], weight
    )
    return problem.with_design(intercept=bool(weight @ left.square() < 1e-8))


def plan_parametric(problem: Problem, settings: Settings, features: Tensor | None) -> Problem:
    """Give a parametric model its starting point, and a yardstick for changes.

    `features` are the training sample's, if the adversary is limited to a few.
    """
    data, rows = problem.data, problem.data.train.rows
    phi = exempt = None
    if features is not None:
        phi = orthonormal(features, rows.shares(), tolerance=EXACT)
    elif settings.estimator.instrumented:
        basis, ridge = problem.scoring_basis()
        phi = basis.whitened(problem.design.units.instruments(rows), ridge)
        exempt = basis.own if settings.refined else None
    share = _warm_start(problem, phi, exempt) if settings.warm_start else 1.0
    precision = _precision(problem, phi)
    for parameter in trainable(problem.moment.caller.network):
        data.ranks.first(parameter.data)
    return problem.with_traits(jackknife_share=share, precision=precision)


def unit_coordinates(moment: Moment, rows: Batch) -> Tensor:
    """Return P such that a unit step along any column changes ψ by about one.

    The columns are the axes of the estimate's uncertainty, and the most uncertain are stretched,
    since a weak instrument pulls along them only faintly.
    """
    size = _project(moment.jacobian(rows), None, rows.shares())
    metric = size.T @ size
    # A nonlinear model may be flat here and steep nearby, so no direction gets a huge step.
    lengths = metric.diagonal()
    root = inverse_root(metric + (1e-4 * lengths + (lengths == 0)).diag())
    assert moment.traits.precision is not None
    values, vectors = torch.linalg.eigh(root.T @ moment.traits.precision @ root)
    return (
        moment.traits.to_parameters(root @ vectors)
        / (values / values[-1].clamp_min(1e-300)).clamp_min(0.04).sqrt()
    )
