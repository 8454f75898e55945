"""Predictions and effects by the delta method or the bootstrap, and their intervals."""

import math
from functools import partial

import torch
from torch import Tensor

from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.query import Found, Query, evaluate, variance_of
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.maths.derivatives import gradients, twice_differentiable
from smm_lightning.maths.variance import critical_value, largest_of_normals
from smm_lightning.maths.vectors import flatten
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.jacobian import parameter_jacobian
from smm_lightning.wrapping.networks import evaluating, trainable


def by_delta_method(query: Query, caller: Caller, sandwich: Sandwich) -> Found:
    """For a parametric model."""
    data, parameters = sandwich.rows, trainable(caller.network)
    shares, batches = query.shares(data.shares()), query.batches(data)
    if shares is None:
        value = evaluate(query, caller, batches[0])
        jacobian = parameter_jacobian(caller, partial(query.per_row, caller), batches[0])
        gradient = sandwich.along_axes(jacobian.flatten(0, 1))
        variance = variance_of(query, gradient, data.covariance(sandwich.influence))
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
    rows = bootstrap.samples[0].rows

    def values(caller: Caller, weight: Tensor) -> Tensor:
        found = [evaluate(query, caller, r) for r in query.batches(rows)]
        shares = query.shares(weight)
        return found[0] if shares is None else torch.stack([shares @ v for v in found])

    value = values(caller, rows.shares())
    # Deviations are taken from the estimate, so a refit's systematic shift counts too.
    moves = torch.stack([(values(*refit) - value).flatten() for refit in bootstrap.refits], 1)
    return Found(
        value,
        variance_of(query, moves, torch.eye(bootstrap.draws).to(moves) / bootstrap.draws),
        bootstrap.draws - 1,
    )


def _diagonal(variance: Tensor) -> Tensor:
    return variance.diagonal() if variance.ndim == 2 else variance


def as_estimate(query: Query, found: Found, level: float) -> Estimate:
    """Put an interval around each value, or a band around all of them if the query is joint."""
    error = _diagonal(found.variance).clamp_min(0).sqrt().view(found.value.shape)
    width = critical_value(level, found.freedom)
    if query.joint:
        width *= max(1.0, largest_of_normals(found.variance, level) / critical_value(level))
    value, error = ((v[0] if query.t is None else v).squeeze(-1) for v in (found.value, error))
    return Estimate(value, error, value - width * error, value + width * error, level)
