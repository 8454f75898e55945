"""The one variance and the joint test, against dense versions and simulations."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from smm_lightning.data.batch import Batch
from smm_lightning.inference.joint_test import _pair_pvalue, joint_pvalue
from smm_lightning.inference.noise import FirstStage, Noise, Pulls, hat_basis


def rows_of(count, **columns):
    ones = torch.ones(count, 1).double()
    return Batch(ones, ones, ones, **columns)


def regression(design, y, **columns):
    """Return the noise and the pulls of weighted least squares."""
    rows = rows_of(len(y), **columns)
    pulls = design @ torch.linalg.inv(design.T @ (rows.shares()[:, None] * design))
    residuals = y - design @ (pulls.T @ (rows.shares() * y))
    return Noise(rows, residuals[:, None], hat_basis(design[:, None], rows)), Pulls(pulls[:, None])


def line(count, width=3):
    design = torch.randn(count, width).double()
    design[:, 0] = 1
    return design, torch.randn(count).double() * (0.5 + design[:, 1].abs())


@pytest.mark.parametrize("clusters", [120, 40, 9])
def test_the_robust_way_is_bell_and_mccaffreys(clusters):
    (design, y), labels = line(120), torch.randperm(120) % clusters
    noise, pulls = regression(design, y, cluster=None if clusters == 120 else labels)
    pull = np.linalg.pinv(design.numpy())[1]
    left = np.eye(120) - design.numpy() @ np.linalg.pinv(design.numpy())
    columns = np.zeros((120, clusters))
    for group in range(clusters):
        own = (labels == group).numpy()
        columns[own, group] = (
            linalg.fractional_matrix_power(left[own][:, own], -0.5).real @ pull[own]
        )
    values = np.linalg.eigvalsh(columns.T @ left @ columns)
    found = noise.spread(pulls)
    assert found.variance[0, 1].item() == pytest.approx(((y.numpy() @ left @ columns) ** 2).sum())
    assert found.freedom[0, 1].item() == pytest.approx(
        values.sum() ** 2 / (values**2).sum(), rel=0.1
    )


def test_a_mean_of_clusters_gets_students_interval():
    y, labels = torch.randn(60).double(), torch.arange(60) % 6
    noise, pulls = regression(torch.ones(60, 1).double(), y + labels, cluster=labels)
    means = (y + labels).view(10, 6).mean(0)
    expected = stats.t.ppf(0.975, 5) * stats.sem(means.numpy())
    assert noise.spread(pulls).bounds(0.95)[1].item() == pytest.approx(expected, rel=0.02)


def test_a_single_treated_cluster_borrows_the_others_noise():
    labels = torch.arange(2000) // 20
    design = torch.stack([torch.ones(2000), labels == 0], 1).double()
    y = (torch.randn(100)[labels] + torch.randn(2000)).double()
    noise, pulls = regression(design, y, cluster=labels)
    expected = y.view(100, 20).mean(1)[1:].std() * (1 + 1 / 99) ** 0.5
    assert noise.spread(pulls).std_errors()[1].item() == pytest.approx(expected.item(), rel=0.02)


def test_pooling_does_not_widen_what_many_rows_show_to_be_narrow():
    design, _ = line(20_000)
    y = torch.randn(20_000).double() / (0.3 + design[:, 1].abs())
    noise, pulls = regression(design, y)
    ratio = noise.spread(pulls).std_errors() / noise.covariance(pulls).diagonal().sqrt()
    assert ratio.max() < 1.07


@pytest.mark.parametrize("clustered", [False, True])
def test_counts_equal_repeated_rows(clustered):
    (design, y), counts, labels = line(60), torch.randint(1, 4, (60,)), torch.arange(60) % 12
    each = torch.arange(60).repeat_interleave(counts)
    found = regression(
        design, y, weight=counts, frequency_weight=counts, cluster=labels if clustered else None
    )
    expected = regression(design[each], y[each], cluster=labels[each] if clustered else None)
    torch.testing.assert_close(found[0].spread(found[1]), expected[0].spread(expected[1]))


def test_many_values_get_nearly_the_intervals_that_they_get_alone():
    """The first level of a category has two rows, which must not cost the others their freedom."""
    level = torch.cat([torch.zeros(2), 1 + torch.arange(398) % 2])
    design = torch.stack([torch.ones(400), level == 1, level == 2, torch.randn(400)], 1).double()
    noise, pulls = regression(design, torch.randn(400).double())
    together = noise.spread(pulls, design[2:]).bounds(0.95)[1]
    alone = noise.spread(pulls, design[2:30]).bounds(0.95)[1]
    torch.testing.assert_close(together[:28], alone, rtol=0.03, atol=0)


@pytest.mark.parametrize("strength", [0.05, 0.4])
def test_the_bounds_are_where_anderson_and_rubins_test_begins_to_reject(strength):
    z, u, e = torch.randn(3, 200).double()
    t = strength * z + u - z * (z @ u) / (z @ z)
    y, rows, pull = t + u + e, rows_of(200), (200 * z / (z @ t))[:, None, None]
    slope, basis = z @ y / (z @ t), hat_basis(pull, rows)
    left = (t - strength * z)[:, None, None]
    noise = Noise(rows, (y - slope * t)[:, None], basis, FirstStage(-left, pull))
    spread = noise.spread(Pulls(pull))
    own = type(spread)(*(part[:1] for part in spread))
    ends = [slope + end for end in own.bounds(0.95)]
    assert all(map(math.isinf, ends)) == (strength < 0.1)
    for end in filter(math.isfinite, ends):
        moved = y - end * t
        residual = (moved - z * (z @ moved) / (z @ z)) / (1 - z**2 / (z @ z)).sqrt()
        statistic = (z @ moved).abs() / (z * residual).norm()
        assert statistic.item() == pytest.approx(stats.t.ppf(0.975, own.freedom.item()), rel=1e-3)


def test_the_joint_tests_distribution_is_that_of_all_changes_of_sign():
    sums = torch.randn(14, 3).double() + 0.5
    signs = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=14))).double()
    lengths = (signs @ sums).square().sum(1)
    for share in (0.05, 0.2):
        total = lengths.quantile(1 - share).sqrt()[None]
        assert _pair_pvalue(total, sums, torch.ones(14).double()) == pytest.approx(share, rel=0.15)


def joint(moments, clusters, signal=0.0):
    labels = torch.arange(400) % clusters
    x = torch.randn(400, moments).double()
    y = (torch.randn(clusters)[labels] + torch.randn(400) + signal * x[:, 0])[:, None]
    weights, ones = (x - x.mean(0))[:, None], torch.ones(400, 1, 1).double()
    return joint_pvalue(weights, y - y.mean(), ones, rows_of(400, cluster=labels))


@pytest.mark.parametrize(("moments", "clusters"), [(30, 10), (2, 8), (40, 50)])
def test_a_joint_test_keeps_its_level_and_its_power(moments, clusters):
    assert 0.01 < np.mean([joint(moments, clusters) < 0.05 for _ in range(300)]) < 0.08
    assert np.mean([joint(moments, clusters, 1.0) < 0.05 for _ in range(20)]) > 0.8


def test_it_is_not_made_on_too_few_clusters_or_of_each_clusters_own_mean():
    assert math.isnan(joint(3, 5))
    labels, y = torch.arange(400) % 20, torch.randn(400, 1).double()
    own = torch.eye(20).double()[labels, None, 1:] - 1 / 20
    ones = torch.ones(400, 1, 1).double()
    assert math.isnan(joint_pvalue(own, y - y.mean(), ones, rows_of(400, cluster=labels)))
