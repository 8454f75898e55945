"""Predictions and effects with their covariance, by each of the three ways to get one."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.errors import FitWarning
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.debiased import Debiased
from smm_lightning.inference.distributions import critical_value
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.maths.derivatives import gradients, twice_differentiable
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.variance import largest_of_normals
from smm_lightning.maths.vectors import flatten
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.jacobian import chunk_size, parameter_jacobian
from smm_lightning.wrapping.networks import evaluating, trainable

# The rows that a network is run on, over all points of a query that averages over x.
BUDGET, MIN_ROWS = 2**16, 512
# A warning is due if this share of a variance is what the instruments cannot see.
MAX_UNSEEN = 0.8


class Found(NamedTuple):
    """Values of shape (points, outcomes), and their flat covariance or its diagonal."""

    value: Tensor
    variance: Tensor
    freedom: float = math.inf
    unseen: Tensor | None = None


@dataclass
class Query:
    """Σⱼ cⱼ f(tⱼ, x) at each point, with t of shape (points, len(c), …), or else ∂f/∂t.

    It is averaged over the rows that `picks` marks, or else taken at x.
    """

    t: Tensor | None
    signs: tuple[float, ...] = (1.0,)
    x: Any = None
    picks: Tensor | None = None
    joint: bool = False

    def combine(self, function: Callable[..., Tensor], t: Tensor, *rest: Any) -> Tensor:
        return torch.stack(
            [c * flat(function(t[:, j], *rest)) for j, c in enumerate(self.signs)]
        ).sum(0)

    def per_row(self, caller: Caller, rows: Batch) -> Tensor:
        return _derivative(caller, rows) if self.t is None else self.combine(caller, rows.t, rows.x)

    def batches(self, data: Batch) -> list[Batch]:
        """Return the rows to evaluate: the points themselves, or the data once for each point."""
        if self.t is None:
            return [data]
        if self.picks is None:
            return [Batch(self.t, self.t, self.t, self.x)]
        return [replace(data, t=point.expand(len(data), *point.shape)) for point in self.t]

    def shares(self, shares: Tensor) -> Tensor | None:
        return None if self.picks is None else shares * self.picks / (shares * self.picks).sum()


def _derivative(caller: Caller, rows: Batch) -> Tensor:
    """∂f/∂t, outcome by outcome."""
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        t = rows.t.detach().to(caller.dtype).requires_grad_()
        outputs = flat(caller(t, rows.x)).unbind(1)
        return torch.cat(
            [flat(gradients(o, [t], create_graph=differentiable)[0]) for o in outputs], 1
        )


@torch.no_grad()
def evaluate(query: Query, caller: Caller, rows: Batch) -> Tensor:
    with evaluating(caller.network):
        return torch.cat(
            [query.per_row(caller, c) for c in rows.split(chunk_size(caller, rows))]
        ).double()


def _variance(query: Query, factor: Tensor, middle: Tensor) -> Tensor:
    return factor @ middle @ factor.T if query.joint else ((factor @ middle) * factor).sum(1)


def _diagonal(variance: Tensor) -> Tensor:
    return variance.diagonal() if variance.ndim == 2 else variance


def by_delta_method(query: Query, caller: Caller, sandwich: Sandwich) -> Found:
    """For a parametric model."""
    data, parameters = sandwich.rows, trainable(caller.network)
    shares, batches = query.shares(data.shares()), query.batches(data)
    if shares is None:
        value = evaluate(query, caller, batches[0])
        gradient = parameter_jacobian(caller, partial(query.per_row, caller), batches[0]).flatten(
            0, 1
        )
        gradient = sandwich.along_axes(gradient)
        variance = _variance(query, gradient, data.covariance(sandwich.influence))
    else:
        means, slopes, direct = [], [], []
        for rows in batches:
            with twice_differentiable(), evaluating(caller.network):
                values = query.per_row(caller, rows).double()
                mean = shares @ values
                slopes += [flatten(gradients(m, parameters, create_graph=False)) for m in mean]
            means.append(mean.detach())
            direct.append(shares[:, None] * (values - mean).detach())
        value, gradient = torch.stack(means), sandwich.along_axes(torch.stack(slopes).double())
        variance = data.covariance(sandwich.influence @ gradient.T + torch.cat(direct, 1))
    blind = sandwich.blind(gradient)
    return Found(
        value, variance.masked_fill(blind.diag() if variance.ndim == 2 else blind, math.inf)
    )


def by_bootstrap(query: Query, caller: Caller, bootstrap: Bootstrap) -> Found:
    """For a network, on request."""

    def values(caller: Caller, weight: Tensor) -> Tensor:
        found, shares = (
            [evaluate(query, caller, r) for r in query.batches(bootstrap.rows)],
            query.shares(weight),
        )
        return found[0] if shares is None else torch.stack([shares @ v for v in found])

    value = values(caller, bootstrap.rows.shares())
    # Deviations are taken from the estimate, so a refit's systematic shift counts too.
    moves = torch.stack([(values(*refit) - value).flatten() for refit in bootstrap.refits], 1)
    return Found(
        value,
        _variance(query, moves, torch.eye(bootstrap.draws).to(moves) / bootstrap.draws),
        bootstrap.draws - 1,
    )


def _feature_slopes(debiased: Debiased, shares: Tensor) -> Tensor:
    """Return the mean of ∂(f, Φ)/∂t for each column of t, by a difference."""
    rows, slopes = debiased.rows, []
    for column, size in enumerate(debiased.plan.units.t_scale.tolist()):
        step = torch.zeros_like(debiased.plan.units.t_scale)
        step[column] = max(0.01, 8 * debiased.sieve.caller.resolution) * (size or 1.0)
        # Stepping toward the middle keeps t in the model's domain.
        side = torch.where(debiased.plan.units.treatments(rows)[:, column, None] > 0, -1.0, 1.0)
        moved = debiased.sieve(
            (flat(rows.t) + side * step).reshape(rows.t.shape), rows.x, debiased.covariates
        )
        slopes.append((shares * side[:, 0]) @ (moved - debiased.features) / step[column])
    return torch.stack(slopes)


def _averages(query: Query, debiased: Debiased, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of (f, Φ) at each point, and each row's own influence on the mean of f.

    The middle point is averaged over all rows, and the others' distance from it over some.
    """
    assert query.t is not None
    data, outcomes, picked = debiased.rows, debiased.outcomes, shares.nonzero()[:, 0]

    def at(point: Tensor, rows: Tensor) -> Tensor:
        t, given = point.expand(len(rows), *point.shape), debiased.covariates
        return query.combine(
            debiased.sieve, t, *(v if v is None else v[rows] for v in (data.x, given))
        )

    count = max(MIN_ROWS, BUDGET // query.t.shape[:2].numel())
    few = torch.randperm(len(picked), generator=torch.Generator().manual_seed(0))[:count].to(
        picked.device
    )
    middle = at(query.t[len(query.t) // 2], picked)
    level, part = shares[picked] @ middle, shares[picked[few]] / shares[picked[few]].sum()
    means, direct = [], shares.new_zeros(len(data), outcomes, len(query.t))
    direct[picked] = (shares[picked, None] * (middle - level)[:, :outcomes])[:, :, None]
    for index, point in enumerate(query.t):
        gap = at(point, picked[few]) - middle[few] if len(query.t) > 1 else 0 * middle[few]
        means.append(level + part @ gap)
        direct[picked[few], :, index] += part[:, None] * (gap - part @ gap)[:, :outcomes]
    return torch.stack(means), direct.flatten(1)


@torch.no_grad()
def by_debiased_score(query: Query, caller: Caller, debiased: Debiased) -> Found:
    """For a network."""
    data, outcomes = debiased.rows, debiased.outcomes
    shares, direct = query.shares(data.shares()), None
    if shares is None:
        assert query.t is not None
        both = query.combine(debiased.sieve, query.t, query.x)
    elif query.t is None:
        both, slopes = _feature_slopes(debiased, shares), evaluate(query, caller, data)
        both[:, :outcomes] = (shares @ slopes).view(outcomes, -1).T
        direct = shares[:, None] * (slopes - shares @ slopes)
    else:
        both, direct = _averages(query, debiased, shares)
    single = query.t is None or len(query.t) == 1
    if debiased.streams and single and direct is not None and shares is not None and shares.all():
        mean = debiased.mean_of_all(lambda rows: evaluate(query, caller, query.batches(rows)[0]))
        both[:, :outcomes], direct = mean.view(outcomes, -1).T, debiased.shrink * direct
    gradients = both[:, outcomes:]
    if direct is None and not query.joint:
        # Many points need no matrix of rows × points.
        parts = [
            (
                gradients @ s.shift,
                *(
                    _variance(query, gradients, v)
                    for v in (data.covariance(s.influence), s.unseen.T @ s.unseen)
                ),
            )
            for s in debiased.solutions
        ]
        shift, sampling, unseen = (torch.stack(part, 1) for part in zip(*parts, strict=True))
        return Found(both[:, :outcomes] + shift, (sampling + unseen).flatten())
    found = debiased.linearise(gradients)
    unseen = found.unseen.T @ found.unseen
    influence = found.weights * found.residual
    variance = data.covariance(influence + (0 if direct is None else direct)) + unseen
    value, share = (
        both[:, :outcomes].T + found.shift.view(outcomes, -1),
        unseen.diagonal() / variance.diagonal(),
    )
    if query.t is None:
        return Found(value.reshape(1, -1), variance, unseen=share)
    order = torch.arange(value.numel(), device=value.device).view_as(value).T.flatten()
    return Found(value.T, variance[order][:, order], unseen=share if len(query.signs) > 1 else None)


def as_estimate(query: Query, found: Found, level: float) -> Estimate:
    """Put an interval around each value, or a band around all of them if the query is joint."""
    error = _diagonal(found.variance).clamp_min(0).sqrt().view(found.value.shape)
    width = critical_value(level, found.freedom)
    if query.joint:
        width *= max(1.0, largest_of_normals(found.variance, level) / critical_value(level))
    if found.unseen is not None and (found.unseen > MAX_UNSEEN).any():
        warnings.warn(
            "The instruments do not identify this quantity. Its interval is mostly an allowance "
            "for a smooth error in the curve, and the truth may lie outside it.",
            FitWarning,
            stacklevel=4,
        )
    value, error = ((v[0] if query.t is None else v).squeeze(-1) for v in (found.value, error))
    return Estimate(value, error, value - width * error, value + width * error, level)
