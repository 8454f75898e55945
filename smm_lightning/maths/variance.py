"""The variance of a sum of scores, for rows in clusters, in time order or of several units."""

import math

import torch
from scipy import stats
from torch import Tensor

from smm_lightning.maths.linalg import inverse_root, running_sum


def numbered(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sorted labels that occur, and each row's place among them.

    Small whole numbers, such as those places, are counted, which is far quicker than sorting.
    """
    if labels.dtype == torch.int64 and labels.ndim == 1 and len(labels):
        least, most = labels.aminmax()
        if least >= 0 and most < 4 * len(labels):
            occurs = labels.bincount() > 0
            places = labels if occurs.all() else (occurs.cumsum(0) - 1)[labels]
            return occurs.nonzero()[:, 0], places
    return labels.unique(return_inverse=True)


def covariance(scores: Tensor, cluster: Tensor | None, count: Tensor | None = None) -> Tensor:
    """Return the covariance of the column sums.

    `cluster` has one label for each row, or two for two-way clusters (Cameron, Gelbach and Miller,
    2011). A row with a `count` holds the sum of that many equal scores of separate units.
    """
    if cluster is None:
        return scores.T @ (scores if count is None else scores / count[:, None].clamp_min(1))
    if cluster.ndim == 2:
        both = cluster.unique(dim=0, return_inverse=True)[1]
        first, second, shared = (covariance(scores, c) for c in (*cluster.unbind(1), both))
        return first + second - shared
    sums = cluster_sums(scores, cluster)
    return sums.T @ sums


def window_sums(scores: Tensor, time: Tensor) -> Tensor:
    """Return F with FᵀF = Σᵢⱼ sᵢsⱼᵀ·max(0, 1 − |timeᵢ − timeⱼ|), for any order and any gaps.

    That weight is the overlap of two windows of length one, so F holds a moving sum.
    """
    sums, time = cluster_sums(scores, time), time.unique()
    events, order = torch.cat([time, time + 1]).sort()
    return running_sum(torch.cat([sums, -sums])[order])[:-1] * events.diff().sqrt()[:, None]


def bartlett_covariance(scores: Tensor, time: Tensor) -> Tensor:
    """Return the covariance of the column sums, if dependence ends after a time of one."""
    sums = window_sums(scores, time)
    return sums.T @ sums


def cluster_sums(scores: Tensor, labels: Tensor | None) -> Tensor:
    """Return the scores' sums within each cluster. Without labels, each row is its own."""
    if labels is None:
        return scores
    found, index = numbered(labels)
    return scores.new_zeros(len(found), *scores.shape[1:]).index_add_(0, index, scores)


def design_effect(scores: Tensor, labels: Tensor | None) -> float:
    """Return how many times clusters raise the variance of these scores' sums, if they do."""
    clustered = cluster_sums(scores, labels).square().sum()
    return max(float(clustered / scores.square().sum().clamp_min(1e-300)), 1.0)


def is_clear_gain(gains: Tensor, labels: Tensor | None = None) -> bool:
    """Whether the sum of the rows' gains is two standard errors above zero."""
    gains = cluster_sums(gains, labels)
    return bool(gains.sum() > 2 * (gains - gains.mean()).norm())


def pair_sum(scores: Tensor, labels: Tensor | None) -> tuple[float, float]:
    """Return Σ sᵢᵀsⱼ over pairs from different clusters, and its error at a mean of zero."""
    sums = cluster_sums(scores, labels)
    own = sums.square().sum(1)
    variance = 2 * ((sums.T @ sums).square().sum() - own.square().sum())
    return float(sums.sum(0).square().sum() - own.sum()), float(variance.clamp_min(0).sqrt())


def wald_pvalue(total: Tensor, covariance: Tensor) -> float:
    """Return the p-value of Wald's test that a sum has mean zero."""
    root = inverse_root(covariance)
    statistic = float((total @ root).square().sum())
    return float(stats.chi2.sf(statistic, max(root.shape[1], 1)))


def largest_of_normals(covariance: Tensor, level: float) -> float:
    """Return the quantile of maxⱼ |Zⱼ|/σⱼ, which a multiplier bootstrap would draw from."""
    covariance = covariance.cpu().nan_to_num(0, 0, 0)
    scale = covariance.diagonal().clamp_min(1e-300).sqrt()
    values, axes = torch.linalg.eigh(covariance / scale / scale[:, None])
    root = (axes * values.clamp_min(0).sqrt())[:, values > 1e-8]
    normal = torch.randn(
        root.shape[1], 10_000, generator=torch.Generator().manual_seed(0), dtype=root.dtype
    )
    return float((root @ normal).abs().amax(0).quantile(level))


def critical_value(level: float, freedom: float = math.inf) -> float:
    """Return the two-sided quantile of Student's t."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, got {level!r}.")
    return float(stats.t.ppf((1 + level) / 2, freedom))
