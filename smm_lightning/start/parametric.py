"""The start of a parametric model, and coordinates in which its columns' units do not matter."""

import copy
import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.maths.linalg import inverse_root, lifting, partial_out
from smm_lightning.maths.vectors import as_vector, assign, flatten, unflatten
from smm_lightning.moments import ScaledMoment
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import KernelSettings, Settings
from smm_lightning.start.equations import adversary_equations, estimator_basis, whitened_equations
from smm_lightning.start.gmm import GMM, Equations
from smm_lightning.wrapping.networks import trainable

# A nonlinear model's other starts, and how often a moment's scale follows the residuals.
RESTARTS, RESCALINGS = 4, 4


def _weighted_jacobian(moment: Moment, rows: Batch) -> Tensor:
    """Return J of shape (n·m, p), such that JᵀJ = mean[∂ψᵀ∂ψ]."""
    return (rows.shares().sqrt()[:, None, None] * moment.jacobian(rows)).flatten(0, 1)


def _on_sample(problem: Problem, equations: Equations | None) -> GMM:
    return GMM(problem.moment, problem.design, equations, Sample.of(problem.data.train.rows))


def _least_squares(problem: Problem) -> None:
    """Fit by least squares. A nonlinear model also tries other starts, to escape a bad basin."""
    moment = problem.moment
    gmm = _on_sample(problem, None)
    if moment.traits.linear:
        return gmm.iterate()
    few = problem.data.train.rows[:8]
    first_jacobian = moment.jacobian(few)
    start = best = flatten(gmm.parameters)
    lowest = math.inf
    for attempt in range(RESTARTS + 1):
        jitter = torch.randn(len(start), dtype=torch.float32).to(start) * start.abs().clamp_min(1)
        assign(gmm.parameters, unflatten(start + jitter * (attempt > 0), gmm.parameters))
        with suppress(torch.linalg.LinAlgError):
            gmm.iterate()
            # The user's own start wins a tie.
            if gmm.latest.loss < 0.99 * lowest:
                best = flatten(gmm.parameters)
                lowest = gmm.latest.loss
        if not attempt and torch.allclose(first_jacobian, moment.jacobian(few)):
            break
    assign(gmm.parameters, unflatten(best, gmm.parameters))


def _approach(problem: Problem, equations: Equations | None) -> None:
    """Move toward the solution by easier problems: least squares, then the plain moment."""
    moment = problem.moment
    is_scaled = isinstance(moment.moment_fn, ScaledMoment)
    plain = problem
    if is_scaled:
        plain = replace(problem, moment=copy.copy(moment))
        plain.moment.moment_fn = None
    if plain.moment.moment_fn is None:
        _least_squares(plain)
    without_jackknife = equations and replace(equations, exempt=None)
    if not moment.traits.linear:
        _on_sample(plain, without_jackknife).iterate()
    for _ in range(RESCALINGS if is_scaled else 0):
        moment.rescale_moment(problem.data.train.rows)
        _on_sample(problem, without_jackknife).iterate()


def _without_absorbed(problem: Problem) -> Problem:
    """Set a linear model's coefficients to zero if their columns do not vary within levels."""
    moment, rows = problem.moment, problem.data.train.rows
    if rows.fixed_effects is None or not moment.traits.linear:
        return problem
    jacobian = moment.jacobian(rows)
    absorbed = rows.panel.absorbs(jacobian.flatten(1)).view(jacobian.shape[1:])
    absorbed = absorbed.any(0) & (absorbed | ~jacobian.any(0)).all(0)
    parameters = trainable(moment.caller.network)
    assign(
        parameters,
        unflatten(as_vector(parameters, absorbed.device).masked_fill(absorbed, 0), parameters),
    )
    return problem.with_traits(absorbed=absorbed)


def plan_axes(problem: Problem) -> Problem:
    """Find coordinates for θ in which no column's offset costs precision, and its intercept."""
    problem = _without_absorbed(problem)
    moment, rows = problem.moment, problem.data.train.rows
    weight = rows.shares()
    given = [
        v for v in tree_leaves([getattr(v, "groups", v) for v in (rows.t, rows.x)]) if v is not None
    ]
    coarse = moment.caller.dtype != torch.float64 or any(v.dtype == torch.float32 for v in given)
    problem = problem.with_traits(
        axes=lifting(_weighted_jacobian(moment, rows), 1e-7 if coarse else 1e-13)
    )
    if not moment.traits.linear and rows.fixed_effects is None:
        return problem
    left = partial_out(
        torch.ones_like(weight)[:, None], problem.moment.jacobian(rows)[:, 0], weight
    )
    return problem.with_design(intercept=bool(weight @ left.square() < 1e-8))


def _first_equations(
    problem: Problem, settings: Settings, adversary: Adversary | None
) -> Equations | None:
    """Return two-stage least squares, as the estimator's own W needs a model to be taken at."""
    if not settings.estimator.instrumented:
        return None
    if isinstance(settings, KernelSettings) and settings.linear:
        basis = estimator_basis(problem, settings)
        instruments = problem.design.units.instruments
        return Equations(lambda rows: basis.whitened(instruments(rows), 0.0))
    if adversary and adversary.traits.parametric:
        return Equations(adversary_equations(problem, settings, adversary).features)
    return whitened_equations(problem, settings)


def plan_parametric(problem: Problem, settings: Settings, adversary: Adversary | None) -> Problem:
    """Solve a parametric model on the training sample, and find a yardstick for its moves."""
    equations = _first_equations(problem, settings, adversary)
    gmm = _on_sample(problem, equations)
    if settings.warm_start:
        _approach(problem, equations)
        gmm.iterate()
    else:
        gmm.reweight(problem.moment)
    problem.data.ranks.first_of_each(gmm.parameters)
    share = gmm.jackknife_share if settings.warm_start else 1.0
    return problem.with_traits(jackknife_share=share, precision=gmm.precision())


def unit_coordinates(moment: Moment, rows: Batch) -> Tensor:
    """Return P such that a unit step along any column changes ψ by about one.

    The columns are the axes of the estimate's uncertainty, and the most uncertain are stretched,
    since a weak instrument pulls along them only faintly.
    """
    size = _weighted_jacobian(moment, rows)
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
