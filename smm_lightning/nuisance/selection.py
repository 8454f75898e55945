"""Choosing groups of columns, and how far to shrink each, by their evidence.

This is sparse Bayesian learning (Tipping and Faul, 2003) for groups, on a regression's moments.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.maths.linalg import cross
from smm_lightning.maths.variance import cluster_sums

MAX_MOVES = 200
# The log evidence that a group needs, beyond the log of the number that it was picked from.
THRESHOLD = 1.0
# A gain in log evidence that is not worth another move.
TOLERANCE = 0.05


def _log_evidence(values: Tensor, squares: Tensor, ratio: Tensor, outcomes: int) -> Tensor:
    """Return the gain from a group whose prior variance is `ratio` times the noise."""
    signal = values * ratio
    return (squares * ratio / (1 + signal) - outcomes * signal.log1p()).sum(-1) / 2


def best_evidence(values: Tensor, squares: Tensor, outcomes: int) -> tuple[Tensor, Tensor]:
    """Return each group's highest log evidence, and the ridge penalty that has it.

    `values` are the second moments of its uncorrelated columns, along the last axis. `squares` are
    their squared products with the residual, over the variance that those have per unit of moment.
    """
    ratios = torch.logspace(-1, 9, 41, dtype=values.dtype, device=values.device)
    gains = _log_evidence(values[..., None, :], squares[..., None, :], ratios[:, None], outcomes)
    gain, best = gains.max(-1)
    return gain, 1 / ratios[best]


@dataclass
class Groups:
    """A regression's moments, with its columns in consecutive groups.

    Attributes:
        gram: mean[XXᵀ].
        loadings: mean[Xyᵀ].
        square: mean[y²] of each outcome.
        sizes: The columns of each group.
        noise: The variance of a group's mean[X·residual], over mean[X²]·mean[residual²]. That is
            1/n if the rows are alike and independent.
    """

    gram: Tensor
    loadings: Tensor
    square: Tensor
    sizes: list[int]
    noise: Tensor

    @classmethod
    def of(
        cls,
        design: Tensor,
        gram: Tensor,
        sizes: list[int],
        target: Tensor,
        residual: Tensor,
        weight: Tensor,
        labels: Tensor | None,
    ) -> "Groups":
        """Measure each group's noise on a fit's residual, allowing for its spread and clusters."""
        scaled = residual / (weight @ residual.square()).sqrt().clamp_min(1e-150)
        if labels is None:
            variances = (weight.square() * scaled.square().mean(1)) @ design.square()
        else:
            scores = (design * (weight * column)[:, None] for column in scaled.unbind(1))
            by_outcome = [cluster_sums(own, labels).square().sum(0) for own in scores]
            variances = torch.stack(by_outcome).mean(0)
        parts = torch.stack([variances, gram.diagonal()]).split(sizes, 1)
        variance, size = torch.stack([part.sum(1) for part in parts], 1)
        # A few rows can show far too little noise by chance.
        noise = (variance / size.clamp_min(1e-300)).maximum(0.7 * weight.square().sum())
        return cls(gram, cross(design, target, weight), weight @ target.square(), sizes, noise)

    def by_column(self, values: Tensor) -> Tensor:
        """Repeat each group's value for its columns."""
        return values.repeat_interleave(values.new_tensor(self.sizes, dtype=torch.long))

    def inverse(self, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """Return the columns that are in use, and the inverse of their penalised Gram matrix."""
        by_column = self.by_column(penalties)
        used = by_column.isfinite().nonzero()[:, 0]
        return used, torch.linalg.inv(self.gram[used[:, None], used] + by_column[used].diag())

    def coefficients(self, penalties: Tensor) -> Tensor:
        """Return the ridge coefficients. A group whose penalty is infinite has zeros."""
        used, inverse = self.inverse(penalties)
        return torch.zeros_like(self.loadings).index_copy_(0, used, inverse @ self.loadings[used])

    def evidence(self, penalties: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each group's log evidence given the others, its highest, and that penalty."""
        used, inverse = self.inverse(penalties)
        coefficients, overlap = inverse @ self.loadings[used], self.gram[used]
        unexplained = self.square - (coefficients * self.loadings[used]).sum(0)
        spread = unexplained.maximum(1e-12 * self.square).clamp_min(1e-300).sqrt()
        left = (self.loadings - overlap.T @ coefficients) / spread
        sizes = used.new_tensor(self.sizes)
        starts, found = sizes.cumsum(0) - sizes, penalties.new_zeros(3, len(sizes))
        for size, is_used in {*zip(self.sizes, penalties.isfinite().tolist(), strict=True)}:
            alike = ((sizes == size) & (penalties.isfinite() == is_used)).nonzero()[:, 0]
            columns = starts[alike, None] + torch.arange(size).to(starts)
            own = penalties[alike, None]
            if is_used:
                # What the group would find if it alone were taken out.
                places = torch.searchsorted(used, columns)
                values, axes = torch.linalg.eigh(inverse[places[:, :, None], places[:, None]])
                products = axes.mT @ coefficients[places] / spread / values[:, :, None]
                values = 1 / values - own
            else:
                edges = overlap.index_select(1, columns.flatten()).T
                solved = (edges @ inverse).view(*columns.shape, -1)
                shared = solved @ edges.reshape(solved.shape).mT
                blocks = self.gram[columns[:, :, None], columns[:, None]] - shared
                values, axes = torch.linalg.eigh(blocks)
                products = axes.mT @ left[columns]
            values = values.clamp_min(0)
            squares = products.square().sum(2) / self.noise[alike, None]
            squares = squares.where(values > 1e-8, 0)
            present = _log_evidence(values, squares, 1 / own, len(spread))
            found[:, alike] = torch.stack([present, *best_evidence(values, squares, len(spread))])
        return found[0], found[1], found[2]


def select(groups: Groups, penalties: Tensor, thresholds: Tensor) -> Tensor:
    """Return penalties under which each group in use has more log evidence than its threshold.

    The search starts from `penalties`. A group whose threshold is −∞ keeps its penalty.
    """
    for _ in range(MAX_MOVES):
        present, highest, best = groups.evidence(penalties)
        used, free = penalties.isfinite(), thresholds == -math.inf
        switch = torch.where(used, thresholds - highest, highest - thresholds)
        stays = used & ~free & (switch <= 0)
        if switch.max() <= TOLERANCE and (highest - present).where(stays, 0).max() <= TOLERANCE:
            break
        # Groups that overlap would overshoot if each went all the way.
        penalties = torch.where(stays, (penalties * best).sqrt(), penalties)
        if switch[chosen := switch.argmax()] > TOLERANCE:
            penalties[chosen] = math.inf if used[chosen] else best[chosen]
    return penalties


class ProductSearch:
    """Finds the log evidence of products of columns, as if they were unrelated to all others."""

    def __init__(self, groups: list[Tensor], residual: Tensor, weight: Tensor) -> None:
        self.sizes, self.outcomes = [group.shape[1] for group in groups], residual.shape[1]
        residual = residual / (weight @ residual.square()).sqrt().clamp_min(1e-150)
        # Single precision is enough for a first choice.
        columns, weight, residual = (v.float() for v in (torch.cat(groups, 1), weight, residual))
        weighted = weight[:, None] * columns
        self._scores = (weighted[:, :, None] * residual[:, None]).flatten(1).T
        sizes, noise = weighted * columns, weight * residual.square().mean(1)
        self._spreads = torch.cat([sizes, sizes * noise[:, None]], 1).T

    def _moments(self, others: Tensor) -> tuple[Tensor, Tensor]:
        """Return `best_evidence`'s arguments, for each own column times each other one."""
        others = others.float()
        squares = (self._scores @ others).double().square().unflatten(0, (-1, self.outcomes)).sum(1)
        size, variance = (self._spreads @ others.square()).double().chunk(2)
        return size, squares * size / variance.clamp_min(1e-300)

    def times_lines(self, lines: Tensor) -> Tensor:
        """Return the evidence of each group times each of these columns."""
        pairs = zip(*(moment.split(self.sizes) for moment in self._moments(lines)), strict=True)
        return torch.stack([best_evidence(a.T, b.T, self.outcomes)[0] for a, b in pairs])

    def times_groups(self, groups: list[Tensor]) -> Tensor:
        """Return the evidence of each own column times each of these groups, which are alike."""
        moments = self._moments(torch.cat([group.float() for group in groups], 1))
        values, squares = (moment.unflatten(1, (len(groups), -1)) for moment in moments)
        return best_evidence(values, squares, self.outcomes)[0]
