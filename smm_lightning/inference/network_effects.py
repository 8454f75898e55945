"""A network's predictions and effects, from its debiased score."""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.score_sums import is_part_of_clusters, whole_cluster_scores
from smm_lightning.inference.balance import Balance
from smm_lightning.inference.debiased import Debiased
from smm_lightning.inference.query import Found, Query, evaluate, variance_of
from smm_lightning.maths.linalg import flat
from smm_lightning.wrapping.calling import Caller

# The rows that a network is run on, over all points of a query that averages over x.
BUDGET, MIN_ROWS = 2**16, 512
# A warning is due if this share of a variance is what the instruments cannot see.
MAX_BIAS_SHARE = 0.8
NOT_IDENTIFIED = (
    "The instruments do not identify this quantity. Its interval is mostly a bias bound for a "
    "smooth error in the curve, and the truth may lie outside it."
)


def _feature_slopes(debiased: Debiased, shares: Tensor) -> Tensor:
    """Return the mean of ∂(f, Φ)/∂t for each column of t, by a difference."""
    rows, slopes = debiased.rows, []
    for column, size in enumerate(debiased.design.units.t_scale.tolist()):
        step = torch.zeros_like(debiased.design.units.t_scale)
        step[column] = max(0.01, 8 * debiased.sieve.caller.resolution) * (size or 1.0)
        # Stepping toward the middle keeps t in the model's domain.
        side = torch.where(debiased.design.units.treatments(rows)[:, column, None] > 0, -1.0, 1.0)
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
        t, given = query.placed(point, data.t[rows]), debiased.covariates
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
def mean_features(query: Query, caller: Caller, debiased: Debiased) -> tuple[Tensor, Tensor | None]:
    """Return the query's value for (f, Φ), and in an average each row's influence on that of f."""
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

        def values(rows: Batch) -> Tensor:
            return evaluate(query, caller, query.batches(rows)[0])

        mean = debiased.mean_of_all(values)
        both[:, :outcomes], direct = mean.view(outcomes, -1).T, debiased.shrink * direct
        if is_part_of_clusters(debiased.parts):
            direct = whole_cluster_scores(debiased.parts, lambda _, rows: values(rows) - mean)
    return both, direct


@torch.no_grad()
def by_debiased_score(
    query: Query, caller: Caller, debiased: Debiased, balance: Balance | None
) -> Found:
    """Estimate a query. With `balance`, it must be an average effect."""
    data = debiased.rows
    outcomes = debiased.outcomes
    both, direct = mean_features(query, caller, debiased)
    gradients = both[:, outcomes:]
    if direct is None and not query.joint:
        # Many points need no matrix of rows × points.
        shifts = torch.stack([gradients @ s.shift for s in debiased.solutions], 1)
        middles = [
            data.covariance(s.influence) + s.bias_bound.T @ s.bias_bound for s in debiased.solutions
        ]
        variances = torch.stack([variance_of(query, gradients, middle) for middle in middles], 1)
        return Found(both[:, :outcomes] + shifts, variances.flatten())
    found = debiased.linearise(gradients)
    bias_bound = found.bias_bound.T @ found.bias_bound
    variance = data.covariance(found.influence + (0 if direct is None else direct)) + bias_bound
    value, warnings = both[:, :outcomes].T + found.shift.view(outcomes, -1), list[str | None]()
    if (query.t is None or len(query.signs) > 1) and (
        bias_bound.diagonal() > MAX_BIAS_SHARE * variance.diagonal()
    ).any():
        warnings.append(NOT_IDENTIFIED)
    if balance:
        errors = variance.diagonal().sqrt()
        bias = balance.bias(found, errors)
        value, variance = value - bias.view_as(value), variance + bias.outer(bias)
        variance = variance + balance.unseen_variance(debiased.sieve.slopes(gradients))
        warnings.append(balance.warning(bias, errors))
    if query.t is None:
        return Found(value.reshape(1, -1), variance, warnings=tuple(warnings))
    order = torch.arange(value.numel(), device=value.device).view_as(value).T.flatten()
    return Found(value.T, variance[order][:, order], warnings=tuple(warnings))
