"""A network's estimate is shrunk toward a sparse IV regression."""

import logging
from dataclasses import replace

import pytest
import torch
from helpers import (
    assert_same_weights,
    confounded,
    datamodule,
    each_module,
    fit,
    mlp,
    steps,
    trainer,
)
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from benchmarks.estimators import error, two_stage
from benchmarks.ordinary_designs import few_rows
from benchmarks.stress_designs import design
from smm_lightning import (
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    TabularMLP,
    summarize,
)
from smm_lightning.data.batch import as_batch
from smm_lightning.sparse_iv.distillation import distil, examples, paired
from smm_lightning.sparse_iv.shrinkage import Shrinkage
from smm_lightning.sparse_iv.weighing import Shares

SELDOM = {"check_val_every_n_epoch": 10**6}


@pytest.mark.parametrize(("kind", "val_fraction"), [(SMMLitModule, 0), (KernelSMMLitModule, 0.2)])
def test_few_rows_end_near_the_line_and_so_does_the_checkpoint(kind, val_fraction, caplog):
    rows, test, saver = few_rows(300, 2), few_rows(2000, 1), ModelCheckpoint(".", every_n_epochs=1)
    data, line = IVDataModule(**rows, val_fraction=val_fraction), error(two_stage(rows), test)
    limit = {"max_steps": 520} if kind is SMMLitModule else {}
    caplog.set_level(logging.INFO, "lightning.pytorch")
    module = fit(kind(mlp(9, 32, 1)), data, callbacks=[saver], enable_checkpointing=True, **limit)
    assert error(module, test) < 1.3 * line
    assert "toward a sparse IV regression" in caplog.text
    loaded = kind.load_from_checkpoint(saver.best_model_path, model=mlp(9, 32, 1))
    assert_same_weights(loaded.model, module.model)
    assert summarize(loaded, data).notes[0] in caplog.text


def test_it_can_be_switched_off_and_does_not_change_the_training():
    data, test = IVDataModule(**few_rows(300, 2)), few_rows(2000, 1)
    shrunk, alone = (
        fit(KernelSMMLitModule(mlp(9, 32, 1), sparse_iv=v), data) for v in (True, False)
    )
    assert error(shrunk, test) < error(alone, test) / 1.5
    for version in ("live", "best"):
        torch.testing.assert_close(shrunk.record.progress[version], alone.record.progress[version])


def test_a_resumed_fit_delivers_the_same_weights():
    def run(stages, path=None):
        module, fitting = KernelSMMLitModule(mlp(9, 32, 1), stages=3), trainer(max_epochs=stages)
        fitting.fit(module, IVDataModule(**few_rows(300, 2), batch_size=60), ckpt_path=path)
        fitting.save_checkpoint(f"{stages}.ckpt")
        return module

    run(2)
    assert_same_weights(run(3, "2.ckpt"), run(3))


def test_a_network_that_is_better_than_the_baseline_stays_so():
    x, (z, u) = torch.randn(3000, 4), torch.randn(2, 3000, 1)
    rows = design(
        z + u, z, (z + u + x.sum(1, keepdim=True)).abs(), u + 0.1 * torch.randn(3000, 1), x
    )
    modules = (KernelSMMLitModule(mlp(5, 16, 1), sparse_iv=v, stages=2) for v in (True, False))
    assert_same_weights(*(fit(module, IVDataModule(**rows)) for module in modules))


def test_a_model_that_is_linear_in_x_does_not_bend_to_the_baselines_curve_in_x():
    class PartlyLinear(nn.Module):
        def __init__(self):
            super().__init__()
            self.curve, self.line = mlp(1, 16, 16, 1), nn.Linear(1, 1)

        def forward(self, t, x):
            return self.curve(t) + self.line(x)

    torch.manual_seed(2)
    x, z, u, e = torch.randn(4, 1000, 1)
    t = z + u + x**2 / 2
    module = fit(KernelSMMLitModule(PartlyLinear()), IVDataModule(t, t + 2 * x**2 + u + e, z, x))
    ends = module(torch.tensor([[-1.0], [2.0]]), torch.zeros(2, 1))
    assert ends.diff(dim=0).item() / 3 == pytest.approx(1, abs=0.1)


@each_module
def test_a_model_that_cannot_follow_the_line_is_reported(kind):
    module = kind(nn.Sequential(mlp(1, 8, 1), nn.Tanh()))
    with pytest.warns(FitWarning, match="worse than a straight line"):
        fit(module, datamodule(2000), max_epochs=1)


def test_examples_keep_each_columns_values_and_leave_ids_alone():
    ids, t = torch.arange(50)[:, None].expand(-1, 2), torch.arange(100.0).view(50, 2)
    drawn = examples(as_batch({**confounded(50), "t": t, "x": ids}), 1000)
    assert (drawn.t % 2 == torch.tensor([0, 1])).all()
    assert 0.5 < (drawn.t.diff() == 1).float().mean() < 0.8
    assert not drawn.x.diff().any()


def test_distillation_that_does_not_help_on_validation_rows_is_undone():
    module = fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), max_steps=1)
    before, rows = mlp(1, 8, 1), confounded()
    before.load_state_dict(module.model.state_dict())
    pair = paired(as_batch(rows))
    training, opposite = ([replace(b, y=sign * b.t) for b in pair] for sign in (1, -1))
    start, end = distil(module.moment(), training, opposite, 50_000, 1e-4, 0.0)
    assert end == start
    assert_same_weights(module.model, before)
    start, end = distil(module.moment(), training, training, 50_000, 1e-4, 0.0)
    assert end < start / 100


@pytest.mark.parametrize(("doubt", "kept"), [(0.0, False), (0.1, True)])
def test_a_better_effect_may_miss_a_level_that_is_in_doubt(doubt, kept):
    module = fit(SMMLitModule(mlp(1, 16, 1)), datamodule(), max_steps=1)
    pair = paired(as_batch(confounded()))
    middle = (pair[0].t + pair[1].t) / 2
    validation = [replace(b, y=module(b.t).detach() + 0.1 * (b.t - middle)) for b in pair]
    training = [replace(b, y=module(b.t).detach() + 0.1 * b.t + 1) for b in pair]
    start, end = distil(module.moment(), training, validation, 50_000, 1e-4, doubt)
    assert (end < start / 10) == kept


def test_the_model_for_tables_follows_steps_in_the_effect_and_the_summary_covers_its_mean():
    rows, test = steps(3000), steps(2000)
    average, data = rows.pop("effect").mean(), IVDataModule(**rows)
    module = fit(SMMLitModule(TabularMLP()), data, max_steps=800)
    assert error(module, test) < 0.06 * test["effect"].var()
    found = summarize(module, data).average_derivative()
    assert found.low < average < found.high
    assert found.std_error < 0.02


def sharp_curve(n):
    z, u = 6 * torch.rand(n, 1), torch.randn(n, 1)
    t = 2 * z + u
    return design(t, z, 2 * (2 * t).sin() + t, u + 0.5 * torch.randn(n, 1))


def test_a_sharp_curve_is_followed_or_else_reported():
    rows = sharp_curve(2000)
    data = IVDataModule(rows["t"], rows["y"], rows["z"])
    assert error(fit(SMMLitModule(StandardizedMLP()), data, max_steps=1000), rows) < 0.1
    with pytest.warns(FitWarning, match="cannot follow.*TabularMLP"):
        module = fit(SMMLitModule(StandardizedMLP(hidden=(3,))), data, max_steps=600)
    assert error(module, rows) > 0.5


def test_a_better_effect_is_taken_though_the_networks_level_is_kept(monkeypatch):
    monkeypatch.setattr(Shrinkage, "_shares", lambda *_: Shares(level=1.0, effect=0.2))
    module = fit(KernelSMMLitModule(mlp(9, 32, 1)), IVDataModule(**few_rows(300, 2)))
    assert module.record.extras["sparse_iv_share"] > 0.5


def test_a_flat_effect_that_is_met_exactly_does_not_excuse_a_wrong_level():
    module = fit(SMMLitModule(StandardizedMLP(1, hidden=(24, 24))), datamodule(), max_steps=1)
    flat = [replace(b, y=0 * b.t + 0.7) for b in paired(as_batch(confounded()))]
    distil(module.moment(), flat, flat, 300_000, 1e-3, 0.0)
    assert (module(flat[0].t) - 0.7).abs().max() < 0.01
