"""Taking out fixed effects, against least squares on their indicators."""

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

from smm_lightning.maths.panel import Panel
from smm_lightning.maths.variance import numbered


def unbalanced(sets, n=300):
    codes = torch.stack([torch.randint(size, (n,)) ** 2 for size in (7, 60, 4)[:sets]], 1)
    weight = torch.rand(n, dtype=torch.float64) + 0.1
    return codes, weight / weight.sum()


def dense_residuals(values, codes, shares):
    indicators = torch.cat([one_hot(column) for column in codes.T], 1).double().numpy()
    root = shares.sqrt()[:, None].numpy()
    fit = np.linalg.lstsq(root * indicators, root * values.numpy(), rcond=None)[0]
    return values - torch.from_numpy(indicators @ fit)


@pytest.mark.parametrize("sets", [1, 2, 3])
def test_within_is_the_residual_on_indicators_plus_the_mean(sets):
    codes, shares = unbalanced(sets)
    values = torch.randn(300, 3, dtype=torch.float64) * torch.tensor([1, 1e-6, 1]) + codes[:, :1]
    values[:, 2] += 1e6
    expected = dense_residuals(values, codes, shares) + shares @ values
    assert_close(
        Panel(codes, shares).within(values)[:, [0, 2]], expected[:, [0, 2]], rtol=0, atol=1e-7
    )


def test_a_thin_chain_and_a_part_that_no_row_links_are_solved():
    step = torch.arange(400)
    codes = torch.stack([step // 4, (step + 2) // 4 + 1000 * (step >= 300)], 1)
    values, shares = torch.randn(400, 1).double().cumsum(0), torch.full((400,), 1 / 400).double()
    shares /= shares.sum()
    expected = dense_residuals(values, codes, shares) + shares @ values
    assert_close(Panel(codes, shares).within(values), expected, rtol=0, atol=1e-7)


def test_a_sum_of_levels_is_absorbed_and_a_constant_is_not():
    codes, shares = unbalanced(2)
    of_levels = codes[:, 0].sin().double() + codes[:, 1].double().sqrt()
    nearly = of_levels + 1e-3 * torch.randn(300)
    columns = torch.stack([of_levels, nearly, torch.full_like(nearly, 3)], 1)
    panel = Panel(codes, shares)
    assert panel.absorbs(columns).tolist() == [True, False, False]
    assert not panel.within(columns)[:, 0].any()
    assert (panel.within(columns)[:, 2] == 3).all()


def test_blocks_give_the_effects_of_all_rows():
    codes, shares = unbalanced(3)
    panel, values = Panel(codes, shares), torch.randn(300, 2, dtype=torch.float64)
    effects = panel.effects(values.split(70), with_mean=True)
    assert_close(values - panel.of_rows(effects), dense_residuals(values, codes, shares))


def test_kept_noise_is_one_less_the_leverage_in_a_full_grid():
    codes = torch.cartesian_prod(torch.arange(6), torch.arange(4))
    shares = torch.full((24,), 1 / 24, dtype=torch.float64)
    left = dense_residuals(torch.eye(24).double(), codes, shares).diagonal()
    panel = Panel(codes, shares)
    # The constant's own leverage is counted with the model's.
    assert_close(panel.kept() * (23 / 24) ** 2, left)
    assert panel.nested(codes[:, 0] // 2) == [True, False]
    assert_close(panel.kept(codes[:, 0] // 2) * 23 / 24, torch.full_like(shares, 5 / 6))


def test_a_sample_in_runs_keeps_small_levels_whole():
    codes = torch.randperm(5000)[:, None] // 5
    order = Panel(codes, torch.full((5000,), 1 / 5000).double()).in_runs(32)
    assert order.sort().values.equal(torch.arange(5000))
    assert (codes[order[:500], 0].unique(return_counts=True)[1] == 5).all()


@pytest.mark.parametrize("labels", [[3, 0, 3, 9], [1, 0, 2, 1], [-1, 5, -1], [10**12, 4], [0.5, 2]])
def test_counting_labels_numbers_them_as_sorting_does(labels):
    labels = torch.tensor(labels)
    assert_close(numbered(labels), labels.unique(return_inverse=True))
