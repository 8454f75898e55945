"""The covariance of a sum of scores, a batch at a time."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.sample import Sample
from smm_lightning.maths.variance import cluster_sums, covariance

# Sums within clusters are merged after this many batches, which bounds their memory.
MERGE_EVERY = 32


class ScoreSums:
    """Adds up what `Batch.covariance` gives for one batch. Clusters may span batches and ranks."""

    def __init__(self) -> None:
        self.independent: Any = 0.0
        self.clustered: list[tuple[Tensor, Tensor]] = []

    def add(self, rows: Batch, scores: Tensor) -> None:
        if rows.cluster is None or rows.time is not None:
            self.independent = self.independent + rows.covariance(scores)
            return
        self.clustered.append((rows.restored(scores), rows.cluster))
        if len(self.clustered) > MERGE_EVERY:
            scores, labels = map(torch.cat, zip(*self.clustered, strict=True))
            labels, index = labels.unique(dim=0, return_inverse=True)
            self.clustered = [(cluster_sums(scores, index), labels)]

    def covariance(self, ranks: Ranks) -> Tensor:
        if clustered := [pair for own in ranks.gather(self.clustered) for pair in own]:
            return covariance(*map(torch.cat, zip(*clustered, strict=True)))
        return reduce(operator.add, ranks.gather(self.independent))


def is_part_of_clusters(samples: Sequence[Sample]) -> bool:
    """Whether the rows are clustered, and have been sampled."""
    return samples[0].rows.cluster is not None and not all(s.complete for s in samples)


def whole_cluster_scores(
    samples: Sequence[Sample], scores: Callable[[Sample, Batch], Tensor]
) -> Tensor:
    """Return scores for the samples' rows, whose clustered covariance is that of a mean over all.

    The rows of a cluster share its sum over all rows. That is weighted by the cluster's chance to
    be in a sample (Horvitz and Thompson, 1952), so memory is bounded for clusters of any size.
    """
    sampled: list[Any] = [sample.rows.cluster for sample in samples]
    labels, index, counts = torch.cat(sampled).unique(return_inverse=True, return_counts=True)
    sums = scores(samples[0], samples[0].rows[:2])
    sums, total = sums.new_zeros(len(labels), sums.shape[1]), 0.0
    log_missed = sums.new_zeros(len(labels))
    for sample in samples:
        each = sums.new_tensor(-len(sample.rows) / sample.total).log1p()
        for rows in sample.blocks():
            weight, own = rows.weights().double(), rows.cluster
            assert own is not None
            places = torch.searchsorted(labels, own.contiguous()).clamp_max(len(labels) - 1)
            total, known = total + float(weight.sum()), labels[places] == own
            if known.any():
                sums.index_add_(0, places[known], weight[known, None] * scores(sample, rows[known]))
                log_missed.index_add_(0, places[known], each.expand(int(known.sum())))
    return sums.div_((total * counts * (1 - log_missed.exp()).sqrt())[:, None])[index]
