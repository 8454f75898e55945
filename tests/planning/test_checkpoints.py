import numpy as np
import pytest
import scenarios
import torch
from helpers import (
    ROOT,
    assert_same_weights,
    confounded,
    cut_short,
    datamodule,
    each_module,
    each_module_slowly,
    fit,
    linear,
    loader,
    may_warn,
    mlp,
    python,
    slow,
    steps,
    trainer,
    vector,
)
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.tree import DecisionTreeRegressor
from torch import nn
from torch.utils._pytree import tree_leaves

from benchmarks.stress_designs import scaled
from smm_lightning import (
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    TabularMLP,
    summarize,
)
from smm_lightning.data.batch import as_batch
from smm_lightning.moments import BoundedMoment

FIXTURES = ROOT / "tests" / "fixtures"


def noisy():
    return nn.Sequential(mlp(1, 6, 6), nn.Dropout(0.2), linear(6))


CASES = {
    "neural": lambda: SMMLitModule(noisy()),
    "accumulating": lambda: SMMLitModule(
        noisy(),
        mlp(1, 6, 1),
        accumulate_grad_batches=2,
        optimizer=torch.optim.Adam,
        scheduler=lambda optimizer: torch.optim.lr_scheduler.StepLR(optimizer, 7),
    ),
    "parametric": lambda: SMMLitModule(linear(), linear(), moment_fn=BoundedMoment()),
    "kernel": lambda: KernelSMMLitModule(noisy(), stages=11, max_iter=3),
}


@pytest.mark.parametrize("source", ["datamodule", "loader"])
@pytest.mark.parametrize("name", CASES)
@cut_short
def test_a_resumed_fit_matches_an_unbroken_one(name, source):
    def run(path=None):
        savers = [
            ModelCheckpoint(".", "{step}", every_n_train_steps=27, save_top_k=-1),
            ModelCheckpoint(".", "{epoch}", every_n_epochs=8, save_top_k=-1),
        ]
        data = datamodule() if source == "datamodule" else loader(confounded(320), shuffle=True)
        module, options = CASES[name](), {"enable_checkpointing": True, "callbacks": savers}
        torch.manual_seed(1 if path else 2)
        trainer(max_epochs=14, **options).fit(module, data, ckpt_path=path, weights_only=True)
        return module

    unbroken = run()
    for path in ("step=27.ckpt", "epoch=7.ckpt"):
        resumed = run(path)
        assert resumed.trainer.global_step == unbroken.trainer.global_step
        assert_same_weights(resumed, unbroken)
        stored = torch.load(path)["smm_lightning"]["progress"]["live"]
        assert not torch.equal(stored[0], resumed.record.progress["live"][0])
        for part in ("target_network", "average", "best", "live"):
            ours, theirs = (module.record.progress[part] for module in (resumed, unbroken))
            torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@cut_short
def test_a_finished_fit_can_be_extended():
    first = fit(CASES["neural"](), datamodule(), max_epochs=7)
    first.trainer.save_checkpoint("end.ckpt")
    resumed = CASES["neural"]()
    trainer(max_epochs=14).fit(resumed, datamodule(), ckpt_path="end.ckpt")
    assert_same_weights(resumed, fit(CASES["neural"](), datamodule(), max_epochs=14))


# `make test` does this on two ranks.
@pytest.mark.slow
@cut_short
def test_a_fit_resumes_exactly_after_its_process_was_killed():
    assert python(scenarios.__file__, "kill", 1, check=False).returncode == -9
    revived = scenarios.resumable(1, "rest", resume="killed/step=33.ckpt", dropout=0.2)
    assert torch.equal(revived, scenarios.resumable(1, "whole", dropout=0.2))
    saved = torch.load("killed/step=33.ckpt")["smm_lightning"]["progress"]["live"][0].flatten()
    assert not torch.allclose(saved, revived[: len(saved)], atol=0.01)


@each_module
@cut_short
def test_a_monitored_checkpoint_holds_the_weights_that_were_scored(kind):
    saver, data = ModelCheckpoint(".", monitor="val_mmr"), datamodule()
    fit(kind(noisy()), data, max_epochs=3, enable_checkpointing=True, callbacks=[saver])
    loaded = kind.load_from_checkpoint(saver.best_model_path, model=noisy(), weights_only=True)
    (figures,) = trainer().validate(loaded, data, verbose=False)
    assert figures["val_mmr"] == pytest.approx(saver.best_model_score.item(), rel=1e-6)


@each_module
def test_the_default_checkpoint_holds_the_estimate_and_the_settings(kind):
    data = datamodule()
    module = fit(kind(linear(), epsilon=0.02), data, max_epochs=8, enable_checkpointing=True)
    loaded = kind.load_from_checkpoint(
        module.trainer.checkpoint_callback.best_model_path, model=linear()
    )
    assert_same_weights(loaded, module)
    assert loaded.settings == module.settings
    assert torch.equal(summarize(loaded, data).std_errors, summarize(module, data).std_errors)


def test_what_a_checkpoint_does_not_store_is_asked_for():
    module = SMMLitModule(linear(), linear(), moment_fn=BoundedMoment())
    fit(module, datamodule(), max_steps=1).trainer.save_checkpoint("fit.ckpt")
    with pytest.raises(ValueError, match="Pass instrument_net"):
        SMMLitModule.load_from_checkpoint("fit.ckpt", model=linear())
    loaded = SMMLitModule.load_from_checkpoint("fit.ckpt", model=linear(), instrument_net=linear())
    with pytest.raises(ValueError, match="Pass moment_fn"):
        trainer().validate(loaded, datamodule())


def test_a_state_dict_brings_the_default_adversary_along():
    fitted, fresh = fit(SMMLitModule(linear()), datamodule(), max_steps=1), SMMLitModule(linear())
    fresh.load_state_dict(fitted.state_dict())
    assert_same_weights(fresh, fitted)


def test_a_later_format_is_refused():
    checkpoint = torch.load(FIXTURES / "neural-v1.ckpt", weights_only=True)
    checkpoint["smm_lightning"]["format_version"] += 1000
    torch.save(checkpoint, "later.ckpt")
    with pytest.raises(ValueError, match="Upgrade"):
        SMMLitModule.load_from_checkpoint("later.ckpt", model=mlp(1, 4, 1))


@pytest.mark.parametrize(
    ("kind", "name", "prediction"),
    [
        (SMMLitModule, "neural-v1", 0.567017),
        (KernelSMMLitModule, "kernel-v1", 2.963099),
        (SMMLitModule, "neural-v2", 0.557331),
        (SMMLitModule, "neural-v3", 1.412592),
        (SMMLitModule, "neural-v4", -0.026627),
    ],
)
@cut_short
def test_released_checkpoints_load_and_resume(kind, name, prediction):
    path = FIXTURES / f"{name}.ckpt"
    module = kind.load_from_checkpoint(path, model=mlp(1, 4, 1), weights_only=True)
    assert module(torch.ones(1)).item() == pytest.approx(prediction, abs=1e-5)
    before, run = vector(module.model), trainer(max_epochs=40)
    run.fit(module, datamodule(), ckpt_path=path, weights_only=True)
    assert not torch.equal(module.record.progress["live"][0].flatten(), before[:4])
    assert module(torch.ones(1)).item() == pytest.approx(3, abs=0.4)


@pytest.mark.parametrize(
    ("name", "test_result"),
    [
        slow("neural-test", "accepted"),
        ("neural-blend", "corrected"),
        slow("neural-restarted", "unreplaced"),
        ("kernel", "untested"),
    ],
)
def test_a_released_fit_resumes_from_each_phase_and_rejects_a_wrong_control_function(
    name, test_result
):
    rows, path = scaled(2000, 1), FIXTURES / f"{name}-v2.ckpt"
    kind = KernelSMMLitModule if name == "kernel" else SMMLitModule
    networks = {"model": mlp(1, 16, 1)} | (
        {} if name == "kernel" else {"instrument_net": mlp(1, 4, 4, 1)}
    )
    module = kind.load_from_checkpoint(path, **networks, sparse_iv=False, weights_only=True)
    stored = torch.load(path)["smm_lightning"]["progress"]
    assert module.record.test_result == test_result
    assert module.record.progress["stopping"]["phase"] == stored["course"]["phase"]
    torch.testing.assert_close(module.record.progress["best"], stored["best"], rtol=0, atol=0)
    run = trainer(check_val_every_n_epoch=50)
    run.fit(module, IVDataModule(**rows), ckpt_path=path, weights_only=True)
    assert module.record.progress["steps"] > stored["steps"]
    assert module.record.test_result not in ("untested", "accepted")
    # The control function has an error of 0.5 here.
    assert (module(rows["t"]) - rows["f_true"]).square().mean() < 0.15
    # By default, the start that such a fit never had competes with its best weights.
    module = kind(*networks.values())
    trainer(check_val_every_n_epoch=50).fit(module, IVDataModule(**rows), ckpt_path=path)
    assert (module(rows["t"]) - rows["f_true"]).square().mean() < 0.05


@cut_short
def test_a_released_parametric_game_resumes_with_its_path_and_its_rate():
    module, run = SMMLitModule(linear(), linear()), trainer(max_steps=151)
    run.fit(module, datamodule(), ckpt_path=FIXTURES / "neural-linear-v2.ckpt", weights_only=True)
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.01 / (1 + 150 / 1500))
    assert module.record.progress["path"][0][0] < 60
    assert module.model.weight.item() == pytest.approx(2, abs=0.15)


def curved():
    rows = confounded()
    t = rows["z"] ** 2 + (rows["t"] - rows["z"]) * (0.4 + rows["z"].abs())
    return IVDataModule(t, rows["y"] + 2 * (t - rows["t"]), rows["z"], batch_size=80)


def with_covariate():
    rows, x = confounded(), confounded(seed=9)["z"]
    return IVDataModule(rows["t"] + x, rows["y"] + x * x, rows["z"], x, batch_size=80)


def test_a_released_fit_resumes_to_where_it_would_have_ended():
    module, path = KernelSMMLitModule(linear(2), stages=3), FIXTURES / "kernel-covariates-v1.ckpt"
    trainer().fit(module, with_covariate(), ckpt_path=path, weights_only=True)
    assert vector(module.model).tolist() == pytest.approx([1.9783, -1.8248, 2.0346], abs=2e-4)


@each_module_slowly
@cut_short
@may_warn("restriction is rejected")
def test_a_released_control_variate_is_migrated_and_then_tested(kind):
    neural, data = kind is SMMLitModule, curved()
    path = FIXTURES / f"{'neural' if neural else 'kernel'}-curved-v1.ckpt"
    networks = {"model": mlp(1, 4, 4, 1)} | ({"instrument_net": mlp(1, 4, 4, 1)} if neural else {})
    module = kind.load_from_checkpoint(path, **networks, weights_only=True)
    assert summarize(module, data).control_function
    stored = torch.load(path)["smm_lightning"]["progress"]

    class Look(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if module.engine.steps == stored["steps"]:
                self.live = [tensor.detach().clone() for tensor in module.engine.weights.live()]

    look, module = Look(), kind(*networks.values(), sparse_iv=False)
    trainer(max_steps=700, callbacks=[look]).fit(module, data, ckpt_path=path, weights_only=True)
    torch.testing.assert_close(look.live, stored["live"], rtol=0, atol=0)
    assert module.record.test_result != "untested"
    t = data.predict_dataloader().rows.table.take(np.arange(400))["t"]
    assert (module(t) - 2 * t - 1).square().mean() < 0.1 * t.var()


@each_module
@cut_short
def test_the_fitted_model_is_an_ordinary_module(kind):
    model, t = StandardizedMLP(1, hidden=(4,)), torch.randn(5, 1)
    names = set(vars(model))
    fit(kind(model), datamodule(), max_epochs=1)
    assert set(vars(model)) == names
    assert not model._forward_pre_hooks
    assert all(p.grad is None for p in model.parameters())
    torch.testing.assert_close(torch.export.export(model, (t,)).module()(t), model(t))


@cut_short
def test_a_checkpoint_with_trees_and_a_learners_table_loads_and_resumes():
    path, data = FIXTURES / "neural-v5.ckpt", IVDataModule(*map(steps(600).get, "tyzx"))
    module = SMMLitModule.load_from_checkpoint(
        path,
        model=TabularMLP(hidden=(4, 4), bins=4),
        treatment_model=DecisionTreeRegressor(),
        weights_only=True,
    )
    rows = as_batch((torch.ones(1, 1), torch.ones(1, 1), torch.ones(1, 1), torch.ones(1, 4)))
    assert module(rows.t, rows.x).item() == pytest.approx(0.994656, abs=1e-5)
    assert module.plan.design.convert(rows).conditional.mean.item() == pytest.approx(
        0.904892, abs=1e-5
    )
    run = trainer(max_steps=8)
    run.fit(module, data, ckpt_path=path, weights_only=True)
    assert run.global_step == 8
    assert module(rows.t, rows.x).item() != pytest.approx(0.994656, abs=1e-3)


@cut_short
def test_a_checkpoint_holds_no_rows_and_no_single_treatments():
    rows = confounded(dtype=torch.float64)
    module = fit(SMMLitModule(mlp(1, 8, 1), contamination=0.1), IVDataModule(**rows), max_steps=1)
    module.trainer.save_checkpoint("fit.ckpt")
    leaves = tree_leaves(torch.load("fit.ckpt")["smm_lightning"])
    stored = torch.cat([v.double().flatten() for v in leaves if isinstance(v, torch.Tensor)])
    found = torch.stack([torch.isin(column[:, 0], stored) for column in rows.values()])
    # A quartile is the value of some row.
    assert found.sum(1).max() <= 3
    assert not found.all(0).any()
    quantiles = module.plan.design.treatment_model.support
    assert quantiles.std().item() == pytest.approx(rows["t"].std().item(), rel=0.05)
