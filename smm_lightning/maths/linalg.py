"""Weighted moments and projections. Weights sum to one."""

import torch
from torch import Tensor

# A tolerance for columns of data, in which a tiny independent part can matter, as in year².
EXACT = 1e-13


def with_constant(columns: Tensor) -> Tensor:
    """Prepend a column of ones."""
    return torch.cat([columns.new_ones(len(columns), 1), columns], 1)


def flat(rows: Tensor) -> Tensor:
    """Return shape (n, d), from (n,) or any trailing shape."""
    if rows.ndim == 2:
        return rows
    return rows[:, None] if rows.ndim == 1 else rows.flatten(1)


def cross(a: Tensor, b: Tensor, weight: Tensor) -> Tensor:
    """Return Σᵢ wᵢ aᵢ bᵢᵀ."""
    return a.T @ (weight[:, None] * b)


def products(a: Tensor, b: Tensor) -> Tensor:
    """Return each row's products of every column of a with every column of b."""
    return (a[:, :, None] * b[:, None, :]).flatten(1)


def for_each_outcome(columns: Tensor, outcomes: int) -> Tensor:
    """Return shape (n, m, m·p), in which each of m outcomes has its own copy of p columns."""
    return torch.einsum("mk,np->nmkp", torch.eye(outcomes).to(columns), columns).flatten(2)


def indicator_runs(is_on: Tensor, columns: list[int]) -> list[list[int]]:
    """Join neighbours among these columns of booleans, as long as no row has two of them."""
    runs: list[list[int]] = []
    taken = is_on[:, :0].any(1)
    for column in columns:
        if runs and runs[-1][-1] == column - 1 and not (taken & is_on[:, column]).any():
            runs[-1].append(column)
            taken = taken | is_on[:, column]
        else:
            runs.append([column])
            taken = is_on[:, column]
    return runs


def inverse_root(matrix: Tensor, tolerance: float = 1e-10) -> Tensor:
    """Return R with Rᵀ·matrix·R = I on the matrix's range, whatever the columns' scales."""
    scale = matrix.diagonal().clamp_min(0).sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    values, vectors = torch.linalg.eigh(matrix / scale / scale[:, None])
    keep = values > tolerance * values[-1:].clamp_min(1.0)
    return vectors[:, keep] / values[keep].sqrt() / scale[:, None]


def regress(target: Tensor, columns: Tensor, weight: Tensor, tolerance: float = 1e-10) -> Tensor:
    """Return weighted least-squares coefficients; collinear columns are allowed."""
    root = inverse_root(cross(columns, columns, weight), tolerance)
    return root @ cross(columns @ root, target, weight)


def partial_out(target: Tensor, columns: Tensor, weight: Tensor) -> Tensor:
    """Return what is left of `target` after its projection on `columns`."""
    return target - columns @ regress(target, columns, weight)


def principal_axes(columns: Tensor, weight: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """Return the second moments above `floor`, largest first, and their directions."""
    values, vectors = torch.linalg.eigh(cross(columns, columns, weight))
    keep = values > floor
    return values[keep].flip(0), vectors[:, keep].flip(1)


def running_sum(values: Tensor) -> Tensor:
    """Return the cumulative sum. It is taken on the CPU, as CUDA has no deterministic one."""
    return values.cpu().cumsum(0).to(values.device)


def median(values: Tensor) -> Tensor:
    """Return each column's lower median. CUDA's own is not deterministic along an axis."""
    return values.sort(0).values[(len(values) - 1) // 2].clone()


def weighted_median(values: Tensor, weight: Tensor) -> Tensor:
    """Return the weighted median of each column."""
    ordered, order = values.sort(0)
    middle = (running_sum(weight[order]) < 0.5 - 1e-12).sum(0, keepdim=True)
    return ordered.gather(0, middle)[0]


def mean_and_scale(rows: Tensor, weight: Tensor, constant: float = 1.0) -> tuple[Tensor, Tensor]:
    """Return each column's mean and standard deviation, or `constant` if it does not vary.

    Rows with several axes, such as images, share one mean and one scale: a pixel that is nearly
    always blank would otherwise be blown up.
    """
    columns = rows.reshape(len(rows), -1).double()
    shifted = columns - columns[:1]
    offset = weight @ shifted
    mean, variance = columns[0] + offset, weight @ (shifted - offset).square()
    if rows.ndim > 2:
        mean, variance = mean.mean().expand_as(mean), variance.mean().expand_as(mean)
    return mean.clone(), torch.where(variance > 0, variance.sqrt(), constant)


def orthonormal_axes(gram: Tensor, floor: float = 0.0, tolerance: float = 1e-10) -> Tensor:
    """Return the `inverse_root` of the columns whose second moment exceeds `floor`."""
    kept = gram.diagonal() > floor
    return inverse_root(gram * kept * kept[:, None], tolerance) * kept[:, None]


def orthonormal(
    columns: Tensor, weight: Tensor, floor: float = 0.0, tolerance: float = 1e-10
) -> Tensor:
    """Return an orthonormal basis of the columns whose second moment exceeds `floor`."""
    columns = columns[:, weight @ columns.square() > floor]
    return columns @ inverse_root(cross(columns, columns, weight), tolerance)


def lifting(columns: Tensor, floor: float, level: float = 1e-2) -> Tensor | None:
    """Return an invertible P such that columns·P is far from collinear, or None if they are.

    Products of columns lose half of their digits, so this works on the columns themselves.
    Directions under `floor` are rounding, and stay as they are.
    """
    scale = columns.norm(dim=0)
    columns = columns / (scale := scale.where(scale > 0, 1.0))
    if torch.linalg.eigvalsh(columns.T @ columns)[0] > level**2:
        return None
    _, values, axes = torch.linalg.svd(torch.linalg.qr(columns, mode="r").R, full_matrices=False)
    gain = (level / values).clamp_min(1).where(values > floor, 1.0) - 1
    lift = torch.eye(len(scale)).to(scale) + axes.T * gain @ axes
    return lift * scale / scale[:, None] if gain.any() else None


def coarsened(columns: Tensor, size: int = 8) -> Tensor:
    """Replace each value by the mean of at least `size` neighbours in its column's order.

    The columns keep their distributions and their dependence, and no single row can be read off.
    Values that several rows share stay as they are, and whole numbers stay whole.
    """
    result = columns.clone()
    for column in result.unbind(1):
        _, index, counts = column.unique(return_inverse=True, return_counts=True)
        unshared = (counts[index] == 1).nonzero()[:, 0]
        values, order = column[unshared].sort()
        groups = max(len(values) // size, 1)
        group = torch.arange(len(values), device=values.device) * groups // max(len(values), 1)
        totals = values.new_zeros(groups, 2).index_add_(0, group, with_constant(values[:, None]))
        means = (totals[:, 1] / totals[:, 0])[group]
        column[unshared[order]] = means.round() if column.equal(column.round()) else means
    return result
