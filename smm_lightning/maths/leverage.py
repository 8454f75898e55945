"""How far a fit has shrunk the residuals of each row, or of each cluster."""

from collections.abc import Callable

import torch
from torch import Tensor

from smm_lightning.maths.variance import cluster_sums

# From this leverage on, a residual shows next to nothing of its own noise.
HIDDEN = 0.9
# Below this, it changes no error in its third digit.
SLIGHT = 1e-3


def seen(leverage: Tensor) -> Tensor:
    """The gain that keeps the directions whose noise the residuals show."""
    return (leverage < HIDDEN).to(leverage)


def restored(leverage: Tensor) -> Tensor:
    """The gain that gives those their noise's size again: HC2, or Bell and McCaffrey's CR2."""
    return seen(leverage) / (1 - leverage.clamp_max(HIDDEN)).sqrt()


def _spectrum(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and axes of each B·Bᵀ, by the smaller of the two products."""
    if blocks.shape[1] <= blocks.shape[2]:
        return torch.linalg.eigh(blocks @ blocks.mT)
    values, axes = torch.linalg.eigh(blocks.mT @ blocks)
    return values, blocks @ (axes / values.clamp_min(1e-12).sqrt()[:, None])


class Leverage:
    """The blocks of the hat matrix B·Bᵀ that belong to clusters, or without labels to rows.

    A row of B with a count stands for that many separate units. If no cluster has a leverage
    above the `least`, the rows' own stands in for the blocks.
    """

    def __init__(
        self, basis: Tensor, labels: Tensor | None, counts: Tensor | None = None, least: float = 0.0
    ) -> None:
        own = basis.square().sum(1, keepdim=True)
        self.of_rows = own if counts is None else own / counts[:, None].clamp_min(1)
        # The rows, eigenvalues and axes of all clusters of one size.
        self.blocks: list[tuple[Tensor, Tensor, Tensor]] = []
        if labels is None or cluster_sums(own, labels).max() < least:
            return
        order, sizes = labels.argsort(stable=True), labels.unique(return_counts=True)[1]
        sizes = sizes.repeat_interleave(sizes)
        for size in sizes.unique().tolist():
            rows = order[sizes == size].view(-1, size)
            self.blocks.append((rows, *_spectrum(basis[rows])))

    def apply(self, gain: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Multiply columns by a function of the blocks, which must be one at zero."""
        if not self.blocks:
            return gain(self.of_rows) * values
        result = values.clone()
        for rows, leverage, axes in self.blocks:
            result[rows] += axes @ ((gain(leverage) - 1)[:, :, None] * (axes.mT @ values[rows]))
        return result
