"""Group selection and curves, against dense Gaussian formulas."""

import math

import pytest
import torch

from smm_lightning.nuisance.curves import SHAPES, Curves, interpolate
from smm_lightning.nuisance.selection import Groups, ProductSearch, select

ROWS, SIZES = 200, [1, 3, 3, 2]


def problem():
    design = torch.randn(ROWS, sum(SIZES)).double() + 0.3 * torch.randn(ROWS, 1)
    y = design[:, :1] + design[:, 1:4].sum(1, keepdim=True) / 2 + torch.randn(ROWS, 1)
    moments = design.T @ design / ROWS, design.T @ y / ROWS, y.square().mean(0)
    return design, y, Groups(*moments, SIZES, torch.full((4,), 1 / ROWS).double())


def covariance(design, penalties):
    """That of y, in variances of the noise."""
    prior = 1 / penalties.repeat_interleave(torch.tensor(SIZES)) / ROWS
    return torch.eye(ROWS) + design * prior @ design.T


def test_each_groups_evidence_is_a_ratio_of_gaussian_likelihoods():
    (design, y, groups), penalties = problem(), torch.tensor([0.1, 0.5, math.inf, 2]).double()
    noise = y.T @ torch.linalg.solve(covariance(design, penalties), y) / ROWS

    def likelihood(index, penalty):
        own = penalties.index_fill(0, torch.tensor(index), penalty)
        marginal = torch.distributions.MultivariateNormal(
            0 * y[:, 0], noise * covariance(design, own)
        )
        return marginal.log_prob(y[:, 0]).item()

    present, highest, best = groups.evidence(penalties)
    for index in range(4):
        # The noise is what is estimated; the ratio of prior to noise is the same.
        gains = [
            likelihood(index, p) - likelihood(index, math.inf)
            for p in (penalties[index], best[index])
        ]
        assert [present[index], highest[index]] == pytest.approx(gains, abs=1e-4)


def test_coefficients_are_the_posterior_mean():
    (design, y, groups), penalties = problem(), torch.tensor([0.1, 0.5, 1, 2]).double()
    precision = design.T @ design + ROWS * penalties.repeat_interleave(torch.tensor(SIZES)).diag()
    torch.testing.assert_close(groups.coefficients(penalties), precision.inverse() @ design.T @ y)


def test_selection_finds_the_groups_that_matter():
    start, thresholds = torch.tensor([math.inf, math.inf, 1, 1]).double(), torch.full((4,), 3.0)
    assert select(problem()[2], start, thresholds).isfinite().tolist() == [True, True, False, False]


def test_repeating_rows_within_clusters_adds_no_evidence():
    (design, y, _), found = problem(), []
    for copies in (1, 5):
        columns, target = design.repeat(copies, 1), y.repeat(copies, 1)
        weight, labels = torch.ones(len(target)).double() / len(target), torch.arange(ROWS)
        gram = design.T @ design / ROWS
        groups = Groups.of(columns, gram, SIZES, target, target, weight, labels.repeat(copies))
        found.append(groups.noise)
    torch.testing.assert_close(*found)


def test_the_detector_points_to_the_product_in_the_residual():
    columns, weight = torch.randn(500, 6).double(), torch.ones(500).double() / 500
    residual = columns[:, 1:2] * columns[:, 5:] + torch.randn(500, 1)
    search = ProductSearch(list(columns[:, :3].split(1, 1)), residual, weight)
    assert (search.times_lines(columns[:, 3:]) > 5).nonzero().tolist() == [[1, 2]]
    assert (search.times_groups([columns[:, 3:]])[:, 0] > 5).tolist() == [False, True, False]


def test_interpolation_is_linear_between_knots_and_flat_beyond():
    knots, table = torch.tensor([[0.0, 1, 3]]), torch.tensor([[[0.0], [2], [0]]])
    found = interpolate(knots, table, torch.tensor([[-1, 0.5, 1, 2.5, 9]]))
    assert found.flatten().tolist() == [0, 1, 2, 0.5, 0]


@pytest.mark.parametrize("shape", SHAPES)
def test_curves_hold_no_line_and_can_follow_a_wave(shape):
    column = torch.randn(4000).double()
    values = Curves.of(column[:, None], shape)(column[:, None])
    line = torch.stack([column**0, column], 1)
    assert (line.T @ values / 4000).abs().max() < 0.05
    assert values.square().mean(0).sum().item() == pytest.approx(1, abs=0.15)
    terms, wave = torch.cat([line, values], 1), (2 * column[:, None]).sin()
    fitted = terms @ torch.linalg.lstsq(terms, wave, driver="gelsd").solution
    assert (fitted - wave).square().mean() < 0.02
