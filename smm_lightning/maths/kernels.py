"""Kernels on instruments, and their low-rank factors L ≈ ΦΦᵀ."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from smm_lightning.maths.linalg import running_sum

Kernel = Callable[[Tensor, Tensor], Tensor]

MEDIAN_POINTS = 2048
# This many evenly spaced rows stand for a distribution.
SPREAD_ROWS = 4096


def rbf(a: Tensor, b: Tensor, bandwidth: float | Tensor = 1.0) -> Tensor:
    """Return exp(−‖a − b‖² / (2σ²)) for all pairs of rows; σ may be one value per column."""
    # Centring keeps the expanded square accurate for columns far from zero.
    centre = b[:1]
    a, b = (a - centre) / bandwidth, (b - centre) / bandwidth
    exponent = torch.addmm(-0.5 * b.square().sum(1), a, b.T)
    return exponent.sub_(0.5 * a.square().sum(1, keepdim=True)).clamp_(-200.0, 0.0).exp_()


def spread(rows: Tensor, count: int = SPREAD_ROWS) -> Tensor:
    """Return at most `count` evenly spaced rows."""
    if len(rows) <= count:
        return rows
    return rows[torch.arange(count, device=rows.device) * (len(rows) - 1) // max(count - 1, 1)]


def canonical_order(*columns: Tensor) -> Tensor:
    """Return a row order that depends on neither the arrival order nor the columns' units."""
    keys: list[Tensor] = []
    for block in (own.reshape(len(own), -1) for own in columns):
        keys += spread(block.T, 8)
        if block.shape[1] > 8:
            # Rows of different levels must not be ordered by t or y, as landmarks follow the order.
            places = torch.arange(1, block.shape[1] + 1, device=block.device)
            keys.append(((block > block.amin(0)) * places).sum(1))
    order = torch.arange(len(columns[0]), device=columns[0].device)
    for key in reversed(keys):
        order = order[key[order].double().argsort(stable=True)]
    return order


def median_bandwidth(z: Tensor) -> float:
    """Return the median distance between distinct points, or 1 if all points coincide."""
    if len(z) > MEDIAN_POINTS:
        z = spread(z[canonical_order(z)], MEDIAN_POINTS)
    distances = torch.pdist(z.double())
    if len(distances) and not distances.min():
        distances = distances[distances > 0]
    return float(np.median(distances.cpu().numpy())) if len(distances) else 1.0


def pivoted_cholesky(
    diagonal: Tensor, column_of: Callable[[int], Tensor], *, tolerance: float, max_rank: int
) -> tuple[Tensor, Tensor]:
    """Factor a Gram matrix until no row misses more than `tolerance` of its diagonal.

    Returns:
        Φ of shape (n, r), and the indices of the r pivot rows.
    """
    missing, largest = diagonal, float(diagonal.max())
    factor = diagonal.new_empty(min(max_rank, len(diagonal)), len(diagonal))
    pivots: list[int] = []
    for rank in range(len(factor)):
        worst = float(missing.max())
        if worst <= tolerance * largest:
            break
        # Always taking the worst row would spend the rank on outliers, and let rounding break
        # ties. So badly covered rows are drawn in proportion, along the golden-ratio sequence.
        odds = running_sum(missing * (missing >= 0.137 * worst))
        pivot = int(torch.searchsorted(odds, odds[-1] * ((rank + 1) * 0.6180339887 % 1)))
        column = column_of(pivot) - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column / missing[pivot].sqrt()
        missing = missing - factor[rank].square()
        pivots.append(pivot)
    return factor[: len(pivots)].T, torch.tensor(pivots, dtype=torch.long, device=factor.device)
