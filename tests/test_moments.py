import pytest
import torch
from helpers import MODULES, confounded, cut_short, fit, linear, vector
from scipy import stats

from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.moments import BoundedMoment, QuantileMoment


def test_moments_match_their_formulas():
    r, zero = torch.linspace(-9, 9, 7)[:, None], torch.zeros(7, 1)
    torch.testing.assert_close(
        BoundedMoment(kind="tanh", scale=2.0)(zero, r), 2 * torch.tanh(r / 2)
    )
    torch.testing.assert_close(
        BoundedMoment(kind="huber", scale=2.0, width=2)(zero, r), r.clamp(-4, 4)
    )
    torch.testing.assert_close(
        QuantileMoment(0.3, scale=1e-3)(zero, r + 1), 0.3 - (r + 1 < 0).float()
    )


@pytest.mark.parametrize("shape", ["tanh", "huber"])
@pytest.mark.parametrize("kind", MODULES)
def test_a_bounded_moment_resists_corrupted_rows_in_any_units(kind, shape):
    rows = confounded(1000)
    rows["t"][:50] *= 10
    data, bounded = IVDataModule(rows["t"], 1000 * rows["y"], rows["z"]), BoundedMoment(kind=shape)
    modules = [fit(kind(linear(), moment_fn=m), data, max_epochs=12) for m in (None, bounded)]
    plain, robust = (vector(module.model)[0] / 1000 for module in modules)
    assert abs(robust - 2) < 0.2 < 0.5 < abs(plain - 2)
    assert modules[1].moment_fn.scale.item() == pytest.approx(1100, rel=0.2)


@pytest.mark.parametrize("quantile", [0.25, 0.5, 0.9])
def test_the_quantile_moment_finds_the_structural_quantile(quantile):
    module = KernelSMMLitModule(linear(), moment_fn=QuantileMoment(quantile))
    fit(module, IVDataModule(**confounded(5000), val_fraction=0))
    expected = [2, 1 + stats.norm.ppf(quantile) * 1.04**0.5]
    assert vector(module.model).tolist() == pytest.approx(expected, abs=0.1)


@cut_short
def test_two_fits_with_one_moment_keep_their_own_scales():
    rows, median = confounded(), QuantileMoment()
    data = IVDataModule(**rows)
    first = fit(KernelSMMLitModule(linear(), moment_fn=median), data)
    before = summarize(first, data).std_errors
    smaller = IVDataModule(rows["t"], rows["y"] / 1000, rows["z"])
    fit(KernelSMMLitModule(linear(), moment_fn=median), smaller)
    assert torch.equal(summarize(first, data).std_errors, before)
