"""A wrapped module's own optimizer and schedules, and the rates for pretrained layers."""

import logging
import math

import pytest
import torch
from helpers import assert_same_weights, cut_short, datamodule, fit, mlp, trainer
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import BaseFinetuning
from torch import nn
from torch.optim import LBFGS, SGD, Adam
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR, ReduceLROnPlateau, StepLR

from smm_lightning import FitWarning, SMMLitModule
from smm_lightning.lightning import flags
from smm_lightning.optim import OptimisticAdam
from smm_lightning.wrapping.pretrained import pretrained_places


class Project(LightningModule):
    def __init__(self, make):
        super().__init__()
        self.layers, self.make = mlp(1, 8, 8, 1), make

    def forward(self, t):
        return self.layers(t)

    def configure_optimizers(self):
        return self.make(self)


def two_rates(model):
    groups = [model.layers[:2].parameters(), model.layers[2:].parameters()]
    return Adam([{"params": groups[0], "lr": 0.0}, {"params": groups[1], "lr": 0.01}])


def halved(form):
    def make(model):
        optimizer = two_rates(model)
        return form(optimizer, StepLR(optimizer, 1, 0.5))

    return make


def rate(module):
    return module.trainer.optimizers[0].param_groups[-1]["lr"]


@pytest.mark.parametrize(
    ("form", "halvings"),
    [
        (lambda o, s: o, 0),
        (lambda o, s: [o], 0),
        (lambda o, s: {"optimizer": o}, 0),
        (lambda o, s: ([o], [s]), 2),
        (lambda o, s: {"optimizer": o, "lr_scheduler": s}, 2),
        (lambda o, s: ([o], [{"scheduler": s, "frequency": 2}]), 1),
        (lambda o, s: ([o], [{"scheduler": s, "interval": "step"}]), 8),
        (lambda o, s: [{"optimizer": o, "lr_scheduler": {"scheduler": s, "interval": "step"}}], 8),
    ],
)
@cut_short
def test_its_groups_and_schedules_are_used_in_each_of_lightnings_forms(form, halvings, caplog):
    caplog.set_level(logging.INFO, "lightning.pytorch")
    model, start = Project(halved(form)), mlp(1, 8, 8, 1)
    module = fit(SMMLitModule(model), datamodule(), max_epochs=2)
    assert rate(module) == pytest.approx(0.01 / 2**halvings)
    assert_same_weights(model.layers[0], start[0], 1e-7)
    assert not torch.allclose(model.layers[2].weight, start[2].weight, atol=1e-3)
    assert "trained by Adam, from Project.configure_optimizers" in caplog.text


@cut_short
def test_a_plateau_scheduler_for_a_figure_that_should_rise_sees_progress():
    def make(model):
        optimizer = two_rates(model)
        scheduler = ReduceLROnPlateau(optimizer, "max", patience=0)
        return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "accuracy"}

    assert (
        rate(fit(SMMLitModule(Project(make), sparse_iv=False), datamodule(), max_steps=100)) > 0.005
    )


@pytest.mark.parametrize(
    ("options", "kind"), [({"lr": 0.02}, OptimisticAdam), ({"optimizer": SGD}, SGD)]
)
@cut_short
def test_the_modules_own_options_come_first(options, kind):
    module = fit(SMMLitModule(Project(two_rates), **options), datamodule(), max_steps=1)
    assert type(module.trainer.optimizers[0]) is kind


@cut_short
def test_the_modules_scheduler_replaces_the_projects():
    model = Project(lambda m: ([o := two_rates(m)], [LambdaLR(o, lambda _: 0.0)]))
    module = SMMLitModule(model, scheduler=lambda o: StepLR(o, 1, 0.5))
    assert rate(fit(module, datamodule(), max_steps=2)) == pytest.approx(0.0025)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda m: [two_rates(m), two_rates(m)], "returns 2 optimizers"),
        (lambda m: LBFGS(m.parameters()), "LBFGS cannot"),
        (lambda m: Adam(m.trainer.model.parameters()), "not the model's"),
        (lambda m: m.missing, "failed with AttributeError"),
    ],
)
@cut_short
def test_one_that_cannot_serve_is_named_with_what_is_used(make, reason):
    with pytest.warns(FitWarning, match=f"{reason}.*default optimistic Adam is used"):
        module = fit(SMMLitModule(Project(make)), datamodule(), max_steps=1)
    assert type(module.trainer.optimizers[0]) is OptimisticAdam


@pytest.mark.parametrize("first", [{}, {"lr": 0.01}])
@cut_short
def test_a_resumed_fit_goes_on_with_the_optimizer_that_it_had(first):
    def run(steps, path=None, **options):
        make = halved(lambda o, s: ([o], [s]))
        module, fitting = SMMLitModule(Project(make), seed=0, **options), trainer(max_steps=steps)
        fitting.fit(module, datamodule(), ckpt_path=path)
        fitting.save_checkpoint(f"{steps}.ckpt")
        return module

    run(6, **first)
    if first:
        # Such a checkpoint is like one of a format that had no entry for this.
        stored = torch.load("6.ckpt")
        stored["smm_lightning"]["extras"].pop("own_optimizer")
        torch.save(stored, "6.ckpt")
    assert_same_weights(run(12, "6.ckpt").model, run(12, **first).model)


@pytest.mark.parametrize(
    ("limits", "accumulated", "steps"),
    [({}, 1, 40), ({}, 2, 20), ({"max_epochs": 3}, 2, 6), ({"max_steps": 8}, 2, 4)],
)
@cut_short
def test_the_estimated_steps_are_those_that_a_fit_may_take(limits, accumulated, steps, monkeypatch):
    def make(model):
        optimizer, total = two_rates(model), model.trainer.estimated_stepping_batches
        scheduler = OneCycleLR(optimizer, 0.01, total_steps=total)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    monkeypatch.setattr(flags, "GIVE_UP_EPOCHS", 10)
    monkeypatch.setattr(flags, "GIVE_UP_STEPS", 30)
    module = SMMLitModule(Project(make), accumulate_grad_batches=accumulated)
    fit(module, datamodule(), **limits)
    scheduler = module.trainer.lr_scheduler_configs[0].scheduler
    assert scheduler.total_steps == scheduler.last_epoch == steps
    assert module.trainer.max_steps == limits.get("max_steps", -1)


QUICK = {"control_function": False, "sparse_iv": False, "own_gradient": False}


def test_a_fit_whose_weights_never_moved_has_not_converged():
    module = SMMLitModule(Project(lambda m: SGD(m.parameters(), 0.0)), **QUICK)
    with pytest.warns(FitWarning, match="never moved the model's weights"):
        fit(module, datamodule(), max_steps=600, check_val_every_n_epoch=1000)
    assert module.record.converged is False


@cut_short
def test_no_fit_converges_while_its_rate_is_warming_up():
    def warm_up(optimizer):
        return LambdaLR(optimizer, lambda step: 1e-9 * step)

    module = SMMLitModule(mlp(1, 8, 8, 1), scheduler=warm_up, **QUICK)
    fit(module, datamodule(), max_steps=600, check_val_every_n_epoch=1000)
    assert module.record.progress["stopping"]["has_moved"]
    assert module.record.converged is False


class Tuned(nn.Module):
    """Fresh layers around a backbone, whose matrices have a strong direction as if trained."""

    def __init__(self):
        super().__init__()
        self.stem, self.backbone = nn.Linear(1, 384), mlp(384, 384, 384)
        self.head = mlp(384, 32, 1)
        for layer in self.backbone[::2]:
            layer.weight.data += torch.randn(384, 1) * torch.randn(384) / 100

    def forward(self, t):
        return self.head(self.backbone(self.stem(t)))


def test_a_backbone_is_told_from_fresh_layers_and_from_adapters():
    model = Tuned()
    assert pretrained_places(model) == [2, 3, 4, 5]
    model.backbone.requires_grad_(False).insert(1, mlp(384, 16, 384))
    assert pretrained_places(model) == []
    assert pretrained_places(model, frozen=True) == [2, 3, 8, 9]


@pytest.mark.parametrize(
    "fill", [nn.init.normal_, nn.init.orthogonal_, nn.init.kaiming_uniform_, nn.init.zeros_]
)
def test_fresh_layers_never_count_as_pretrained(fill):
    sizes = [(16, 16), (16, 3000), (40, 17), (600, 600)] * 5
    layers = nn.ModuleList([*(nn.Linear(*size) for size in sizes), nn.LayerNorm(8)])
    for layer in layers[:-1]:
        fill(layer.weight)
    assert pretrained_places(layers) == []


class Thaw(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model.backbone)

    def finetune_function(self, module, epoch, optimizer):
        module.model.backbone.requires_grad_(True)


@pytest.mark.parametrize(
    ("options", "thaws", "most"),
    [({}, False, 1e-3), ({}, True, 1e-3), ({"lr": 0.01}, False, math.inf)],
)
@cut_short
def test_the_default_optimizer_keeps_a_backbone_unless_a_rate_is_given(options, thaws, most):
    model, start = Tuned(), Tuned()
    start.load_state_dict(model.state_dict())
    module = SMMLitModule(model, keep_best=False, **options)
    fit(module, datamodule(), max_steps=5, callbacks=[Thaw()] if thaws else [])
    backbone, head = (
        (getattr(model, name)[0].weight - getattr(start, name)[0].weight).abs().max()
        for name in ("backbone", "head")
    )
    assert 0 < backbone < most
    assert head > 2e-3
    assert (backbone > 2e-3) == bool(options)
