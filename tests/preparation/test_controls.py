"""The controls that are taken out of the moment: the control variate, and functions of x."""

import pytest
import torch
from helpers import MODULES, confounded, fit, linear, mlp

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.data.batch import as_batch


def design(n, first_stage):
    z, u = 3 * torch.rand(n, 1), torch.randn(n, 1)
    t = first_stage(z, u)
    return {"t": t, "y": t.sin() + u, "z": z}, u


def controls(rows):
    module = SMMLitModule(mlp(rows["t"].shape[1], 4, 1))
    plan = fit(module, IVDataModule(**rows, val_fraction=0), max_steps=1).plan
    return plan.convert(as_batch(rows)).controls


@pytest.mark.parametrize(
    ("first_stage", "columns"),
    [(lambda z, u: z**2 + u, 1), (lambda z, u: 2 * z + (0.3 + z) * u, 2)],
)
def test_the_controls_recover_the_confounder(first_stage, columns):
    rows, u = design(2000, first_stage)
    found = controls(rows)
    assert found.shape[1] == columns
    explained = found @ torch.linalg.lstsq(found, u.double()).solution
    assert (u - explained).square().mean() < 0.02


def test_a_first_stage_too_rough_to_estimate_gets_no_control():
    rows, _ = design(4000, lambda z, u: 2 * z + (300 * z).sin() + 0.5 * u)
    assert controls(rows).shape[1] == 0


def test_more_noisy_treatments_than_instruments_get_no_control():
    rows, _ = design(1000, lambda z, u: 2 * z + u + torch.randn(1000, 2))
    assert controls({**rows, "y": rows["y"][:, 0]}).shape[1] == 0


def test_large_data_refines_the_control_beyond_its_sample(monkeypatch):
    monkeypatch.setattr("smm_lightning.data.stream.SAMPLE_ROWS", 300)
    rows, u = design(30_000, lambda z, u: z**2 + u)
    assert torch.corrcoef(torch.cat([controls(rows), u], 1).T)[0, 1].square() > 0.999


@pytest.mark.parametrize("allowed", [False, True])
@pytest.mark.parametrize("kind", MODULES)
def test_covariates_become_instruments_only_on_request(kind, allowed):
    """x² moves both t and y, and the model is linear in x."""
    rows, x = confounded(2000), torch.randn(2000, 1)
    data = IVDataModule(rows["t"] + x**2, rows["y"] + 3 * x**2, rows["z"], x)
    module = fit(kind(linear(2), covariates_as_instruments=allowed), data, max_steps=200)
    miss = abs(module.model.weight[0, 0].item() - 2)
    assert miss > 0.4 if allowed else miss < 0.1


def test_a_wrong_control_function_still_beats_least_squares():
    """The confounder enters y through its square, which no control spans."""
    rows, u = design(4000, lambda z, u: 2 * z + u)
    rows["y"] += u**2 - 1
    module = fit(KernelSMMLitModule(mlp(1, 16, 1)), IVDataModule(**rows))
    assert module.plan.control_variate
    # Least squares has an error of 0.8 here.
    assert (module(rows["t"]) - rows["t"].sin()).square().mean() < 0.2
