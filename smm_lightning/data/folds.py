"""The folds of cross-fitting, and the rows that are set aside if there are none for validation.

Rows are recognised by their cluster, or else by their values, since a loader does not say which
rows it serves.

A fold must say nothing about its rows' t or y, or a learner could read those off what is missing
from the other folds. So each cluster, or else each single occurrence of a row, draws a fold of its
own. The draw is seeded by the row's key, which makes it the same on all ranks, under any loader,
and after resuming.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import as_numbers
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat

# One in so many keys is set aside.
SET_ASIDE = 5
FOLDS = 5


def hash_rows(*blocks: Tensor) -> Tensor:
    """Return a hash of each row, from the bits of a few columns of each block."""
    bits = (
        torch.cat([spread(flat(values).T, 8).float() for values in blocks]).view(torch.int32).long()
    )
    return (bits * (torch.arange(3, len(bits) + 3, device=bits.device)[:, None] ** 6 | 1)).sum(0)


def scrambled(keys: Tensor) -> Tensor:
    """Return keys whose order is unrelated to that of the values that they came from."""
    for _ in range(2):
        keys = (keys ^ (keys >> 31)) * 0x2545F4914F6CDD1D
    return keys


def hash_columns(columns: Tensor) -> Tensor:
    """Return a hash of each row, from the bits of all its columns in single precision."""
    bits = columns.float().contiguous().view(torch.int32).long()
    factors = scrambled(torch.arange(1, bits.shape[1] + 1, device=bits.device)) | 1
    return scrambled(bits * factors).sum(1)


def row_keys(rows: Batch, u: Tensor, labels: Tensor | None) -> Tensor:
    """Return keys that only the rows of one cluster share, or without labels only equal rows."""
    if labels is None:
        # A fit and its summary differ in the fixed effects that y holds.
        marks = rows.y if rows.fixed_effects is None else rows.fixed_effects
        return hash_rows(as_numbers(rows.t), marks, u)
    return (
        labels.double().contiguous().view(torch.int64)
        if labels.is_floating_point()
        else labels.long()
    )


def choose_keys(keys: Tensor) -> Tensor:
    """Return a fifth of the distinct keys, sorted."""
    distinct = keys.unique()
    return distinct[torch.randperm(len(distinct))[: len(distinct) // SET_ASIDE]].sort().values


def is_among(keys: Tensor, chosen: Tensor) -> Tensor:
    return chosen[torch.searchsorted(chosen, keys.contiguous()).clamp_max_(len(chosen) - 1)] == keys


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
