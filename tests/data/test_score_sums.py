"""Clustered errors from samples of the rows."""

import pytest
import torch

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import whole_cluster_scores


def sampled(rows, count):
    order = torch.randperm(len(rows))
    return Sample(rows[order[:count]], False, len(rows), rest=Sample.of(rows[order[count:]]))


@pytest.mark.parametrize("shared_clusters", [True, False])
def test_parts_sampled_at_unequal_rates_give_the_variance_of_all_rows(shared_clusters):
    cluster = torch.randint(2000, (10_000,))
    cluster = cluster if shared_clusters else cluster.sort().values
    y = (torch.randn(2000)[cluster] + torch.randn(10_000)).double()[:, None]
    weight = 0.5 + torch.rand(10_000).double()
    y[8000:] *= 3
    rows = Batch(y, y, y, weight=weight, cluster=cluster)
    sums = torch.zeros(2000).double().index_add(0, cluster, weight * y[:, 0] / weight.sum())

    variances = []
    for _ in range(30):
        parts = [sampled(rows[:8000], 400), sampled(rows[8000:], 1500)]
        scores = whole_cluster_scores(parts, lambda _, some: some.y)
        variances.append(concatenate([part.rows for part in parts]).covariance(scores))

    assert torch.cat(variances).mean().item() == pytest.approx(sums.square().sum().item(), rel=0.03)
