"""Trainer flags, precision, and the user's own optimizers."""

from functools import partial

import pytest
import torch
from helpers import (
    assert_has_moved,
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
    vector,
)
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import LearningRateMonitor, StochasticWeightAveraging
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import FSDPStrategy
from torch import nn

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.lightning.flags import check_trainer


def small(kind, **options):
    short = {"stages": 2, "max_iter": 5} if kind is KernelSMMLitModule else {}
    return kind(mlp(1, 8, 1), **short, **options)


def slope(module):
    return (module(torch.tensor([1.0, -1.0])).diff(dim=0) / -2).item()


def half_precision(scale=2.0**16):
    """Lightning swaps 16-mixed for bf16 on a CPU, so the plugin is built by hand."""
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "16-mixed"])
def test_each_precision_learns_the_slope(precision):
    options = {"plugins": half_precision()} if precision == "16-mixed" else {"precision": precision}
    module = fit(small(SMMLitModule), datamodule(), max_steps=200, **options)
    assert slope(module) == pytest.approx(2, abs=0.25)


def test_kernel_fits_and_scores_stay_in_full_precision():
    full, mixed = (
        fit(small(KernelSMMLitModule), datamodule(), precision=p) for p in (32, "bf16-mixed")
    )
    assert_same_weights(full, mixed)
    assert_has_moved(full.model, mlp(1, 8, 1))
    assert full.trainer.callback_metrics["val_mmr"] == mixed.trainer.callback_metrics["val_mmr"]


def one_sgd_step(trainer_options=None, **options):
    sgd = partial(torch.optim.SGD, lr=1.0)
    options["instrument_net"] = mlp(1, 4, 1)
    module = small(SMMLitModule, optimizer=sgd, average=False, keep_best=False, **options)
    fit(module, datamodule(), max_steps=1, **(trainer_options or {}))
    return vector(module.model) - vector(mlp(1, 8, 1))


@cut_short
def test_the_scaler_unscales_before_clipping_and_skips_an_overflow():
    for limit in (None, 0.01):
        scaled = one_sgd_step({"plugins": half_precision(1024.0)}, gradient_clip_val=limit)
        plain = one_sgd_step(gradient_clip_val=limit)
        assert (scaled - plain).norm() < 0.02 * plain.norm()
    plugin = half_precision(2.0**40)
    assert not one_sgd_step({"plugins": plugin}).any()
    assert plugin.scaler.get_scale() == 2.0**39


@cut_short
def test_clipping_bounds_the_step():
    assert one_sgd_step(gradient_clip_val=0.01).norm() == pytest.approx(0.01, rel=1e-3)
    by_value = one_sgd_step(gradient_clip_val=0.001, gradient_clip_algorithm="value")
    assert by_value.abs().max() == pytest.approx(0.001, rel=1e-3)


@cut_short
def test_accumulated_batches_equal_one_large_batch():
    modules = []
    for size in (1, 4):
        module = SMMLitModule(mlp(1, 8, 1, activation=nn.ReLU), accumulate_grad_batches=size)
        data = datamodule(batch_size=160 // size, weight=torch.arange(400.0))
        modules.append(fit(module, data, max_epochs=2, precision="64-true"))
    assert_same_weights(*modules, 1e-9)
    assert_has_moved(module.model, mlp(1, 8, 1))


@pytest.mark.parametrize(("interval", "halvings"), [("step", 8), ("epoch", 2)])
@cut_short
def test_the_users_optimizers_and_schedulers_are_stepped(interval, halvings):
    halve = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    module = small(
        SMMLitModule,
        optimizer=partial(torch.optim.AdamW, lr=0.1),
        scheduler=halve,
        adversary_scheduler=halve,
        scheduler_interval=interval,
    )

    class Keep(Callback):
        def on_train_epoch_end(self, trainer, module):
            optimizers[:] = [*trainer.optimizers, module.engine.adversary_player.optimizer]

    optimizers = []
    fit(module, datamodule(), max_epochs=2, callbacks=[Keep()])
    assert type(optimizers[0]) is torch.optim.AdamW
    assert [o.param_groups[0]["lr"] * 2**halvings for o in optimizers] == [0.1, 5e-3]


@pytest.mark.parametrize("options", [{}, {"adversary_steps": 3}, {"accumulate_grad_batches": 2}])
@cut_short
def test_max_steps_counts_batches(options):
    fitted = fit(small(SMMLitModule, **options), datamodule(), max_steps=7).trainer
    assert fitted.global_step == fitted.fit_loop.epoch_loop.batch_progress.total.completed == 7


@pytest.mark.parametrize(
    "flags",
    [
        {"fast_dev_run": True},
        {"barebones": True, "max_epochs": 2},
        {"overfit_batches": 2, "max_epochs": 2},
        {"limit_train_batches": 0.5, "limit_val_batches": 0, "max_epochs": 2},
        {"val_check_interval": 2, "num_sanity_val_steps": 2, "max_epochs": 2},
        {"reload_dataloaders_every_n_epochs": 1, "max_epochs": 2},
        {"enable_progress_bar": True, "enable_model_summary": True, "max_epochs": 1},
        {"detect_anomaly": True, "profiler": "simple", "max_epochs": 1},
    ],
    ids=lambda flags: next(iter(flags)),
)
@pytest.mark.parametrize("source", ["datamodule", "loaders"])
@each_module
@cut_short
def test_flags_work(kind, source, flags):
    module = small(kind)
    data = [datamodule()] if source == "datamodule" else [loader(confounded())] * 2
    trainer(**flags).fit(module, *data)
    assert vector(module.model).isfinite().all()
    assert not torch.equal(vector(module.model), vector(mlp(1, 8, 1)))


@each_module
@cut_short
def test_each_validation_loader_gets_its_own_figures(kind):
    run, loaders = trainer(max_epochs=1), [loader(confounded(90, seed)) for seed in range(3)]
    run.fit(small(kind), loaders[0], loaders[1:])
    logged = run.callback_metrics
    assert (
        logged["val_mmr"]
        == logged["val_mmr/dataloader_idx_0"]
        != logged["val_mmr/dataloader_idx_1"]
    )


@each_module
@cut_short
def test_a_last_batch_of_one_row_works(kind):
    class Squeezing(nn.Sequential):
        def forward(self, t):
            return super().forward(t).squeeze()

    module = kind(Squeezing(nn.Linear(1, 8), nn.BatchNorm1d(8), nn.SiLU(), nn.Linear(8, 1)))
    run = trainer(max_epochs=2)
    run.fit(module, loader(confounded(81)), loader(confounded(81, 1)))
    assert run.callback_metrics["val_mmr"].isfinite()


@each_module
@cut_short
def test_a_second_fit_goes_on_from_the_first_with_the_new_data(kind):
    module, rows = fit(kind(linear(), warm_start=False), datamodule(), max_epochs=3), confounded()
    fit(module, IVDataModule(rows["t"], -100 * rows["y"], rows["z"]), max_steps=400)
    assert slope(module) == pytest.approx(-200, abs=15)


@each_module
@cut_short
def test_loggers_record_the_loss_terms(kind):
    loggers = [CSVLogger("csv"), TensorBoardLogger("board")]
    options = {"log_every_n_steps": 2, "callbacks": [LearningRateMonitor()]}
    fit(small(kind), datamodule(), logger=loggers, max_epochs=2, **options)
    with open("csv/lightning_logs/version_0/metrics.csv") as file:
        names = set(file.readline().strip().split(","))
    terms = {"train_moment", "train_transport_penalty", "train_norm_penalty"}
    assert names >= {"train_loss", "val_score", "val_mmr", "val_violation"} | (
        terms if kind is SMMLitModule else set()
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"precision": "bf16-true"}, "bf16-mixed"),
        ({"callbacks": [StochasticWeightAveraging(0.1)]}, "averages the weights itself"),
    ],
)
def test_unsupported_flags_are_refused(flags, message):
    with pytest.raises(ValueError, match=message):
        fit(small(SMMLitModule), datamodule(), max_epochs=1, **flags)


def test_lbfgs_is_refused_for_the_game():
    with pytest.raises(ValueError, match="Use KernelSMMLitModule"):
        fit(small(SMMLitModule, optimizer=torch.optim.LBFGS), datamodule())


def test_sharded_strategies_are_refused():
    run = trainer()
    run._accelerator_connector.strategy = FSDPStrategy(parallel_devices=[torch.device("cpu")])
    with pytest.raises(ValueError, match=r'FSDPStrategy is not supported.*strategy="ddp"'):
        check_trainer(run)


class Plain(LightningModule):
    def __init__(self):
        super().__init__()
        self.line = linear()

    def training_step(self, batch):
        return (self.line(batch["t"]) - batch["y"]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@each_module
def test_the_trainer_can_go_on_with_a_plain_module(kind):
    run, plain = trainer(max_epochs=1), Plain()
    before = list(run.callbacks)
    run.fit(kind(linear()), datamodule())
    assert run.callbacks == before
    run.fit_loop.max_epochs = 3
    run.fit(plain, datamodule())
    assert_has_moved(plain.line, linear())


@pytest.mark.parametrize("flag", [{"gradient_clip_val": 1.0}, {"precision": "bf16-true"}])
def test_a_refused_fit_leaves_the_trainer_as_it_was(flag):
    run = trainer(**flag)
    before = list(run.callbacks)
    with pytest.raises(ValueError, match=next(iter(flag))):
        run.fit(SMMLitModule(linear(), gradient_clip_val=2.0), datamodule())
    assert run.max_epochs is None
    assert run.callbacks == before


def test_a_fit_leaves_the_global_seed_and_so_the_next_modules():
    model = linear()
    torch.manual_seed(123)
    fit(SMMLitModule(model), datamodule(), max_epochs=2)
    assert torch.initial_seed() == SMMLitModule(model).settings.seed == 123
