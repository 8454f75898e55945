"""A network starts from a sparse IV regression, and keeps only what beats that on held-out rows."""

import logging
from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import (
    assert_same_weights,
    confounded,
    cut_short,
    datamodule,
    each_module,
    fit,
    may_warn,
    mlp,
    steps,
    trained_on,
    trainer,
    vector,
)
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from benchmarks.estimators import error, two_stage
from benchmarks.ordinary_designs import few_rows
from benchmarks.stress_designs import ItemModel, design, items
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
from smm_lightning.lightning.refit import Refit
from smm_lightning.start.network import distil, examples


@pytest.mark.parametrize(("kind", "val_fraction"), [(SMMLitModule, 0), (KernelSMMLitModule, 0.2)])
def test_few_rows_end_near_the_line_and_so_does_the_checkpoint(kind, val_fraction, caplog):
    rows, test, saver = few_rows(300, 2), few_rows(2000, 1), ModelCheckpoint(".", every_n_epochs=1)
    data = IVDataModule(**rows, val_fraction=val_fraction)
    caplog.set_level(logging.DEBUG, "lightning.pytorch")
    module = fit(kind(mlp(9, 32, 1)), data, callbacks=[saver], enable_checkpointing=True)
    assert error(module, test) < 1.3 * error(two_stage(trained_on(module, data)), test)
    assert "started from a sparse IV regression" in caplog.text
    loaded = kind.load_from_checkpoint(saver.best_model_path, model=mlp(9, 32, 1))
    assert_same_weights(loaded.model, module.model)
    assert summarize(loaded, data).notes[0] in caplog.text


def test_it_can_be_switched_off():
    data, test = IVDataModule(**few_rows(300, 2)), few_rows(2000, 1)
    started, alone = (
        fit(KernelSMMLitModule(mlp(9, 32, 1), sparse_iv=v), data) for v in (True, False)
    )
    assert error(started, test) < error(alone, test) / 1.5


def test_training_that_loses_on_held_out_rows_is_not_delivered():
    ascent = partial(torch.optim.SGD, lr=0.3, maximize=True)
    errors = []

    class Look(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            errors.append(error(module, rows))

    rows = {**confounded(2000), "f_true": 2 * confounded(2000)["t"] + 1}
    module = SMMLitModule(mlp(1, 16, 1), optimizer=ascent, gradient_clip_val=1.0)
    fit(module, datamodule(2000), callbacks=[Look()])
    assert "Training did not improve" in module.record.extras["start_note"]
    assert error(module, rows) < 0.01
    assert max(errors) > 1


def test_a_resumed_fit_delivers_the_same_weights():
    def run(stages, path=None):
        module, fitting = KernelSMMLitModule(mlp(9, 32, 1), stages=3), trainer(max_epochs=stages)
        fitting.fit(module, IVDataModule(**few_rows(300, 2), batch_size=60), ckpt_path=path)
        fitting.save_checkpoint(f"{stages}.ckpt")
        return module

    run(2)
    assert_same_weights(run(3, "2.ckpt"), run(3))


def ridge_in_all_columns(n):
    x, (z, u) = torch.randn(n, 4), torch.randn(2, n, 1)
    f = (z + u + x.sum(1, keepdim=True)).abs()
    return design(z + u, z, f, u + 0.1 * torch.randn(n, 1), x)


def test_training_improves_on_a_regression_that_lacks_the_curve_and_a_second_fit_keeps_that():
    rows, module = ridge_in_all_columns(3000), KernelSMMLitModule(mlp(5, 16, 1))
    data = IVDataModule(**rows)
    assert "Training improved" in fit(module, data).record.extras["start_note"]
    assert error(module, ridge_in_all_columns(2000)) < 0.02
    assert "from its own weights" in fit(module, data).record.extras["start_note"]


def test_levels_of_ids_that_the_regression_cannot_read_are_learnt():
    def with_half_the_levels(n, seed):
        rows = items(n, seed)
        half = (rows["f_true"] + 1.5 * rows["t"]) / 2
        return rows | {"y": rows["y"] - half, "f_true": rows["f_true"] - half}

    torch.manual_seed(0)
    data = IVDataModule(**with_half_the_levels(12_500, 100_000))
    module = fit(KernelSMMLitModule(ItemModel()), data)
    # The levels have a variance of 0.25.
    assert error(module, with_half_the_levels(5000, 1)) < 0.04


def test_a_bootstrap_refit_starts_anew():
    rows, module = ridge_in_all_columns(1000), KernelSMMLitModule(mlp(5, 16, 1), stages=1)
    fit(module, IVDataModule(**rows))
    same_rows = as_batch({name: rows[name] for name in "tyzx"})
    refit = Refit(module, 256, {"max_epochs": 1})(same_rows, None, 0)
    assert (vector(refit.network) - vector(module.model)).abs().max() > 0.01


def test_the_start_leaves_a_group_with_a_small_rate_where_it_is():
    model, before = mlp(1, 16, 16, 1), mlp(1, 16, 16, 1)

    def optimizer(_):
        groups = [{"params": model[0].parameters(), "lr": 1e-6}, {"params": model[1:].parameters()}]
        return torch.optim.Adam(groups, 1e-2)

    module = fit(SMMLitModule(model, optimizer=optimizer), datamodule(2000))
    assert (vector(model[0]) - vector(before[0])).abs().max() < 0.01
    assert module(torch.tensor([[0.0], [1.0]])).diff(dim=0).item() == pytest.approx(2, abs=0.1)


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
@cut_short
@may_warn("cannot follow")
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


def test_the_model_for_tables_follows_steps_in_the_effect_and_the_summary_covers_its_mean():
    rows, test = steps(3000), steps(2000)
    average, data = rows.pop("effect").mean(), IVDataModule(**rows)
    module = fit(SMMLitModule(TabularMLP()), data)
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
    assert error(fit(SMMLitModule(StandardizedMLP()), data), rows) < 0.05
    with pytest.warns(FitWarning, match="cannot follow.*TabularMLP"):
        module = fit(SMMLitModule(StandardizedMLP(hidden=(3,))), data)
    assert error(module, rows) > 0.5


@cut_short
def test_a_flat_effect_that_is_met_exactly_does_not_excuse_a_wrong_level():
    module = fit(SMMLitModule(StandardizedMLP(1, hidden=(24, 24))), datamodule(), max_steps=1)
    rows = as_batch(confounded())
    flat = [replace(b, y=0 * b.t + 0.7) for b in (rows, rows.with_other_treatments())]
    distil(module.moment(), [(list(module.model.parameters()), 1.0)], flat, 1200, 1e-3)
    assert (module(flat[0].t) - 0.7).abs().max() < 0.01


def test_the_start_honours_a_wide_epsilon():
    z, (u, scatter, noise) = torch.rand(6000, 1) * 6 - 3, torch.randn(3, 6000, 1)
    t, grid = z + 0.5 * u, torch.linspace(-2.5, 2.5, 101)[:, None]
    y = torch.sin(2 * (t + 0.5 * scatter)) + 0.5 * u + 0.2 * noise
    module = SMMLitModule(StandardizedMLP(), epsilon=float(0.25 / t.var()))
    fit(module, IVDataModule(t, y, z))
    # The curve in the recorded dose has an error of 0.08.
    assert (module(grid) - torch.sin(2 * grid)).square().mean() < 0.01
