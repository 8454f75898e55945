"""Which rows `contamination` leaves out."""

import pytest
import torch
from helpers import confounded

from benchmarks import ordinary_designs, wrong_rows_designs
from benchmarks.wrong_rows_designs import FAULTS, skewed, spoil
from smm_lightning.data.batch import as_batch
from smm_lightning.datasets import simple_iv
from smm_lightning.nuisance.outlier_detector import fit_detector


def rejected(rows, fresh=None, share=0.2):
    return fit_detector(as_batch(rows), share).rejects(as_batch(fresh or rows))


@pytest.mark.parametrize("fault", list(FAULTS)[1:])
def test_wrong_rows_are_rejected_among_fresh_rows_too(fault):
    (rows, _), (fresh, wrong) = (spoil(skewed(3000, seed), fault, seed) for seed in (0, 1))
    found = rejected(rows, fresh)
    assert found[wrong].double().mean() > (0.55 if fault == "t shuffled" else 0.85)
    assert found[~wrong].double().mean() < 0.01


def test_the_fit_does_not_bend_toward_wrong_rows_at_the_edges():
    rows = simple_iv(1000, corrupted=0.3)
    wrong, found = (rows["t"] != simple_iv(1000)["t"])[:, 0], rejected(rows, share=0.4)
    assert found[wrong & (rows["t"][:, 0].abs() > 8)].double().mean() > 0.95
    assert found[~wrong].sum() <= 5


def _changed(**columns):
    def design(n, seed):
        rows = {**confounded(n, seed), "x": (torch.rand(n, 1) < 0.1).float()}
        return rows | {role: column(**rows) for role, column in columns.items()}

    return design


SOUND = {
    "skewed": skewed,
    "Student noise": wrong_rows_designs.student,
    "lognormal noise": wrong_rows_designs.spending,
    "censored": ordinary_designs.censored,
    "a rare binary outcome": _changed(y=lambda y, **_: (y > 7).float()),
    "a rare binary treatment": _changed(t=lambda t, **_: (t > 2).float()),
    "counts": _changed(y=lambda y, **_: torch.poisson((y / 4).exp())),
    "mostly zero": _changed(y=lambda y, **_: (y / 3).exp() * (torch.rand_like(y) < 0.15)),
    "a noisy group": _changed(y=lambda y, x, **_: y + 20 * x * torch.randn_like(y)),
    "a group far apart": _changed(y=lambda y, x, **_: y + 500 * x),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_rows_are_kept(name):
    assert rejected(SOUND[name](2000, 0)).sum() <= 4


@pytest.mark.parametrize("role", "tyz")
def test_a_code_is_rejected_in_a_column_of_zeros_and_ones(role):
    rows = confounded(1000)
    rows[role] = (rows[role] > 0).float().index_fill(0, torch.arange(20), 9999)
    assert rejected(rows).nonzero().flatten().tolist() == list(range(20))


def test_a_value_beyond_anything_in_the_sample_is_rejected_and_defused():
    rows = confounded(1000)
    detector = fit_detector(as_batch(rows), 0.1)
    rows["t"][3], rows["y"][4] = 1e30, -1e30
    trimmed = detector(as_batch({**rows, "weight": torch.full((1000,), 2.0)}))
    assert trimmed.weight.tolist() == [2.0] * 3 + [0, 0] + [2.0] * 995
    assert max(trimmed.t.abs().max(), trimmed.y.abs().max()) < 20


def test_no_more_than_the_share_is_rejected_and_the_worst_go_first():
    rows = confounded(1000)
    rows["y"][:100] += torch.linspace(2000, 100, 100)[:, None]
    found = rejected(rows, share=0.05)
    assert found.sum() == 50
    assert found[:30].all()
