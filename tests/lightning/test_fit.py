"""What a default fit delivers, and what it refuses."""

import math
import warnings

import numpy as np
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
    loader,
    mlp,
    trainer,
    two_stage,
    vector,
    warm_and_cold,
)
from lightning.pytorch import Callback
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from smm_lightning import (
    FirstStageRefresh,
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
)
from smm_lightning.datasets import network_iv
from smm_lightning.training.game import Game


def causal_error(model, rows):
    return float((model(rows["t"]) - rows["f_true"]).square().mean().detach())


@each_module
def test_a_bare_fit_learns_the_causal_function_and_ends_itself(kind):
    model, data = StandardizedMLP(1), IVDataModule(**network_iv(1000, function="abs"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        module = fit(kind(model), data, check_val_every_n_epoch=100)
    # Least squares has an error of 0.25 here.
    assert causal_error(model, network_iv(2000, function="abs", seed=1)) < 0.05
    assert module.trainer.current_epoch < 1000
    assert not model.training


def test_a_limit_of_the_users_is_respected(monkeypatch):
    module = SMMLitModule(linear(), objective="least_squares")
    monkeypatch.setattr(Game, "done", lambda game: game.steps >= 5)
    data = datamodule(80, val_fraction=0)
    assert fit(module, data).trainer.global_step == 5
    assert fit(module, data, max_time={"hours": 1}).trainer.global_step == 5
    assert fit(module, data, max_epochs=1000).trainer.global_step == 1000


@cut_short
def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(FitWarning, match="still drifting"):
        fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), max_epochs=2)


@each_module
def test_a_weak_instrument_is_reported(kind):
    with pytest.warns(FitWarning, match="instrument is weak"):
        fit(kind(linear()), IVDataModule(**{**confounded(), "z": torch.randn(400)}), max_epochs=1)


@each_module
@cut_short
def test_a_curve_from_a_binary_instrument_is_reported(kind):
    rows = confounded()
    with pytest.warns(FitWarning, match="takes only 2 values"):
        fit(kind(mlp(1, 4, 1)), IVDataModule(**{**rows, "z": rows["z"] > 0}), max_epochs=1)


def test_the_game_alone_finds_two_stage_least_squares():
    rows, model = confounded(), linear()
    module = SMMLitModule(model, linear(), warm_start=False)
    fit(module, IVDataModule(**rows, val_fraction=0, batch_size=400), max_steps=800)
    torch.testing.assert_close(vector(model).double(), two_stage(rows), rtol=0, atol=0.02)


class Endless(IterableDataset):
    def __iter__(self):
        return (confounded(2048, seed) for seed in range(10**9))


@pytest.mark.parametrize("form", ["tuple", "mapping", "adapter", "arrays", "endless"])
@each_module
@cut_short
def test_any_kind_of_loader_works(kind, form):
    rows, options = confounded(), {}
    if form == "tuple":
        data = loader({name: v[:, 0] for name, v in rows.items()}, shuffle=True)
    elif form == "mapping":
        data = DataLoader([{name: v[i] for name, v in rows.items()} for i in range(400)], 80)
    elif form == "adapter":
        data = loader({"inputs": torch.cat([rows["z"], rows["t"]], 1), "y": rows["y"]})
        options["batch_adapter"] = lambda batch: (batch[0][:, 1], batch[1], batch[0][:, 0])
    elif form == "arrays":
        t, y, z = (v.double().numpy()[:, 0] for v in rows.values())
        data = IVDataModule(t, y, (z > 0).astype(np.int64))
    else:
        data = DataLoader(Endless(), batch_size=None)
    for module in warm_and_cold(kind, data, **options):
        assert module.model.weight.item() == pytest.approx(2, abs=0.15)


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = linear(2)

    def forward(self, t, x):
        return self.layer(torch.cat([t, x], 1))


@cut_short
def test_covariates_are_joined_or_passed_apart():
    rows, x = confounded(), torch.randn(400, 1)
    data = IVDataModule(rows["t"] + x, rows["y"] - x, rows["z"], x)
    one, two = (
        fit(SMMLitModule(make(), make(), warm_start=False), data, max_steps=500)
        for make in (lambda: linear(2), TwoInputs)
    )
    assert_same_weights(one, two)
    assert vector(one.model).tolist() == pytest.approx([2, -3, 1], abs=0.2)
    predictions = torch.cat(trainer().predict(two, data))
    torch.testing.assert_close(predictions, two.model(rows["t"] + x, x))


@pytest.mark.parametrize(
    "make",
    [
        lambda: SMMLitModule(
            mlp(1, 8, 1, activation=nn.ReLU),
            mlp(1, 8, 1),
            control_function=False,
            own_gradient=False,
        ),
        lambda: KernelSMMLitModule(linear(), bandwidth=1.0, jackknife=False),
    ],
)
@cut_short
def test_a_weight_of_two_is_a_repeated_row(make):
    rows, weight = confounded(60, dtype=torch.float64), torch.randint(3, (60,))
    repeated = {name: v.repeat_interleave(weight, 0) for name, v in rows.items()}
    options = {"val_fraction": 0, "batch_size": 1000}
    weighted, plain = (
        fit(make(), IVDataModule(**data, **options), max_epochs=10, precision="64-true")
        for data in ({**rows, "weight": weight}, repeated)
    )
    assert_same_weights(weighted.model, plain.model, 1e-3)
    assert (vector(plain.model) - vector(make().model)).abs().max() > 0.05


@each_module
@cut_short
def test_units_change_nothing(kind):
    rows, curves = confounded(dtype=torch.float64), []
    for t, y, z in [(1, 1, 1), (50, 1e4, 1e-3)]:
        torch.manual_seed(0)
        model = StandardizedMLP(1, hidden=(8,))
        module = kind(model, max_iter=10) if kind is KernelSMMLitModule else kind(model)
        data = IVDataModule(t * rows["t"] + t, y * rows["y"], z * (rows["z"] + 7))
        fit(module, data, max_epochs=1 if kind is KernelSMMLitModule else 20, precision="64-true")
        curves.append(model(t * rows["t"] + t) / y)
    torch.testing.assert_close(*curves, rtol=0, atol=1e-5)
    assert (curves[0] - 2 * rows["t"] - 1).square().mean() < 1


class Watcher(Callback):
    def __init__(self):
        self.model, self.target_network = [], []

    def on_train_batch_start(self, trainer, module, *_):
        self.model.append(vector(module.model))
        self.target_network.append(vector(module.engine.target_network.network))

    def on_train_epoch_end(self, trainer, module):
        self.last = vector(module.model)


@pytest.mark.parametrize(
    ("options", "source"),
    [
        ({"every_n_steps": 3}, [0, 0, 0, 3, 3, 3, 6, 6]),
        ({"every_n_epochs": 1}, [0, 0, 0, 0, 4, 4, 4, 4]),
    ],
)
@cut_short
def test_the_target_network_is_frozen_between_refreshes(options, source):
    seen = Watcher()
    callbacks = [FirstStageRefresh(**options), seen]
    fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), callbacks=callbacks, max_epochs=2)
    torch.testing.assert_close(seen.target_network, [seen.model[step] for step in source])
    assert not torch.equal(seen.target_network[0], seen.target_network[-1])


@cut_short
def test_the_target_network_can_be_a_moving_average():
    seen = Watcher()
    callbacks = [FirstStageRefresh(momentum=0.9), seen]
    fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), callbacks=callbacks, max_steps=3)
    torch.testing.assert_close(
        seen.target_network[2], 0.9 * seen.target_network[1] + 0.1 * seen.model[2]
    )
    assert not torch.allclose(seen.target_network[2], seen.model[2])


@pytest.mark.parametrize("plain", [False, True])
@cut_short
def test_averaging_and_selection_can_be_turned_off(plain):
    seen, module = Watcher(), SMMLitModule(mlp(1, 8, 1), average=not plain, keep_best=not plain)
    fit(module, datamodule(), callbacks=[seen], max_epochs=8)
    assert torch.equal(vector(module.model), seen.last) == plain
    assert not torch.equal(seen.model[0], seen.last)


def test_the_best_weights_survive_a_late_mishap():
    class Mishap(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if trainer.global_step == 150:
                module.model[-1].bias.data += 100

    module = fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), callbacks=[Mishap()], max_steps=170)
    assert module(torch.zeros(1)).item() == pytest.approx(1, abs=0.5)


def test_a_non_finite_loss_stops_the_fit_and_keeps_good_weights():
    class Poison(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if trainer.global_step == 60:
                batch["y"][0] = math.nan

    module, start = SMMLitModule(mlp(1, 8, 1)), vector(mlp(1, 8, 1))
    with pytest.raises(FloatingPointError, match=r"last good weights.*lower lr"):
        fit(module, datamodule(), callbacks=[Poison()], max_epochs=50)
    assert vector(module.model).isfinite().all()
    assert not torch.equal(vector(module.model), start)


@cut_short
def test_the_training_step_never_waits_for_the_device(monkeypatch):
    class Guard(Callback):
        def on_train_batch_start(self, *_):
            for name in ("item", "cpu", "tolist", "numpy", "__bool__", "__float__", "__int__"):
                monkeypatch.setattr(torch.Tensor, name, lambda _, name=name: pytest.fail(name))

        def on_train_batch_end(self, *_):
            monkeypatch.undo()

    module = SMMLitModule(mlp(1, 8, 1), gradient_clip_val=1.0)
    data = datamodule(weight=torch.rand(400))
    assert fit(module, data, callbacks=[Guard()], max_steps=3).trainer.global_step == 3


def with_nan():
    rows = confounded()
    rows["y"][:3] = math.nan
    return rows


@pytest.mark.parametrize(
    ("model", "rows", "message"),
    [
        (linear(), with_nan(), r"y \(3 rows\)"),
        (linear(), {**confounded(), "z": torch.ones(400)}, "instrument z is constant"),
        (linear(), {"t": torch.ones(9), "y": torch.ones(9)}, "no instrument.*batch_adapter"),
        (linear(1, 2), confounded(), "does not match y"),
        (linear(3), confounded(), r"model fails on rows of shape \(1,\)"),
        (linear().requires_grad_(False), confounded(), "no trainable parameters"),
    ],
)
@each_module
def test_bad_input_is_refused_before_training(kind, model, rows, message):
    before = vector(model)
    with pytest.raises(ValueError, match=message):
        fit(kind(model), loader(rows))
    assert torch.equal(vector(model), before)


def test_an_adversary_needs_one_output_per_moment():
    with pytest.raises(ValueError, match="one output per moment"):
        fit(SMMLitModule(linear(), linear(1, 2)), datamodule())


@pytest.mark.parametrize(
    "bad",
    [
        {"epsilon": 0},
        {"reg": -1},
        {"gamma_t": math.nan},
        {"num_probes": 0},
        {"laplacian": "fast"},
        {"objective": "gmm"},
        {"epsilon": "1e-3"},
    ],
)
@each_module
def test_a_hyperparameter_out_of_range_is_named(kind, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        kind(linear(), **bad)


def test_a_start_that_is_the_answer_ends_early():
    module = fit(SMMLitModule(linear()), datamodule(2000, val_fraction=0))
    assert module.trainer.global_step < 400
    assert module.record.converged
    assert module.model.weight.item() == pytest.approx(
        two_stage(confounded(2000))[0].item(), abs=0.01
    )


def test_transport_on_a_share_of_the_steps_keeps_its_mean():
    class Look(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            full = module.engine.objective is module.engine.with_transport
            sizes.append(float(module.engine.with_transport.live._steps[0] ** 2) * full)

    sizes, module = [], SMMLitModule(linear())
    fit(module, datamodule(), max_steps=400, callbacks=[Look()])
    assert sizes.count(0) > 300
    assert np.mean(sizes) == pytest.approx(
        1e-3 * module.plan.design.units.t_scale.item() ** 2, rel=0.3
    )
