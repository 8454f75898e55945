"""A fit that is worse than the mean of y."""

import warnings

import pytest
import torch
from helpers import fit, mlp

from smm_lightning import IVDataModule, SMMLitModule


@pytest.mark.parametrize("width", [1, 120])
@pytest.mark.parametrize("offset", [0.0, 2.0])
def test_it_is_reported_with_and_without_a_treatment_model(width, offset):
    (z, u), model = torch.randn(2, 1500, 1), mlp(width, 8, 8, 1)
    model[-1].weight.data.zero_()
    model[-1].bias.data.fill_(offset)
    data = IVDataModule(z + u + torch.randn(1500, width), u, z)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        fit(SMMLitModule(model, lr=1e-6), data, max_steps=2)
    assert any("worse than a constant" in str(w.message) for w in shown) == bool(offset)
