"""Fits on the second device. `test_device.py` runs these in a process of their own."""

import copy
import os
import pickle
from collections import Counter
from typing import ClassVar

import pandas as pd
import pytest
import second
import torch
from helpers import (
    confounded,
    cut_short,
    datamodule,
    each_module,
    fit,
    linear,
    may_warn,
    mlp,
    steps,
    trainer,
    vector,
)
from lightning.pytorch import Callback
from second import on_device
from sklearn.tree import DecisionTreeRegressor
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from smm_lightning import (
    FGSMRobustness,
    IVDataModule,
    KernelSMMLitModule,
    MMRValidation,
    SMMLitModule,
    StandardizedMLP,
    TabularMLP,
    summarize,
    tune,
)
from smm_lightning.moments import BoundedMoment

ops = torch.ops.second
pytestmark = cut_short


@pytest.fixture(scope="module", autouse=True)
def _installed():
    second.install(os.environ["SECOND_DEVICE"])


def short(kind, model, **options):
    return kind(model, **({"max_iter": 3} if kind is KernelSMMLitModule else {}), **options)


def test_the_device_keeps_its_rules():
    ones = torch.ones(2, device=second.device())
    with pytest.raises(RuntimeError, match="same device"):
        ones + torch.ones(2)
    before = ops.waits()
    assert ones.sum().item() == 2
    assert ops.waits() == before + 1


class Rotated(nn.Module):
    """Has a column-major parameter and buffer, and batch statistics."""

    def __init__(self):
        super().__init__()
        self.first, self.norm, self.last = linear(1, 4), nn.BatchNorm1d(4), linear(4)
        self.turn = nn.Parameter(torch.randn(4, 4).T)
        self.register_buffer("axes", torch.randn(4, 4).T)

    def forward(self, t):
        return self.last(self.norm(self.first(t)).tanh() @ self.turn @ self.axes)


# This comes first, as a process that has run a backward pass on a device cannot fork.
@pytest.mark.slow
@may_warn("restriction is rejected")
def test_two_ranks():
    class Check(Callback):
        def on_fit_end(self, trainer, module):
            trainer.save_checkpoint("fit.ckpt")

    data, resumed = datamodule(), []
    for kind in (SMMLitModule, KernelSMMLitModule):
        callbacks = [FGSMRobustness((0.1,), during_fit=True), Check()]
        first, module = short(kind, Rotated()), short(kind, Rotated())
        fit(first, data, max_steps=2, callbacks=callbacks, **on_device(2))
        trainer(max_steps=4, **on_device(2)).fit(module, data, ckpt_path="fit.ckpt")
        assert module.record.progress["steps"] > first.record.progress["steps"]
        assert not module.model.norm.training
        resumed.append(module)
    # A summary runs backward passes here, so it waits for the last fork.
    for module in resumed:
        assert summarize(module, data).first_stage_f > 100


@pytest.mark.parametrize("model", [lambda: linear(2), lambda: mlp(2, 4, 4, 1)], ids=["line", "net"])
@each_module
@may_warn("restriction is rejected")
def test_fit_resume_validation_attacks_and_summaries(kind, model):
    rows = {**confounded(), "x": torch.randn(400, 1), "weight": torch.rand(400) + 0.1}
    data = IVDataModule(**rows, cluster=torch.arange(400) % 40, test_data=rows)
    first = fit(short(kind, model()), data, max_steps=2, deterministic=True, **on_device())
    torch.use_deterministic_algorithms(False)
    first.trainer.save_checkpoint("fit.ckpt")
    module = short(kind, model())
    callbacks = [FGSMRobustness((0.1,), attack="pgd"), MMRValidation(hsic=True)]
    run = trainer(max_steps=4, callbacks=callbacks, **on_device())
    run.fit(module, data, ckpt_path="fit.ckpt")
    assert module.record.progress["steps"] > first.record.progress["steps"]
    kept = tree_leaves([module.record.dump(), [o.state for o in run.optimizers]])
    assert all(value.is_cpu for value in kept if isinstance(value, Tensor))
    assert run.validate(module, data, verbose=False)[0]["val_pgd_0.1"] > 0
    assert len(torch.cat(run.predict(module, data))) == 400
    on_host, there = (summarize(module.to(d), data) for d in ("cpu", second.device()))
    assert there.first_stage_f == pytest.approx(on_host.first_stage_f)


class Count(Callback):
    waits = 0

    def on_train_batch_start(self, *_):
        self.before = ops.waits()

    def on_train_batch_end(self, *_):
        self.waits += ops.waits() - self.before


@pytest.mark.parametrize("model", [linear, StandardizedMLP])
@may_warn("restriction is rejected")  # Six steps leave a network far from the truth.
def test_fixed_effects_never_wait_for_the_host(model):
    count, codes = Count(), torch.arange(400)[:, None] % torch.tensor([80, 7])
    data = IVDataModule(**confounded(), fixed_effects=codes, batch_size=40)
    module = fit(SMMLitModule(model()), data, max_steps=6, callbacks=[count], **on_device())
    assert count.waits == 0
    on_host, there = (summarize(module.to(d), data) for d in ("cpu", second.device()))
    assert there.to_frame().to_numpy() == pytest.approx(on_host.to_frame().to_numpy(), rel=0.02)


@pytest.mark.parametrize("learner", [None, DecisionTreeRegressor(max_depth=4)], ids=str)
def test_trees_and_a_learners_table_never_wait_for_the_host(learner):
    count, data = Count(), IVDataModule(*map(steps(1000, pull=3).get, "tyzx"))
    module = SMMLitModule(TabularMLP(), treatment_model=learner)
    fit(module, data, max_steps=12, callbacks=[count], **on_device())
    assert not module.plan.design.treatment_model.mean.is_smooth
    assert count.waits == 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"control_function": False},
        {"contamination": 0.1},
        {"attack_strength": 0.1},
        {"moment_fn": BoundedMoment(scale=1.0), "gradient_clip_val": 1.0},
    ],
    ids=str,
)
@pytest.mark.parametrize("model", [linear, StandardizedMLP])
def test_a_training_step_never_waits_for_the_host(model, options):
    count, data = Count(), datamodule(val_fraction=0, weight=torch.rand(400))
    fit(SMMLitModule(model(), **options), data, max_steps=12, callbacks=[count], **on_device())
    assert count.waits == 0


@may_warn("cannot hold the estimate")
def test_tf32_does_not_move_a_linear_estimate():
    rows, year, found = confounded(), 2000 + 5 * torch.rand(400, 1), []
    data = IVDataModule(rows["t"], rows["y"] + 2 * (year - 2000), rows["z"], year, val_fraction=0)
    for rounded in (True, False):
        ops.use_tf32(rounded)
        found.append(fit(KernelSMMLitModule(linear(2), stages=2), data, **on_device()).model.weight)
    torch.testing.assert_close(*found)


def test_dropout_is_found_behind_a_head_of_zeros():
    model = nn.Sequential(mlp(1, 8, 8), nn.Dropout(0.2), linear(8))
    nn.init.zeros_(model[2].weight)
    assert fit(SMMLitModule(model), datamodule(), max_steps=1, **on_device()).plan.model.stochastic


@pytest.mark.slow
def test_adapters_and_refits_stay_on_the_device():
    seen, shift = set(), torch.zeros(1, device=second.device())

    class Where(Callback):
        def on_train_start(self, trainer, module):
            seen.add(module.device)

    module = SMMLitModule(mlp(1, 4, 1), batch_adapter=lambda b: (b["t"] - shift, b["y"], b["z"]))
    data, options = datamodule(100), {"max_steps": 1, "callbacks": [Where()]}
    fit(module, data, max_steps=1, **on_device())
    summarize(module, data, bootstrap_draws=5, trainer_options=options, progress=False).predict(0.0)
    tune(module, data, epsilon=[1e-3], reg=[1.0], trainer_options=options, progress=False)
    assert seen == {second.device()}


@pytest.mark.slow
def test_the_sparse_iv_and_clusters_stay_on_the_device():
    rows = {**confounded(), "x": torch.randn(400, 2), "cluster": torch.arange(400) // 4}
    data, found = IVDataModule(**rows), []
    for shrinks in (True, False):
        module = KernelSMMLitModule(mlp(3, 8, 1), stages=2, max_iter=60, sparse_iv=shrinks)
        found.append(vector(fit(module, data, **on_device()).model))
    assert not torch.equal(*found)


@pytest.mark.slow
def test_scores_and_sensitivity_stay_on_the_device():
    data = IVDataModule(**confounded(), x=torch.randn(400, 10))
    module = fit(short(KernelSMMLitModule, mlp(11, 8, 1)), data, **on_device())
    summary = summarize(module.to(second.device()), data, lags="auto")
    for found in (summary.scores(), summary.best_linear_projection([0]).value):
        assert found.device == second.device()
    assert summary.effect(0, 1, torch.zeros(10)).std_error > 0
    assert summary.sensitivity().strength_of(0)[0] < 0.1


@each_module
@may_warn("gross outliers", "A few rows carry")
def test_wrong_rows_are_found_on_the_device(kind):
    rows = {**confounded(), "x": torch.randn(400, 2)}
    rows["y"][[3, 77]] = 9999
    data = IVDataModule(**rows)
    for share in (0.0, 0.1):
        module = fit(short(kind, linear(3), contamination=share), data, max_steps=2, **on_device())
        assert summarize(module.to(second.device()), data).suspect_rows.tolist() == [3, 77]


@pytest.fixture
def without_float64():
    ops.allow_float64(False)
    yield
    ops.allow_float64(True)


class Seen(nn.Module):
    """Has a frozen backbone, and notes where its rows are. None of its layers may meet a NaN."""

    devices: ClassVar[Counter] = Counter()

    def __init__(self):
        super().__init__()
        self.reader = nn.Sequential(nn.Embedding(5000, 32), nn.Linear(32, 16)).requires_grad_(False)
        self.head = nn.Linear(17, 1)

    def forward(self, t, ids):
        self.devices[t.device.type] += len(t)
        inputs = torch.cat([t, self.reader(ids).mean(1)], 1)
        self.devices["NaN"] += int(inputs.isnan().sum())
        return self.head(inputs)


def titles():
    return IVDataModule(**confounded(300), x={"ids": torch.randint(5000, (300, 8))}, batch_size=64)


def test_tf32_does_not_change_the_estimator_and_no_nan_enters_the_model():
    Seen.devices.clear()
    for rounded in (True, False):
        ops.use_tf32(rounded)
        traits = fit(SMMLitModule(Seen()), titles(), max_steps=1, **on_device()).plan.model
        assert traits.parametric
        assert traits.backbone.modules == ["reader"]
    assert not Seen.devices["NaN"]


@pytest.mark.parametrize("frozen", [True, False])
@may_warn("restriction is rejected", "do not identify")
def test_a_summary_after_a_validation_runs_the_model_where_it_was_fitted(frozen):
    model, data, run = Seen(), titles(), trainer(max_steps=1, **on_device())
    model.reader.requires_grad_(not frozen)
    run.fit(module := SMMLitModule(model), data)
    run.validate(module, data, verbose=False)
    Seen.devices.clear()
    summary = summarize(module, data)
    assert Seen.devices["second"] > 300
    assert not Seen.devices["cpu"]
    effect = summary.effect(0.0, 1.0).value
    assert effect.is_cpu
    assert pickle.loads(pickle.dumps(summary)).effect(0.0, 1.0).value == pytest.approx(
        effect, rel=1e-3
    )
    assert summarize(module.to(second.device()), data).first_stage_f > 100


@pytest.mark.usefixtures("without_float64")
@pytest.mark.parametrize(
    ("kind", "model"),
    [(SMMLitModule, TabularMLP), (KernelSMMLitModule, TabularMLP), (SMMLitModule, linear)],
)
def test_a_frame_is_fitted_on_a_device_without_float64(kind, model, monkeypatch):
    with pytest.raises(TypeError, match="no float64"):
        torch.ones(1, dtype=torch.float64, device=second.device())
    monkeypatch.setattr("smm_lightning.start.network.STEPS", 150)
    rows = confounded(600, dtype=torch.float64)
    frame = pd.DataFrame({name: values[:, 0] for name, values in rows.items()})
    data = IVDataModule.from_dataframe(frame, treatment="t", outcome="y", instruments="z")
    module, run, seen = kind(model()), trainer(**on_device()), set()
    module.model.register_forward_pre_hook(lambda _, given: seen.add(given[0].device.type))
    run.fit(module, data)
    assert "second" in seen
    assert module(torch.tensor([[0.0], [1.0]])).diff(dim=0).item() == pytest.approx(2, abs=0.25)
    assert run.validate(module, data, verbose=False)[0]["val_mse"] < 1.5
    assert len(torch.cat(run.predict(module, data))) == 600
    for place in ("cpu", second.device()):
        found = summarize(module.to(place), data).compare()["estimate"]
        assert found["this fit"] == pytest.approx(2, abs=0.25)


@pytest.mark.usefixtures("without_float64")
@pytest.mark.parametrize(
    "options",
    [
        {"extra_loss": lambda model, batch: 0.01 * model(batch["t"]).square().mean()},
        {"optimizer": torch.optim.Adam, "attack_strength": 0.1, "contamination": 0.1},
        {"treatment_model": mlp(1, 4, 1), "moment_fn": BoundedMoment()},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.parametrize(
    "layers", [[], [nn.Tanh(), nn.Dropout(0.1), linear()]], ids=["line", "net"]
)
@may_warn("treatment_model", "restriction is rejected")
def test_options_and_resuming_need_no_float64_on_the_device(layers, options):
    for steps_taken, path in ((2, None), (4, "fit.ckpt")):
        module = SMMLitModule(nn.Sequential(linear(), *copy.deepcopy(layers)), **options)
        callbacks = [FGSMRobustness((0.1,), during_fit=True)]
        run = trainer(max_steps=steps_taken, callbacks=callbacks, **on_device())
        run.fit(module, datamodule(), ckpt_path=path)
        run.save_checkpoint("fit.ckpt")
    assert module.record.progress["steps"] == 4


@pytest.mark.usefixtures("without_float64")
@may_warn("restriction is rejected", "do not identify")
def test_text_needs_no_float64_on_the_device():
    model, data = Seen(), titles()
    model.head = mlp(17, 4, 1)
    module = fit(SMMLitModule(model), data, max_steps=2, **on_device())
    assert module.plan.model.backbone.modules == ["reader"]
    assert summarize(module, data).average_derivative().std_error > 0
