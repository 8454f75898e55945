"""The folds of cross-fitting.

A row's fold follows from its key: its cluster, or else its values. So it is the same on all ranks,
under any loader, and after resuming.
"""

from typing import NamedTuple

from torch import Tensor

from smm_lightning.data.holdout import scrambled

FOLDS = 5


def fold_of(keys: Tensor) -> Tensor:
    # The low bits of a product are the least well mixed.
    return (scrambled(keys) >> 24).remainder(FOLDS)


class Sampling(NamedTuple):
    """How the rows of a regression were drawn: weights that sum to one, folds and any clusters."""

    weight: Tensor
    folds: Tensor
    clusters: Tensor | None = None

    def weighted(self, factor: Tensor) -> "Sampling":
        return self._replace(weight=self.weight * factor / (self.weight @ factor))
