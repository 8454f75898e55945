"""Second-order help for parametric models: a starting point, and well-scaled coordinates."""

import copy
import math
from contextlib import suppress

import torch
from torch import Tensor

from smm_lightning.batch import Batch
from smm_lightning.fitting.engine import Study
from smm_lightning.fitting.problem import Problem
from smm_lightning.functional.linalg import inverse_root, orthonormal, partial_out
from smm_lightning.functional.profiles import jackknife_share
from smm_lightning.moments import ScaledMoment
from smm_lightning.networks import assign, flatten, trainable, unflatten

RESTARTS = 4


def _project(values: Tensor, phi: Tensor | None, weight: Tensor) -> Tensor:
    """Return the moments of ψ or ∂ψ/∂θ, or without φ the weighted rows, as stacked rows."""
    columns = values.flatten(1)
    rows = weight.sqrt()[:, None] * columns if phi is None else phi.T @ (weight[:, None] * columns)
    return rows.reshape(-1, *values.shape[2:])


def _descend(problem: Problem, rows: Batch, phi: Tensor | None, own: Tensor | None = None) -> None:
    """Minimise ½‖mean[φψ]‖² − Σ own·ψ, or least squares without φ, by Levenberg–Marquardt."""
    parameters, weight = trainable(problem.caller.network), rows.shares()

    def evaluate() -> tuple[Tensor, float]:
        psi = problem.evaluate(rows)
        moments = _project(psi, phi, weight)
        return moments, float(
            moments.square().sum() / 2 - (0 if own is None else (own * psi).sum())
        )

    (moments, loss), damping = evaluate(), 1e-9
    for _ in range(50):
        jacobian, start = problem.jacobian(rows), flatten(parameters)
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
            assign(parameters, unflatten((start + root @ move).to(start), parameters))
            trial, trial_loss = evaluate()
            if trial_loss <= loss:
                break
            damping = max(10 * damping, 1e-6)
        else:
            assign(parameters, unflatten(start, parameters))
            return
        moments, loss, damping = trial, trial_loss, max(damping / 30, 1e-12)
        if move.norm() < 1e-4 * problem.plan.units.y_scale.mean() / problem.scale.mean():
            return


def _least_squares(problem: Problem, rows: Batch) -> None:
    """Fit by least squares. A nonlinear model also tries other starts, to escape a bad basin."""
    parameters, weight, few = trainable(problem.caller.network), rows.shares(), rows[:8]
    start, slopes = flatten(parameters), problem.jacobian(few)
    best, lowest = start, math.inf
    for attempt in range(RESTARTS + 1):
        jitter = torch.randn(len(start), dtype=torch.float32).to(start) * start.abs().clamp_min(1)
        assign(parameters, unflatten(start + jitter * (attempt > 0), parameters))
        if problem.evaluate(rows).isfinite().all():
            with suppress(torch.linalg.LinAlgError):
                _descend(problem, rows, None)
            loss = float(weight @ problem.evaluate(rows).square().sum(1))
            # The user's own start wins a tie.
            if loss < 0.99 * lowest:
                best, lowest = flatten(parameters), loss
        if not attempt and torch.allclose(slopes, problem.jacobian(few)):
            break
    assign(parameters, unflatten(best, parameters))


def _warm_start(problem: Problem, rows: Batch, phi: Tensor | None, exempt: int | None) -> None:
    """Move a parametric model to the minimum of the whitened moment violation.

    Args:
        problem: The model, which is changed in place.
        rows: The training sample.
        phi: Whitened features of its instruments, or None for least squares.
        exempt: How many leading features are exempt from the jackknife; None for no jackknife.
    """
    weight, scaled = rows.shares(), isinstance(problem.moment_fn, ScaledMoment)
    if scaled or problem.moment_fn is None:
        plain = copy.copy(problem)
        plain.moment_fn = None
        _least_squares(plain, rows)
        if phi is not None:
            _descend(plain, rows, phi)
    else:
        _descend(problem, rows, phi)
    for _ in range(4 if scaled else 0):
        problem.rescale_moment(rows)
        _descend(problem, rows, phi)
    if phi is None or exempt is None:
        return
    identity = torch.eye(phi.shape[1] * len(problem.scale)).to(phi)
    share = jackknife_share(phi, problem.jacobian(rows), weight, identity, exempt)
    problem.plan.jackknife_share = share
    leverage = share * weight.square() * phi[:, exempt:].square().sum(1)
    controls = problem.plan.controls(rows, problem.plan.units.instruments(rows))
    for _ in range(2):
        psi = partial_out(problem.evaluate(rows), controls, weight)
        _descend(problem, rows, phi, leverage[:, None] * psi)


def _precision(problem: Problem, rows: Batch, phi: Tensor | None) -> Tensor:
    """Return roughly the estimate's inverse covariance, to measure changes in standard errors."""
    weight = rows.shares()
    slopes = _project(problem.jacobian(rows), phi, weight)
    noise = (weight @ problem.evaluate(rows).square()).mean().clamp_min(1e-8)
    return slopes.T @ slopes * min(problem.plan.rows, 100_000) / noise


def prepare(problem: Problem, study: Study, features: Tensor | None = None) -> None:
    """Give a parametric model its starting point, and its plan a yardstick for changes.

    Args:
        problem: The model, which is changed in place.
        study: The data.
        features: The training sample's features, if the adversary is limited to a few.
    """
    rows, settings = study.train.rows, problem.settings
    phi = exempt = None
    if features is not None:
        phi = orthonormal(features, rows.shares())
    elif settings.objective != "least_squares":
        basis, ridge = study.scoring_basis(problem)
        phi = basis.whitened(problem.plan.units.instruments(rows), ridge)
        exempt = basis.own if settings.refined else None
    if settings.warm_start:
        _warm_start(problem, rows, phi, exempt)
    problem.plan.precision = _precision(problem, rows, phi)
    for parameter in trainable(problem.caller.network):
        study.ranks.first(parameter.data)


def unit_coordinates(problem: Problem, rows: Batch) -> Tensor:
    """Return P such that a unit step along any column changes ψ by about one.

    The columns are the axes of the estimate's uncertainty, and the most uncertain are stretched,
    since a weak instrument pulls along them only faintly.
    """
    size = _project(problem.jacobian(rows), None, rows.shares())
    metric = size.T @ size
    # A nonlinear model may be flat here and steep nearby, so no direction gets a huge step.
    lengths = metric.diagonal()
    root = inverse_root(metric + (1e-4 * lengths + (lengths == 0)).diag())
    assert problem.plan.precision is not None
    values, vectors = torch.linalg.eigh(root.T @ problem.plan.precision @ root)
    return root @ vectors / (values / values[-1].clamp_min(1e-300)).clamp_min(0.04).sqrt()
