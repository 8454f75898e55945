"""Only what z changes given x identifies an effect."""

import pytest
import torch
from helpers import cut_short, each_module_slowly, fit, mlp, shops
from torch import nn

from benchmarks.experiments import discontinuity
from benchmarks.stress_designs import ItemModel
from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, SMMLitModule, summarize
from smm_lightning.objectives.orthogonal import Orthogonalisation


def own_slope(kind, rows, **options):
    module = kind(mlp(3, 16, 1), sparse_iv=False, **options)
    fit(module, IVDataModule(**rows), max_steps=600 if kind is SMMLitModule else -1)
    t, x = rows["t"], rows["x"]
    return (module(t + 0.05, x) - module(t - 0.05, x)).mean().item() / 0.1


@each_module_slowly
@cut_short
def test_rows_that_share_a_covariates_value_and_a_trait_do_not_bias_the_network(kind, monkeypatch):
    rows = shops(4000, 10)
    assert own_slope(kind, rows) == pytest.approx(0.5, abs=0.1)
    monkeypatch.setattr(Orthogonalisation, "loss", lambda *_: None)
    assert own_slope(kind, rows) > 0.65


def test_a_model_with_an_embedding_still_learns_the_level_of_ids_that_move_t():
    item, (z, u) = torch.randint(50, (4000, 1)), torch.randn(2, 4000, 1)
    quality, x = torch.randn(50)[item], torch.cat([item, torch.randn(4000, 8)], 1)
    t = z + u + 2 * quality
    truth = 2 * quality - t
    module = SMMLitModule(ItemModel(), sparse_iv=False)
    fit(module, IVDataModule(t, truth + u + 0.3 * torch.randn(4000, 1), z, x), max_steps=1000)
    assert (module(t, x) - truth).square().mean() < 0.05


@cut_short
def test_a_discontinuity_is_reported_by_the_fit_and_by_each_effect():
    data = IVDataModule(*map(discontinuity(2000, 0).get, "tyzx"))
    with pytest.warns(FitWarning, match="covariates determine the instrument"):
        module = fit(KernelSMMLitModule(mlp(2, 16, 1)), data)
    summary = summarize(module, data)
    assert "covariates determine the instrument" in str(summary)
    with pytest.warns(FitWarning, match="regression discontinuity"):
        assert summary.effect(0, 1, torch.zeros(1, 1)).value.item() == pytest.approx(1, abs=0.5)


def test_the_way_that_the_warning_names_covers():
    covered = 0
    for seed in range(20):
        t, y, z, score = map(discontinuity(4000, seed).get, "tyzx")
        near, x = score[:, 0].abs() < 0.3, torch.cat([score, score * z], 1)
        data = IVDataModule(t[near], y[near], z[near], x[near], val_fraction=0)
        summary = summarize(fit(KernelSMMLitModule(nn.Linear(3, 1), kernel="linear"), data), data)
        low, high = summary.conf_int()[0]
        covered += low < 1 < high
    assert covered >= 17
