"""The folds of cross-fitting.

A fold must say nothing about its rows' t or y, or a learner could read those off what is missing
from the other folds. So each cluster, or else each single occurrence of a row, draws a fold of its
own. The draw is seeded by the row's key, which makes it the same on all ranks, under any loader,
and after resuming.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.holdout import scrambled

FOLDS = 5


def fold_of(keys: Tensor) -> Tensor:
    # The low bits of a product are the least well mixed.
    return (scrambled(keys) >> 24).remainder(FOLDS)


def keys_of_occurrences(keys: Tensor) -> Tensor:
    """Return keys under which equal rows differ too. The first of them keeps its key."""
    ordered, order = keys.sort(stable=True)
    earlier_copies = torch.arange(len(keys), device=keys.device) - torch.searchsorted(
        ordered, ordered
    )
    return keys + scrambled(earlier_copies)[order.argsort()]


class Sampling(NamedTuple):
    """How the rows of a regression were drawn.

    Attributes:
        weight: Their weights, which sum to one.
        folds: A whole number for each row, whose remainder by `FOLDS` is its fold.
        clusters: Their clusters, if they have any.
        counts: How many independent units each row stands for, if not one.
    """

    weight: Tensor
    folds: Tensor
    clusters: Tensor | None = None
    counts: Tensor | None = None

    def weighted(self, factor: Tensor) -> "Sampling":
        return self._replace(weight=self.weight * factor / (self.weight @ factor))

    def in_fold(self, fold: int) -> Tensor:
        return self.folds % FOLDS == fold

    @property
    def other_units(self) -> Tensor:
        """The share of each row's weight that stays in training when its fold is left out."""
        if self.counts is None:
            return torch.zeros_like(self.weight)
        return 1 - 1 / self.counts.to(self.weight).clamp_min(1)
