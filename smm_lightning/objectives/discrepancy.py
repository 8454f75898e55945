"""Kernel measures of how much a residual depends on the instrument."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from smm_lightning.maths.kernels import median_bandwidth, rbf, spread
from smm_lightning.maths.linalg import cross
from smm_lightning.maths.profiles import weighting
from smm_lightning.nuisance.features import kernel_map

EXACT_ROWS = 4096
CACHED_ROWS = 2048
MAX_RANK = 512
WHITENING_RIDGE = 1e-4


class Gram:
    """The RBF Gram matrix of the rows of z, as a quadratic form in bounded memory.

    It is exact up to `EXACT_ROWS` rows. Beyond that it is ΦΦᵀ with the exact diagonal, at a cost
    linear in the rows. Processes may then each hold a share of the rows. They pass the same
    `sample` of all of them, and a `total` that adds a tensor up over the processes.
    """

    def __init__(
        self,
        z: Tensor,
        bandwidth: float | None = None,
        *,
        sample: Tensor | None = None,
        total: Callable[[Tensor], Tensor] = lambda values: values,
    ) -> None:
        self.exact = sample is None and len(z) <= EXACT_ROWS
        sample = z if sample is None else sample
        self.z, self.bandwidth, self.total = z, bandwidth or median_bandwidth(sample), total
        self.features = kernel_map(
            spread(sample, EXACT_ROWS),
            self.bandwidth,
            tolerance=1e-12,
            max_rank=128 if self.exact else MAX_RANK,
        )
        self._phi = self.features(z) if self.exact else None
        # A factor that stopped short of its cap is exact too, and far cheaper.
        self._dense = self.exact and len(self.features.mix) == 128
        self._matrix = rbf(z, z, self.bandwidth) if self._dense and len(z) <= CACHED_ROWS else None
        self._weight = z.new_zeros(0)
        self._whitening: Tensor | None = None

    def blocks(self) -> "zip[tuple[slice, Tensor]]":
        """Yield row ranges with their features."""
        ranges = [
            slice(start, start + EXACT_ROWS) for start in range(0, max(len(self.z), 1), EXACT_ROWS)
        ]
        features = (self.features(self.z[r]) if self._phi is None else self._phi for r in ranges)
        return zip(ranges, features, strict=True)

    def whitening(self, weight: Tensor) -> Tensor:
        """Return (mean[φφᵀ] + 1e-4·I)⁻¹, which is kept while the weights stay the same."""
        if self._whitening is None or not (self.exact and torch.equal(self._weight, weight)):
            second = reduce(torch.add, (cross(f, f, weight[rows]) for rows, f in self.blocks()))
            self._weight, self._whitening = weight, weighting(self.total(second), WHITENING_RIDGE)
        return self._whitening

    def quadratic(self, vectors: Tensor) -> Tensor:
        """Return the sum of vᵀKv over the columns v, in one pass over the features."""
        if self._matrix is not None:
            return (vectors * (self._matrix @ vectors)).sum()
        if self._dense:
            products = [rbf(a, self.z, self.bandwidth) @ vectors for a in self.z.split(512)]
            return (vectors * torch.cat(products)).sum()
        inner = vectors.new_zeros(self.features.mix.shape[1], vectors.shape[1])
        diagonal = vectors.new_zeros(())
        for rows, phi in self.blocks():
            inner = inner + phi.T @ vectors[rows]
            diagonal = diagonal + (1 - phi.square().sum(1)) @ vectors[rows].square().sum(1)
        return self.total(inner).square().sum() + self.total(diagonal)


def mmr(gram: Gram, residual: Tensor, weight: Tensor, *, unbiased: bool = False) -> Tensor:
    """Σᵢⱼ wᵢwⱼ ψᵢᵀψⱼ k(zᵢ, zⱼ), for weights that sum to one; `unbiased` is over i ≠ j."""
    weighted = weight[:, None] * residual
    total = gram.quadratic(weighted)
    if unbiased:
        return (total - gram.total(weighted.square().sum())) / (
            1 - gram.total(weight.square().sum())
        )
    return total


def whitened_violation(gram: Gram, residual: Tensor, weight: Tensor) -> Tensor:
    """bᵀ(mean[φφᵀ] + 1e-4·I)⁻¹b with b = mean[φψᵀ]: the mean square of E[ψ | z], roughly."""
    b = reduce(torch.add, (cross(phi, residual[rows], weight[rows]) for rows, phi in gram.blocks()))
    b = gram.total(b)
    return (b * (gram.whitening(weight) @ b)).sum()


def hsic(gram: Gram, residual: Tensor, weight: Tensor, sample: Tensor) -> Tensor:
    """The Hilbert–Schmidt independence criterion between residual and instrument (biased form).

    `sample` holds residuals that stand for those of all the rows.
    """
    features = kernel_map(
        spread(sample, EXACT_ROWS), median_bandwidth(sample), tolerance=1e-10, max_rank=128
    )
    total = residual.new_zeros(())
    for mix in features.mix.split(16, dim=1):
        blocks = residual.split(EXACT_ROWS)
        phi = torch.cat([rbf(r, features.landmarks, features.bandwidth) @ mix for r in blocks])
        total += mmr(gram, phi - gram.total(weight @ phi), weight)
    return total
