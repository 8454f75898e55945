"""Many treatments, and pictures."""

import pytest
import torch
from helpers import cut_short, each_module_slowly, fit, may_warn, mlp
from sklearn.datasets import load_digits

from benchmarks.estimators import error
from smm_lightning import FitWarning, IVDataModule, SMMLitModule
from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.data.sample import Sample
from smm_lightning.data.units import Units
from smm_lightning.datasets import adversarial_iv, digit_iv
from smm_lightning.linear_iv.strength import instrument_strength
from smm_lightning.nuisance.dimension import is_high_dimensional


def wide(rows):
    return is_high_dimensional(rows, Units.of(rows, standardize=True))


@pytest.mark.parametrize(("count", "rows"), [(17, 300), (24, 4000), (60, 4000)])
def test_treatments_that_each_have_an_instrument_are_not_wide(count, rows):
    z, u = torch.randn(2, rows, count)
    assert not wide(Batch(z + u, u[:, :1], z))
    assert wide(Batch(z[:, :1] + torch.randn(rows, count + 2), u[:, :1], z[:, :1]))


@pytest.mark.parametrize("pictured", ["t", "tz"])
def test_pictures_are_wide_whatever_the_instruments_width(pictured):
    images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    assert wide(as_batch(digit_iv(4000, images.float(), labels, pictured=pictured)))


def test_curved_instruments_for_two_treatments_are_not_called_weak():
    z, x = torch.randn(1500, 2), torch.randn(1500, 12)
    t = z.abs() + 0.5 * torch.randn(1500, 2)
    assert instrument_strength(Sample.of(Batch(t, t[:, :1], z, x)), linear=False).f > 50


@pytest.mark.parametrize(("count", "shared"), [(300, False), (1000, True)])
@each_module_slowly
@may_warn("The instruments explain", "predict the treatment")
def test_five_treatments_and_one_instrument_are_fitted_along_its_axis_with_a_warning(
    kind, count, shared
):
    design = {"shared_noise": shared, "design_seed": 504}
    rows, test = (adversarial_iv(n, **design, seed=101_506 + n) for n in (count, 500))
    with pytest.warns(FitWarning, match="more treatments than the instruments"):
        module = fit(kind(mlp(5, 20, 1)), IVDataModule(**rows), check_val_every_n_epoch=1000)
    assert (
        module.plan.design.treatment_model.identified_axes.shape
        == module.plan.design.treatment_model.means.axes.shape
        == (5, 1)
    )
    assert error(module, test) < 0.03


@cut_short
def test_an_instrument_that_moves_two_treatments_in_its_own_ways_keeps_both():
    z, u, e = torch.randn(3, 1000, 1)
    t = torch.cat([z + u, z.square() + e], 1)
    data = IVDataModule(t, t.sum(1, keepdim=True) + u, z)
    assert (
        fit(
            SMMLitModule(mlp(2, 8, 1)), data, max_steps=1
        ).plan.design.treatment_model.identified_axes
        is None
    )
