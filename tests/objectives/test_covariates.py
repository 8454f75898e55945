import pytest
import torch
from helpers import MODULES, confounded, fit, linear

from smm_lightning import IVDataModule


@pytest.mark.parametrize("allowed", [False, True])
@pytest.mark.parametrize("kind", MODULES)
def test_covariates_become_instruments_only_on_request(kind, allowed):
    """x² moves both t and y, and the model is linear in x."""
    rows, x = confounded(2000), torch.randn(2000, 1)
    data = IVDataModule(rows["t"] + x**2, rows["y"] + 3 * x**2, rows["z"], x)
    module = fit(kind(linear(2), covariates_as_instruments=allowed), data, max_steps=200)
    miss = abs(module.model.weight[0, 0].item() - 2)
    assert miss > 0.4 if allowed else miss < 0.1
