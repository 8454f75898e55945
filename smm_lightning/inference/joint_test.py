"""Testing many moments at once, on any number of rows or clusters."""

import math

import torch
from scipy import stats
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.noise import Grouping, groupings
from smm_lightning.maths.leverage import Leverage, restored
from smm_lightning.maths.linalg import cross, orthonormal

# With fewer groups, even all of them on one side would not be significant at 5%.
MIN_GROUPS = 6
# A moment cannot be tested if one group holds more than this share of it.
MAX_OWN_SHARE = 2 / 3


def _pair_pvalue(total: Tensor, sums: Tensor, counts: Tensor) -> float:
    """Return how often Σ sᵢᵀsⱼ over pairs of groups would be this large, with random signs.

    A scaled χ² with the same three cumulants stands for that distribution. Each of the `sums`
    is that of `counts` equal groups.
    """
    own, gram = sums.square().sum(1), cross(sums, sums, counts)
    variance = 2 * (gram.square().sum() - counts @ own.square())
    with_all = (sums @ gram * sums).sum(1)
    third = 8 * ((gram @ gram * gram).sum() - counts @ (3 * own * with_all - 2 * own.pow(3)))
    if not variance > 1e-12 * gram.trace().square():
        return math.nan
    freedom = float(8 * variance**3 / third.clamp_min(1e-3 * variance**1.5).square())
    z_score = float((total.square().sum() - gram.trace()) / variance.sqrt())
    return float(stats.chi2.sf(freedom + z_score * (2 * freedom) ** 0.5, freedom))


def _pvalue(
    total: Tensor,
    weights: Tensor,
    residuals: Tensor,
    basis: Tensor,
    rows: Batch,
    grouping: Grouping,
) -> float:
    root, labels, counts = rows.shares().sqrt()[:, None], grouping.labels, rows.frequency_weight
    weighted = root[:, :, None] * weights
    if labels is not None:
        blocks = [b for own in weighted.unbind(1) for b in Leverage(own, labels).blocks]
        own_share = sum(float(leverage.square().sum()) for _, leverage, _ in blocks)
        if len(labels.unique()) < MIN_GROUPS or own_share > MAX_OWN_SHARE * weights.shape[2]:
            return math.nan
    residuals = residuals / rows.panel.kept(labels).sqrt()[:, None]
    full_size = [
        Leverage(root * own, labels, counts).apply(restored, root * residual[:, None])
        for own, residual in zip(basis.unbind(1), residuals.unbind(1), strict=True)
    ]
    scores = (weighted * torch.stack(full_size, 1)).sum(1)
    if labels is None and counts is not None:
        return _pair_pvalue(total, scores / counts[:, None].clamp_min(1), counts.to(scores))
    sums = grouping.sums(scores)
    return _pair_pvalue(total, sums, torch.ones_like(sums[:, 0]))


def joint_pvalue(
    weights: Tensor, residuals: Tensor, basis: Tensor, rows: Batch, inflation: float = 1.0
) -> float:
    """Return the p-value of mean[weightsᵀ·residuals] = 0, or NaN if it cannot be tested.

    Only products of different groups count, so no covariance of the moments is estimated.

    Args:
        weights: Of shape (n, m, moments), and orthogonal to the `basis`.
        residuals: Those under the hypothesis, of shape (n, m).
        basis: That of the fit which left them, as in `Noise`.
        rows: The rows. If they can be grouped in several ways, the largest p-value counts.
        inflation: How many times more the moments vary than these rows' noise makes them.
    """
    share = rows.shares()
    size = (share @ residuals.square()).sqrt().clamp_min(1e-150)
    columns = (weights * size[:, None]).flatten(0, 1)
    weights = orthonormal(columns, share.repeat_interleave(len(size))).unflatten(0, residuals.shape)
    residuals = residuals / size
    total = torch.einsum("n,nm,nmk->k", share, residuals, weights) / inflation**0.5
    found = [_pvalue(total, weights, residuals, basis, rows, own) for own in groupings(rows)]
    return math.nan if any(map(math.isnan, found)) else max(found)
