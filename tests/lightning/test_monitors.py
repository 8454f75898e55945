"""`val_score`, and Lightning's callbacks that watch it."""

import pytest
import torch
from helpers import (
    assert_has_moved,
    assert_same_weights,
    cut_short,
    datamodule,
    each_module,
    fit,
    linear,
    mlp,
    slow,
    vector,
)
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from benchmarks.stress_designs import scaled
from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, StandardizedMLP


class Validated(Callback):
    def __init__(self):
        self.scores, self.weights = [], []

    def on_validation_end(self, trainer, module):
        self.scores.append(trainer.callback_metrics["val_score"].item())
        self.weights.append(vector(module.model))


@pytest.mark.parametrize(
    ("kind", "monitor"),
    [
        (SMMLitModule, "val_score"),
        slow(SMMLitModule, "val_mmr"),
        (KernelSMMLitModule, "val_mmr"),
    ],
)
def test_monitors_neither_stop_at_a_wrong_control_function_nor_choose_it(kind, monitor):
    rows, stopping = scaled(4000, 2), EarlyStopping(monitor, patience=3)
    module, saver = kind(StandardizedMLP(1), sparse_iv=False), ModelCheckpoint(".", monitor=monitor)
    options = {"callbacks": [stopping, saver], "enable_checkpointing": True, "max_epochs": 1000}
    fit(module, IVDataModule(**rows), **options)
    assert module.trainer.current_epoch < 500
    best = kind.load_from_checkpoint(saver.best_model_path, model=StandardizedMLP(1))
    for found in (module, best):
        # The control function has an error of 0.5 here.
        assert (found(rows["t"]) - rows["f_true"]).square().mean() < 0.05
        assert found.record.test_result == "rejected"


@cut_short
def test_early_stopping_counts_from_the_start_without_a_control_function():
    stopping = EarlyStopping("val_score", min_delta=10, patience=2)
    module = SMMLitModule(mlp(1, 8, 1), control_function=False)
    assert fit(module, datamodule(), callbacks=[stopping]).trainer.current_epoch == 3


@cut_short
def test_any_other_request_to_stop_is_followed_at_once():
    class Stop(Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = trainer.global_step == 7

    module = fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), callbacks=[Stop()])
    assert (module.trainer.global_step, module.record.test_result) == (7, "untested")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sparse_iv": False},
        {"sparse_iv": False, "control_function": False},
        {"objective": "least_squares"},
    ],
)
@each_module
@cut_short
def test_validation_sees_the_estimate_and_its_score_falls(kind, options):
    seen, short = Validated(), {"max_iter": 2, "stages": 12} if kind is KernelSMMLitModule else {}
    module = fit(
        kind(mlp(1, 8, 1), **options, **short), datamodule(), callbacks=[seen], max_epochs=30
    )
    assert torch.equal(seen.weights[-1], vector(module.model))
    # A start from the regression may never be beaten.
    assert seen.scores[-1] < seen.scores[0] or not options
    for index in range(1, len(seen.scores)):
        same = torch.equal(seen.weights[index], seen.weights[index - 1])
        assert same == (seen.scores[index] == seen.scores[index - 1])


@each_module
def test_a_parametric_fit_has_a_score_too(kind):
    seen, module = Validated(), kind(linear(), objective="least_squares")
    fit(module, (data := datamodule()), callbacks=[seen], max_epochs=2)
    (rows,) = data.val_dataloader()
    expected = ((rows["y"] - module(rows["t"])) / module.plan.model.moment_scale).square().mean()
    assert seen.scores[-1] == pytest.approx(expected.item(), rel=1e-4)


def test_how_often_lightning_validates_changes_no_fit():
    often, never = (
        fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), max_steps=230, check_val_every_n_epoch=every)
        for every in (1, 1000)
    )
    assert_same_weights(often, never)
    assert_has_moved(often.model, mlp(1, 8, 1))
    assert often.record.test_result == "accepted"
