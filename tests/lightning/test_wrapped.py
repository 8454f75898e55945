"""Ordinary projects, trained by plain Lightning and wrapped, must look the same from inside."""

import warnings
from collections import Counter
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
    loader,
    may_warn,
    mlp,
    trainer,
)
from lightning.pytorch import Callback, LightningDataModule, LightningModule
from lightning.pytorch.callbacks import BackboneFinetuning, LearningRateMonitor
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.core.hooks import ModelHooks
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.optim import SGD, Adam, AdamW, lr_scheduler
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanAbsoluteError

from smm_lightning import IVDataModule, SMMLitModule, summarize, tune

pytestmark = cut_short
HOOKS = [name for name in vars(ModelHooks) if name.startswith("on_")]
GRADIENT_HOOKS = {"on_before_backward", "on_after_backward"}


class Project(LightningModule):
    """Counts its hooks and notes its rates. It serves its own data, and predicts in units."""

    def __init__(self, width=8, lr=0.01, optimizer="adam"):
        super().__init__()
        self.save_hyperparameters()
        self.backbone, self.head, self.mae = (
            mlp(1, width),
            mlp(width, width, 1),
            MeanAbsoluteError(),
        )
        self.calls, self.rates = Counter(), []

    def forward(self, t):
        return self.head(self.backbone(t).tanh())

    def setup(self, stage):
        self.rows = confounded(250)

    def train_dataloader(self):
        return DataLoader(TensorDataset(*self.rows.values()), batch_size=50)

    val_dataloader = test_dataloader = predict_dataloader = train_dataloader

    def training_step(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def validation_step(self, batch):
        self.mae(self(batch[0]), batch[1])
        self.log("mae", self.mae)

    def test_step(self, batch, batch_idx):
        self.log("test_mse", 3.0)

    def predict_step(self, batch):
        return self(batch[0]).exp()

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.calls["on_train_batch_end"] += 1
        self.log("seen", outputs["loss"])
        self.rates += [group["lr"] for group in self.optimizers().param_groups]

    def on_save_checkpoint(self, checkpoint):
        checkpoint["note"] = sorted(checkpoint["state_dict"])[0]

    def on_load_checkpoint(self, checkpoint):
        self.note = checkpoint["note"]

    def configure_optimizers(self):
        return Adam(self.parameters(), self.hparams.lr)


def counted(name):
    def hook(self, *args, **options):
        self.calls[name] += 1
        return getattr(LightningModule, name)(self, *args, **options)

    return hook


for name in set(HOOKS) - set(vars(Project)):
    setattr(Project, name, counted(name))


class OneCycle(Project):
    def configure_optimizers(self):
        optimizer, steps = AdamW(self.parameters()), self.trainer.estimated_stepping_batches
        cycle = lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
        return [optimizer], [{"scheduler": cycle, "interval": "step", "name": "rate"}]


class WarmUp(Project):
    def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
        optimizer.step(closure=optimizer_closure)
        optimizer.param_groups[0]["lr"] = 0.001 * (self.trainer.global_step + 1)

    def configure_callbacks(self):
        return LearningRateMonitor()


class ByEpoch(Project):
    def configure_optimizers(self):
        optimizer = SGD(self.parameters(), 0.1)
        return [optimizer], [lr_scheduler.ExponentialLR(optimizer, 0.5)]

    def lr_scheduler_step(self, scheduler, metric):
        scheduler.step()
        scheduler.step()


class Finetuned(Project):
    def configure_optimizers(self):
        return Adam(self.head.parameters(), 0.01)

    def configure_callbacks(self):
        return BackboneFinetuning(1)


PROJECTS = {
    "plain": (Project, {"max_epochs": 2, "num_sanity_val_steps": 1}),
    "one cycle": (OneCycle, {"max_steps": 7, "accumulate_grad_batches": 2}),
    "warm-up": (WarmUp, {"max_steps": 7, "gradient_clip_val": 1.0}),
    "by epoch": (ByEpoch, {"max_epochs": 3, "val_check_interval": 2}),
    "finetuned": (Finetuned, {"max_epochs": 3}),
}


def run_project(kind, flags, wrap):
    project, logger = kind(), CSVLogger(".")
    run = trainer(logger=logger, log_every_n_steps=1, callbacks=[LearningRateMonitor()], **flags)
    module = wrap(project)
    run.fit(module)
    steps, logged = run.global_step, set(logger.experiment.metrics_keys)
    (tested,) = run.test(module, verbose=False)
    predicted = torch.cat(run.predict(module))
    assert predicted.equal(torch.cat([project(t).exp() for t, _, _ in project.train_dataloader()]))
    return project, steps, logged, tested, logger.experiment.hparams


@pytest.mark.parametrize("name", PROJECTS)
def test_hooks_rates_and_logged_names_are_those_of_plain_lightning(name):
    plain, wrapped = (
        run_project(*PROJECTS[name], wrap)
        for wrap in (lambda own: own, partial(SMMLitModule, objective="least_squares"))
    )
    if "accumulate_grad_batches" in PROJECTS[name][1]:
        # The batches of one step go through their backward passes together.
        plain[0].calls.update({hook: plain[1] - plain[0].calls[hook] for hook in GRADIENT_HOOKS})
    assert wrapped[0].calls == plain[0].calls
    assert wrapped[0].rates == pytest.approx(plain[0].rates)
    assert wrapped[1] == plain[1]
    assert {own for own in wrapped[2] if not own.startswith(("train_", "val_"))} == plain[2]
    assert wrapped[3]["test_mse"] == 3
    assert wrapped[4].items() >= plain[4].items()
    assert wrapped[4]["gamma_y"] == "inf"


@each_module
@may_warn("restriction is rejected")
def test_its_validation_and_last_hook_see_the_weights_that_are_delivered(kind):
    class Exporting(Project):
        def on_train_end(self):
            self.exported = self(torch.ones(1, 1))

    project, run = Exporting(), trainer(max_epochs=2)
    run.fit(module := kind(project))
    error = (project(project.rows["t"]) - project.rows["y"]).abs().mean()
    assert run.callback_metrics["mae"] == pytest.approx(error.item())
    assert project.exported.equal(project(torch.ones(1, 1)))
    assert summarize(module, module).first_stage_f > 100


def test_a_subclass_shares_a_hook_with_its_model_and_replaces_a_step():
    class Counting(SMMLitModule):
        def on_train_epoch_start(self):
            super().on_train_epoch_start()
            self.model.calls["subclass"] += 1

        def validation_step(self, batch, batch_idx):
            self.log("own", 1.0)

    project, run = Project(), trainer(max_epochs=2)
    run.fit(Counting(project))
    assert project.calls["subclass"] == project.calls["on_train_epoch_start"] == 2
    assert {"own", "mae"} & run.callback_metrics.keys() == {"own"}


def test_a_refit_runs_none_of_the_projects_hooks():
    class Exporting(Project):
        def on_train_end(self):
            raise AssertionError

    module = SMMLitModule(Exporting())
    options = {"trainer_options": {"max_steps": 2}, "progress": False}
    assert len(tune(module, datamodule(), epsilon=[1e-3], reg=[1.0], **options).table) == 1


@each_module
def test_one_checkpoint_serves_the_project_alone_and_the_module(kind):
    def run(epochs, path=None):
        module, fitting = kind(Project(5, 0.02), seed=3, epsilon=0.002), trainer(max_epochs=epochs)
        fitting.fit(module, ckpt_path=path, weights_only=True)
        fitting.save_checkpoint(f"{epochs}.ckpt")
        return module

    module = run(2)
    own = Project.load_from_checkpoint("2.ckpt", weights_only=True)
    assert dict(own.hparams) == {"width": 5, "lr": 0.02, "optimizer": "adam"}
    assert own.note == "backbone.0.bias"
    assert_same_weights(own, module.model)
    loaded = kind.load_from_checkpoint("2.ckpt", model=Project(5), reg=0.5)
    assert loaded.hparams == {**module.hparams, "reg": 0.5}
    assert_same_weights(loaded, module)
    assert loaded.model.note == own.note


def test_a_wrapped_module_resumes_exactly():
    class Save(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if trainer.fit_loop.total_batch_idx == 7:
                trainer.save_checkpoint("half.ckpt")

    modules = [SMMLitModule(OneCycle(), seed=0, adversary_scheduler=halving) for _ in range(2)]
    for module, path in zip(modules, (None, "half.ckpt"), strict=True):
        run = trainer(max_steps=12, accumulate_grad_batches=2, callbacks=[Save()])
        run.fit(module, ckpt_path=path)
    assert_same_weights(*modules)


def halving(optimizer):
    return lr_scheduler.StepLR(optimizer, 3, 0.5)


def test_the_trainers_clipping_and_accumulation_are_the_modules():
    flags = {
        "gradient_clip_val": 0.01,
        "gradient_clip_algorithm": "value",
        "accumulate_grad_batches": 2,
    }
    options = {"optimizer": partial(SGD, lr=1.0), "seed": 0}
    by_trainer = fit(SMMLitModule(mlp(1, 8, 1), **options), datamodule(), max_epochs=3, **flags)
    by_module = fit(SMMLitModule(mlp(1, 8, 1), **options, **flags), datamodule(), max_epochs=3)
    assert_same_weights(by_trainer, by_module)
    assert_has_moved(by_trainer.model, mlp(1, 8, 1))


class Columns(LightningDataModule):
    def __init__(self, seed: int = 5):
        super().__init__()
        self.save_hyperparameters()

    def train_dataloader(self):
        return loader(confounded())


class Small(SMMLitModule):
    def __init__(self):
        super().__init__(mlp(1, 8, 1), mlp(1, 4, 1), sparse_iv=False)


def test_the_optimizer_of_lightnings_command_line_trains_the_model_alone(monkeypatch):
    arguments = (
        "--optimizer=SGD --optimizer.lr=0.05 --lr_scheduler=StepLR --lr_scheduler.step_size=1"
    )
    monkeypatch.setattr("sys.argv", ["cli", "fit", *arguments.split(), "--trainer.max_epochs=2"])
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        cli = LightningCLI(Small, Columns, trainer_defaults={"accelerator": "cpu"})
    (optimizer,) = cli.trainer.optimizers
    assert optimizer.param_groups[0]["params"] == list(cli.model.model.parameters())
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.05 / 100)
    assert_has_moved(cli.model.model, mlp(1, 8, 1))
    assert not any("validation_step" in str(warning.message) for warning in shown)


def test_a_subclass_may_configure_both_optimizers():
    class Both(SMMLitModule):
        def configure_optimizers(self):
            return [SGD(self.instrument_net.parameters(), 0.0), Adam(self.model.parameters(), 0.01)]

    module = fit(Both(mlp(1, 8, 1), mlp(1, 4, 1)), datamodule(), max_steps=5)
    assert [type(own) for own in module.trainer.optimizers] == [Adam]
    assert_has_moved(module.model, mlp(1, 8, 1))
    assert_same_weights(module.instrument_net, mlp(1, 4, 1))


def test_a_fused_optimizer_steps_channels_last_weights_as_a_plain_one_does():
    rows, found = confounded(100), []
    rows["t"] = rows["t"][:, :, None, None] * torch.randn(3, 4, 4) + torch.randn(100, 3, 4, 4)
    for fused in (True, False):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.SiLU(), nn.Flatten(), nn.Linear(16, 1))
        model.to(memory_format=torch.channels_last)
        module = SMMLitModule(model, optimizer=partial(Adam, fused=fused), keep_best=False)
        found.append(fit(module, IVDataModule(**rows), max_steps=2).model)
    assert_same_weights(*found, 1e-5)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.LambdaLR(o, lambda step: min(1, (step + 1) / 20)),
        lambda o: lr_scheduler.OneCycleLR(o, 0.01, total_steps=12),
        lambda o: lr_scheduler.SequentialLR(o, [lr_scheduler.LinearLR(o), halving(o)], [6]),
    ],
)
def test_layers_that_thaw_join_the_schedule(schedule):
    class Thaw(Callback):
        def on_train_epoch_start(self, trainer, module):
            module.model[0].requires_grad_(trainer.current_epoch >= 1)

    model = mlp(1, 8, 8, 1)
    model[0].requires_grad_(False)
    module = SMMLitModule(model, scheduler=schedule, keep_best=False)
    fit(module, datamodule(), max_epochs=3, callbacks=[Thaw()])
    first, thawed = module.trainer.optimizers[0].param_groups
    assert thawed["lr"] / thawed["initial_lr"] == pytest.approx(first["lr"] / first["initial_lr"])
    assert not model[0].weight.equal(mlp(1, 8, 8, 1)[0].weight)


def test_a_schedule_is_told_the_steps_that_accumulation_within_epochs_takes():
    module = SMMLitModule(OneCycle(), accumulate_grad_batches=2)
    trainer(max_steps=15).fit(module)
    scheduler = module.trainer.lr_scheduler_configs[0].scheduler
    assert scheduler.total_steps == scheduler.last_epoch == 9


@pytest.mark.parametrize("marker", ["Opacus", "steps in backward"])
def test_optimizers_that_need_gradient_hooks_are_refused_by_name(marker):
    class Hooked(Project):
        def configure_optimizers(self):
            for parameter in self.parameters():
                if marker == "Opacus":
                    parameter.grad_sample = None
                else:
                    parameter.register_post_accumulate_grad_hook(lambda _: None)
            return super().configure_optimizers()

    with pytest.raises(ValueError, match=marker):
        trainer(max_steps=1).fit(SMMLitModule(Hooked()))


@pytest.mark.parametrize(
    ("adapter", "batch"),
    [
        (lambda b: (b["p"].log(), b["q"].log() / 2, torch.stack([b["a"], b["b"]], 1)), {"p": 0}),
        (lambda b: {"t": b[0].log(), "y": b[2][:, 0], "z": b[1]}, (0,)),
    ],
)
def test_a_training_adapter_serves_batches_without_y_and_z(adapter, batch):
    t, model = torch.rand(5, 1), mlp(1, 4, 1)
    batches = DataLoader([{"p": t} if "p" in batch else (t,)], batch_size=None)
    (found,) = trainer().predict(SMMLitModule(model, batch_adapter=adapter), batches)
    assert found.equal(model(t.log()))
    needs_x = SMMLitModule(model, batch_adapter=lambda b: (b["p"], b["q"], b["a"], b["x"] + 1))
    with pytest.raises(ValueError, match="needs t and x"):
        trainer().predict(needs_x, DataLoader([{"p": t}], batch_size=None))
