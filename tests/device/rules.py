"""Fits on the second device. `test_device.py` runs these in a process of their own."""

import os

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
