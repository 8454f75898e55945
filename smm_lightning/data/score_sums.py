"""The covariance of a sum of scores, a batch at a time."""

import operator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.variance import cluster_sums, covariance

# Sums within clusters are merged after this many batches, which bounds their memory.
MERGE_EVERY = 32


class ScoreSums:
    """Adds up what `Batch.covariance` gives for one batch. Clusters may span batches and ranks."""

    def __init__(self) -> None:
        self.independent: Any = 0.0
        self.clustered: list[tuple[Tensor, Tensor]] = []

    def add(self, rows: Batch, scores: Tensor) -> None:
        if rows.cluster is None:
            self.independent = self.independent + rows.covariance(scores)
            return
        self.clustered.append((scores, rows.cluster))
        if len(self.clustered) > MERGE_EVERY:
            scores, labels = map(torch.cat, zip(*self.clustered, strict=True))
            labels, index = labels.unique(dim=0, return_inverse=True)
            self.clustered = [(cluster_sums(scores, index), labels)]

    def covariance(self, ranks: Ranks) -> Tensor:
        if clustered := [pair for own in ranks.gather(self.clustered) for pair in own]:
            return covariance(*map(torch.cat, zip(*clustered, strict=True)))
        return reduce(operator.add, ranks.gather(self.independent))
