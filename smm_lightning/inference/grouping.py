"""The groups of rows whose noise may be related: clusters, and windows of time."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.maths.variance import cluster_sums, window_sums


class Grouping(NamedTuple):
    """Rows with different `labels` are about independent. Without any, all rows are.

    If the groups are windows of `time`, a variance is Bartlett's, which lets them slide.
    """

    labels: Tensor | None = None
    time: Tensor | None = None

    def sums(self, values: Tensor) -> Tensor:
        return cluster_sums(values, self.labels)

    def factor(self, scores: Tensor, counts: Tensor | None) -> Tensor:
        """Return F, such that FᵀF is the covariance of the scores' sums."""
        if self.time is not None:
            return window_sums(scores, self.time)
        if self.labels is None and counts is not None:
            return scores / counts[:, None].clamp_min(1).to(scores).sqrt()
        return self.sums(scores)


def groupings(rows: Batch) -> list[Grouping]:
    """Return the rows or each clustering, then the cells of two, and then any windows."""
    found = list(map(Grouping, rows.clusterings)) or [Grouping()]
    if len(rows.clusterings) == 2:
        first, second = rows.clusterings
        found.append(Grouping(first * len(rows) + second))
    if rows.time is not None:
        found.append(Grouping(rows.time.floor(), rows.time))
    return found


def pair_share(samples: Sequence[Sample]) -> float:
    """Return the chance that a sampled row's neighbour in the user's data is sampled too."""
    if all(sample.complete for sample in samples):
        return 1.0
    places = torch.cat([s.places for s in samples if s.places is not None]).sort().values
    at_random = sum(len(s.rows) for s in samples) / sum(s.total for s in samples)
    return max(float((places.diff() == 1).double().mean()), at_random)
