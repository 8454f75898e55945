import math

import pytest
import torch

from smm_lightning.nuisance.tails import resolution, tail_limit

SIZES = {
    "normal": lambda n: torch.randn(n).abs(),
    "Student": lambda n: (torch.randn(n) / torch.randn(n, 2).norm(dim=1)).abs(),
    "Cauchy": lambda n: torch.empty(n).cauchy_().abs(),
    "lognormal": lambda n: (2 * torch.randn(n)).exp(),
    "Pareto": lambda n: (1 - torch.rand(n)) ** -0.7,
}


@pytest.mark.parametrize("name", SIZES)
def test_a_single_population_is_seldom_cut(name):
    samples = [SIZES[name](n) for n in (40, 400, 4000) for _ in range(20)]
    assert sum(bool(s.max() > tail_limit(s, len(s) // 3)) for s in samples) <= 3


@pytest.mark.parametrize("name", ["normal", "Student"])
@pytest.mark.parametrize("count", [1, 30, 600])
def test_far_values_are_cut_and_no_others(name, count):
    own = SIZES[name](3000)
    assert own.max() < tail_limit(torch.cat([own, torch.full((count,), 1e9)]), 1200) < 1e9


def test_a_population_that_overlaps_is_cut_where_it_takes_over():
    sizes = torch.cat([torch.randn(3000), 15 * torch.randn(500), 1e6 * torch.ones(5)]).abs()
    assert 3 < tail_limit(sizes, 1200) < 8


def test_other_samples_get_a_limit_beyond_the_tail_unless_this_one_is_tiny():
    assert 6 < tail_limit(torch.randn(3000), 1000) < 30
    assert math.log(tail_limit(torch.ones(3), 1)) > 100


def test_resolution():
    assert resolution(torch.tensor([3.0, 0, 0.5, 3])) == 0.5
    assert resolution(torch.ones(4)) == 0


def test_a_far_population_does_not_draw_the_cut_into_a_skewed_one():
    for _ in range(100):
        own = 0.7 * torch.randn(4000).square() + 0.1 * torch.randn(4000)
        sizes = torch.cat([own, 300 * torch.rand(20)])
        assert (own > tail_limit(sizes, 1600)).sum() <= 40


def test_stragglers_go_with_a_population_that_is_known():
    own, stragglers = torch.randn(3000).abs(), torch.tensor([7.0, 8.0])
    assert own.max() < tail_limit(torch.cat([own, stragglers, 100 + torch.rand(40)]), 1200) < 7
