"""The estimating equations Σᵢ wᵢ aᵢᵀψᵢ = 0 that a fitted parametric model solves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.maths import profiles
from smm_lightning.maths.linalg import EXACT, cross, inverse_root
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.basis import scoring_basis
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.solvers.chunks import estimator_basis
from smm_lightning.solvers.settings import KernelSettings, Settings
from smm_lightning.solvers.stages import jackknifes
from smm_lightning.wrapping.networks import evaluating

Features = Callable[[Batch], Tensor]
CHUNK = 16384


@dataclass
class Equations:
    """An estimator that minimises bᵀ(G + ridge)⁻¹b, for G = mean[φφᵀ ⊗ V].

    Attributes:
        features: φ.
        metric: V; None stands for G = 0.
        ridge: What is added to G.
        own: With a jackknife, how many leading features are exempt from it; else None.
        exact: Whether these are the very equations that the fit solved, or stand in for those of
            a network adversary.
        linear: Whether the features are a few fixed ones, and no kernel's.
    """

    features: Features
    metric: Callable[[Batch], Tensor] | None
    ridge: float
    own: int | None = None
    exact: bool = True
    linear: bool = False


def equations_of(
    settings: Settings, moment: Moment, design: Design, adversary: Adversary | None, sample: Sample
) -> Equations | None:
    """Return the equations of an estimator, or None for least squares."""
    estimator, rows = settings.estimator, sample.rows
    instruments, weight = design.units.instruments, rows.shares()
    if not estimator.instrumented:
        return None
    if isinstance(settings, KernelSettings):
        basis = estimator_basis(settings, design, rows)
        return Equations(
            lambda rows: basis(instruments(rows)),
            moment.kernel_metric,
            settings.ridge,
            basis.own if jackknifes(moment, settings, sample.complete) else None,
            linear=settings.linear,
        )
    assert adversary is not None
    if not adversary.traits.parametric:
        basis, ridge = scoring_basis(design, rows, parametric=True)
        own = basis.own if sample.complete else None
        exact = sample.complete and settings.keep_best and settings.warm_start and settings.refined
        return Equations(lambda rows: basis.whitened(instruments(rows), ridge), None, 1, own, exact)
    features = adversary.features
    phi = features(rows)
    root = inverse_root(cross(phi, phi, weight), EXACT)

    def metric(rows: Batch) -> Tensor:
        function = estimator.metric or estimator.curvature
        assert function is not None
        psi, penalty = function(moment, rows)
        return penalty.double() + settings.reg * torch.eye(psi.shape[1]).to(weight)

    return Equations(lambda rows: features(rows) @ root, metric, 0.0, linear=True)


def _chunks(rows: Batch, jacobian: Tensor) -> Iterator[tuple[Batch, Tensor, Tensor]]:
    return zip(rows.split(CHUNK), rows.shares().split(CHUNK), jacobian.split(CHUNK), strict=True)


def partial_out_covariates(
    design: Design, moment: Moment, rows: Batch
) -> tuple[Tensor, Tensor, Features]:
    """Return ψ and ∂ψ/∂θ less their fit on the functions of x that the estimator takes out.

    Last comes what gives other rows that ψ.
    """
    psi, jacobian = moment.evaluate(rows), moment.jacobian(rows)
    if design.covariates is None or not (width := design.covariates.other.shape[1]):
        return psi, jacobian, moment.evaluate
    both = torch.cat([psi[:, :, None], jacobian], 2)
    sums = both.new_zeros(width, width + both[0].numel())
    for chunk, weight, part in _chunks(rows, both):
        partialled = design.convert(chunk).partialled
        sums += cross(partialled, torch.cat([partialled, part.flatten(1)], 1), weight)
    root = inverse_root(sums[:, :width])
    coefficients = root @ root.T @ sums[:, width:]
    for chunk, _, part in _chunks(rows, both):
        part -= (design.convert(chunk).partialled @ coefficients).view_as(part)
    on_psi = coefficients[:, :: both.shape[2]]
    # That has shrunk the residuals, by their degrees of freedom.
    psi = both[:, :, 0] * (rows.units() / max(rows.units() - width, 1)) ** 0.5
    return (
        psi,
        both[:, :, 1:],
        lambda new: moment.evaluate(new) - design.convert(new).partialled @ on_psi,
    )


def optimal_instruments(
    equations: Equations | None, moment: Moment, rows: Batch, jacobian: Tensor
) -> tuple[Tensor, Tensor | None, Features]:
    """Return each row's a, shaped like ∂ψ/∂θ, and the part that a capped jackknife left in.

    Last comes what gives other rows their a.
    """
    if equations is None:
        return jacobian, None, moment.jacobian
    outcomes, count = jacobian.shape[1:]
    size = equations.features(rows[:2]).shape[1] * outcomes
    slopes, gram = jacobian.new_zeros(size, count), jacobian.new_zeros(size, size)
    with evaluating(moment.caller.network):
        for chunk, weight, part in _chunks(rows, jacobian):
            phi = equations.features(chunk)
            slopes += cross(phi, part.flatten(1), weight).reshape(size, count)
            if equations.metric:
                gram += profiles.metric_sum(phi, equations.metric(chunk), weight)
    weights = profiles.weighting(gram, equations.ridge)
    loadings = (weights @ slopes).reshape(-1, outcomes * count)

    def of(rows: Batch) -> Tensor:
        return (equations.features(rows) @ loadings).view(len(rows), outcomes, count)

    found = torch.cat(list(map(of, rows.split(CHUNK))))
    if equations.own is None:
        return found, None, of
    phi, unit = equations.features(rows), rows.unit_shares()
    share = profiles.jackknife_share(phi, jacobian, rows.shares(), unit, weights, equations.own)
    own = unit[:, None, None] * profiles.leverage(phi, weights, equations.own) @ jacobian
    return found - share * own, (1 - share) * own, of
