"""Least squares on any number of sets of levels, without their indicators.

The set with the most levels is solved exactly, and the others by conjugate gradients on the table
of how much weight each pair of levels shares.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from smm_lightning.maths.leverage import HIDDEN
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.variance import numbered

# The share of a column's size that may be left of the equations, and the steps to get there.
TOLERANCE, MAX_STEPS = 1e-11, 20_000
# The levels absorb a column if they leave less than this share of its standard deviation.
ABSORBED = 1e-6


def as_integers(codes: Tensor) -> Tensor:
    """Return int64 codes, in which a whole number is itself whatever its type."""
    if not codes.is_floating_point():
        return codes.long()
    codes = codes.double().contiguous()
    whole = codes.long()
    return whole.where(codes == whole, codes.view(torch.int64))


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], target: np.ndarray, diagonal: np.ndarray, least: Any
) -> np.ndarray:
    """Solve a system that may be singular, until each column's squared residual is the `least`."""
    solution, residual = np.zeros_like(target), target
    direction = residual / diagonal
    size = (residual * direction).sum(0)
    for _ in range(MAX_STEPS):
        if not (is_open := size > least).any():
            return solution
        image = times(direction)
        step = is_open * size / np.where(is_open, (direction * image).sum(0), 1)
        solution = solution + step * direction
        residual = residual - step * image
        before, size = size, (residual**2 / diagonal).sum(0)
        direction = residual / diagonal + is_open * size / np.where(is_open, before, 1) * direction
    raise ValueError(
        "The sets of fixed effects are too thinly connected to be told apart. Keep the levels "
        "that many rows link to the others, or use a coarser set."
    )


class Panel:
    """Rows with their `shares` and their codes, of shape (n, sets). Without codes it does nothing.

    Attributes:
        codes: Each set's sorted codes.
        index: For each set, the rows' places among those.
        totals: For each set, its levels' shares.
    """

    def __init__(self, codes: Tensor | None, shares: Tensor, units: Tensor | None = None) -> None:
        self.shares = shares
        self.unit_shares = shares if units is None else shares / units.clamp_min(1)
        columns = () if codes is None or not len(codes) else as_integers(codes).unbind(1)
        found = list(map(numbered, columns))
        self.codes = [distinct for distinct, _ in found]
        self.index = [index for _, index in found]
        self.totals = [
            shares.new_zeros(len(distinct)).index_add_(0, index, shares).clamp_min(1e-300)
            for distinct, index in found
        ]

    @property
    def finest(self) -> int:
        """The set with the most levels."""
        return max(range(len(self.codes)), key=lambda place: len(self.codes[place]))

    @property
    def freedom(self) -> int:
        """The degrees of freedom that the levels take at most, beside a constant."""
        return sum(len(distinct) - 1 for distinct in self.codes)

    def _shared(self, first: int, second: int) -> Any:
        """Return the share of the rows that has each pair of levels."""
        places = [self.index[own].cpu().numpy() for own in (first, second)]
        return sparse.csr_array((self.shares.cpu().numpy(), places))

    @cached_property
    def _tables(self) -> tuple[Any, Any]:
        """That of the finest set with the others, and that among the others."""
        others = [place for place in range(len(self.codes)) if place != self.finest]
        across = sparse.hstack([self._shared(self.finest, own) for own in others], "csr")
        return across, sparse.bmat([[self._shared(a, b) for b in others] for a in others], "csr")

    def _solve(self, sums: list[Tensor], least: Tensor) -> list[Tensor]:
        means = sums[self.finest] / self.totals[self.finest][:, None]
        if not (others := sums[: self.finest] + sums[self.finest + 1 :]):
            return [means]
        across, among = self._tables
        totals, first = self.totals[self.finest].cpu().numpy()[:, None], means.cpu().numpy()
        rest = _conjugate_gradients(
            lambda effects: among @ effects - across.T @ (across @ effects / totals),
            torch.cat(others).cpu().numpy() - across.T @ first,
            among.diagonal()[:, None].clip(1e-300),
            least.cpu().numpy(),
        )
        effects = list(torch.from_numpy(rest).to(means).split(list(map(len, others))))
        effects.insert(self.finest, torch.from_numpy(first - across @ rest / totals).to(means))
        return effects

    def effects(self, blocks: Iterable[Tensor], *, with_mean: bool = False) -> list[Tensor]:
        """Return each set's effects on columns that come in consecutive blocks of rows.

        Their mean is zero in every set, unless the first is to hold the columns' mean too.
        """
        sums, squares, start = list[Tensor](), self.shares.new_zeros(()), 0
        for block in blocks:
            rows = slice(start, start := start + len(block))
            weighted = self.shares[rows, None] * block
            squares = squares + (weighted * block).sum(0)
            sums = sums or [weighted.new_zeros(len(own), block.shape[1]) for own in self.codes]
            for total, index in zip(sums, self.index, strict=True):
                total.index_add_(0, index[rows], weighted)
        mean = sums[0].sum(0)
        pairs = list(zip(sums, self.totals, strict=True))
        centred = [own - totals[:, None] * mean for own, totals in pairs]
        # A large mean leaves its rounding in the sums.
        size = squares - mean.square() + (1e-3 * mean).square()
        found = self._solve(centred, TOLERANCE**2 * size)
        found = [own - totals @ own for own, totals in zip(found, self.totals, strict=True)]
        return [found[0] + mean, *found[1:]] if with_mean else found

    def of_rows(self, effects: list[Tensor]) -> Tensor:
        """Return the sum of each row's effects."""
        pairs = zip(effects, self.index, strict=True)
        return reduce(Tensor.add_, (own.index_select(0, index) for own, index in pairs))

    def levels(self, values: Tensor) -> Tensor | float:
        """Return what the levels add to the mean of values of any shape."""
        if not self.codes or not values.numel():
            return 0.0
        return self.of_rows(self.effects([flat(values)])).view(values.shape)

    def within(self, values: Tensor) -> Tensor:
        """Return the values without that. An absorbed column becomes zero, and so has no slope."""
        if not self.codes or not values.numel():
            return values
        columns = flat(values).double()
        centred = columns - columns[0]
        centred -= self.shares @ centred
        levels = self.levels(centred)
        before = self.shares @ centred.square()
        after = self.shares @ centred.sub_(levels).square_()
        return (columns - levels).mul_(after >= ABSORBED**2 * before).view(values.shape)

    def absorbs(self, columns: Tensor) -> Tensor:
        """Return which columns vary, and only from level to level."""
        return columns.any(0) & ~self.within(columns).any(0)

    def nested(self, labels: Tensor | None) -> list[bool]:
        """Return for each set whether every level lies in one of these clusters."""
        return [
            labels is not None
            and torch.empty_like(totals, dtype=labels.dtype)
            .scatter_(0, index, labels)[index]
            .equal(labels)
            for index, totals in zip(self.index, self.totals, strict=True)
        ]

    def kept(self, labels: Tensor | None = None) -> Tensor:
        """Return the share of each row's noise that `within` leaves, exactly so in a full grid.

        A set that is nested in the clusters takes nothing from their sums of scores.
        """
        kept = torch.ones_like(self.shares)
        for index, totals, is_nested in zip(
            self.index, self.totals, self.nested(labels), strict=True
        ):
            if not is_nested:
                kept *= (1 - self.unit_shares / totals[index]) / (1 - self.unit_shares)
        return kept.clamp_min(1 - HIDDEN)

    def in_runs(self, length: int) -> Tensor:
        """Return a random order that keeps up to this many rows of the finest levels together."""
        index, generator = self.index[self.finest].cpu(), torch.Generator().manual_seed(0)
        order = torch.randperm(len(index), generator=generator)
        levels, by_level = index[order].sort(stable=True)
        earlier = torch.arange(len(index)) - torch.searchsorted(levels, levels)
        runs = (earlier % length == 0).cumsum(0) - 1
        turns = torch.randperm(int(runs[-1]) + 1, generator=generator)[runs]
        return order[by_level][turns.argsort(stable=True)].to(self.shares.device)
