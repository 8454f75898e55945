import math

import pytest
import torch
from helpers import (
    assert_same_weights,
    confounded,
    cut_short,
    datamodule,
    each_module,
    fit,
    linear,
    mlp,
)

from benchmarks.diagnostics import kinds_of, recorded
from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, SMMLitModule, tune
from smm_lightning.start import equations


def test_the_papers_kernel_grid_shares_its_features(monkeypatch, capsys):
    built, original = [], equations._new_basis
    monkeypatch.setattr(equations, "_new_basis", lambda *a: built.append(a) or original(*a))
    result = tune(KernelSMMLitModule(linear()), datamodule())
    assert len(built) == 1
    assert "12/12" in capsys.readouterr().err
    assert len(str(result).splitlines()) == 13
    winner = min(result.table, key=lambda row: row["score"])
    assert winner["status"] == "ok, best"
    assert (result.best.hparams.epsilon, result.best.hparams.reg) == (
        winner["epsilon"],
        winner["reg"],
    )


@pytest.mark.parametrize("criterion", ["violation", "mmr"])
@pytest.mark.parametrize(
    "make",
    [SMMLitModule, lambda model, **k: KernelSMMLitModule(model, stages=1, max_iter=20, **k)],
)
@cut_short
def test_the_users_model_ends_as_a_plain_fit_of_the_winner(make, criterion):
    model, limit = mlp(1, 8, 1), {"max_epochs": 15}
    grid = {"epsilon": [1e-3], "reg": [1e3, 1.0, 1e-6], "criterion": criterion}
    result = tune(make(model), datamodule(), **grid, trainer_options=limit, progress=False)
    assert result.best.model is model
    plain = make(mlp(1, 8, 1), epsilon=1e-3, reg=result.best.hparams.reg)
    assert_same_weights(model, fit(plain, datamodule(), **limit).model)


@cut_short
def test_a_diverging_candidate_is_reported_and_skipped():
    def sgd(parameters):
        return torch.optim.SGD(parameters, lr=0.1)

    module, options = SMMLitModule(mlp(1, 8, 1), adversary_optimizer=sgd), {"max_steps": 50}
    with pytest.warns(FitWarning, match="diverged and is skipped"):
        result = tune(module, datamodule(), epsilon=[1e-3], reg=[1e6, 1], trainer_options=options)
    assert result.table[0]["status"] == "diverged"
    assert math.isnan(result.table[0]["score"])
    assert result.best.hparams.reg == 1


def test_bad_requests_are_refused_before_any_fit():
    with pytest.raises(ValueError, match="needs validation data"):
        tune(KernelSMMLitModule(linear()), datamodule(val_fraction=0))
    with pytest.raises(ValueError, match="epsilon"):
        tune(KernelSMMLitModule(linear()), datamodule(), epsilon=[0.1, -1])


@each_module
def test_each_candidate_keeps_its_warnings_and_the_winners_are_issued(kind):
    data = IVDataModule(**{**confounded(), "z": torch.randn(400)})
    options = {"epsilon": [1e-3], "reg": [1e-3, 1], "trainer_options": {"max_steps": 3}}
    with recorded() as said:
        table = tune(kind(linear()), data, **options, progress=False).table
    assert all(kinds_of(row["warnings"])["weak"] for row in table)
    assert [row["warnings"] for row in table if "best" in row["status"]] == [said]
