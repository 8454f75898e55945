"""The features and the GMM equations that each estimator's settings stand for."""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.kernels import median_bandwidth
from smm_lightning.maths.linalg import EXACT, cross, inverse_root
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.basis import (
    Basis,
    kernel_basis,
    principal_basis,
    spline_basis,
    whitened_basis,
)
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import KernelSettings, Settings
from smm_lightning.start.gmm import Equations


def _new_basis(problem: Problem, settings: KernelSettings) -> Basis:
    design = problem.design
    rows = problem.data.train.rows
    ranks = problem.data.ranks
    u = design.units.instruments(rows)
    if settings.estimator.features == "splines":
        return spline_basis(u, rows.panel, design.covariates, ranks)
    if settings.linear or settings.estimator.features == "linear":
        basis_of = whitened_basis if settings.standardize else principal_basis
        return basis_of(design.linear_instruments, u, rows.panel, None, ranks)
    return kernel_basis(
        u,
        rows.panel,
        design.covariates,
        bandwidth=settings.bandwidth or median_bandwidth(u),
        tolerance=settings.rank_tolerance,
        max_rank=settings.max_rank,
        kernel=settings.kernel if callable(settings.kernel) else None,
        ranks=ranks,
    )


def estimator_basis(problem: Problem, settings: KernelSettings) -> Basis:
    """Return the features that a kernel estimator's settings ask for."""
    cache = problem.data.cache
    if "basis" not in cache:
        cache["basis"] = _new_basis(problem, settings)
    return cache["basis"]


def _kernel_equations(problem: Problem, settings: KernelSettings) -> Equations:
    basis = estimator_basis(problem, settings)
    instruments = problem.design.units.instruments
    can_jackknife = settings.refined and problem.data.train.complete and not settings.linear
    return Equations(
        lambda rows: basis(instruments(rows)),
        Moment.kernel_metric,
        settings.ridge,
        basis.own if settings.jackknife and can_jackknife else None,
        linear=settings.linear,
    )


def whitened_equations(problem: Problem, settings: Settings) -> Equations:
    """Return two-stage least squares on kernel features, which stands for a network adversary."""
    basis, ridge = problem.scoring_basis()
    instruments = problem.design.units.instruments
    complete = problem.data.train.complete
    return Equations(
        lambda rows: basis.whitened(instruments(rows), ridge),
        exempt=basis.own if complete and settings.refined else None,
        exact=complete and settings.keep_best and settings.warm_start,
    )


def adversary_equations(problem: Problem, settings: Settings, adversary: Adversary) -> Equations:
    """Return those of the game's equilibrium against a parametric adversary."""
    rows = problem.data.train.rows
    features = adversary.features(rows)
    root = inverse_root(cross(features, features, rows.shares()), EXACT)
    root = problem.data.ranks.first_object(root)
    penalty_of = settings.estimator.metric or settings.estimator.curvature

    def metric(moment: Moment, rows: Batch) -> Tensor:
        assert penalty_of is not None
        psi, penalty = penalty_of(moment, rows)
        return penalty.double() + settings.reg * torch.eye(psi.shape[1]).to(root)

    return Equations(lambda rows: adversary.features(rows) @ root, metric, 0.0, linear=True)


def equations_of(
    problem: Problem, settings: Settings, adversary: Adversary | None
) -> Equations | None:
    """Return the equations of a parametric model's estimator, or None for least squares."""
    if not settings.estimator.instrumented:
        return None
    if isinstance(settings, KernelSettings):
        return _kernel_equations(problem, settings)
    if adversary and adversary.traits.parametric:
        return adversary_equations(problem, settings, adversary)
    return whitened_equations(problem, settings)
