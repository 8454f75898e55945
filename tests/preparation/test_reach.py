"""Many treatments, and pictures."""

import pytest
import torch
from sklearn.datasets import load_digits

from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.datasets import digit_iv
from smm_lightning.preparation.plan import Units
from smm_lightning.preparation.reach import is_wide
from smm_lightning.preparation.strength import instrument_strength


def wide(rows):
    return is_wide(rows, Units.of(rows, standardize=True))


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
    assert instrument_strength(Batch(t, t[:, :1], z, x), linear=False).f > 50
