"""What an existing Lightning project brings along."""

import pytest
import torch
from helpers import (
    assert_same_weights,
    cut_short,
    datamodule,
    each_module,
    fit,
    linear,
    mlp,
    trainer,
    vector,
)
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import (
    BaseFinetuning,
    LearningRateMonitor,
    ModelCheckpoint,
    TQDMProgressBar,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn

from smm_lightning import FitWarning, KernelSMMLitModule, SMMLitModule


def brief(kind, model, **options):
    return kind(
        model, **({"stages": 4, "max_iter": 5} if kind is KernelSMMLitModule else {}), **options
    )


@each_module
@cut_short
def test_an_extra_loss_moves_the_estimate(kind):
    def shrink(model, batch):
        assert set(batch) == {"t", "y", "z"}
        return 50 * model.weight.square().sum()

    module = fit(kind(linear(), extra_loss=shrink), datamodule(), max_steps=400)
    assert abs(module.model.weight.item()) < 0.3


@each_module
@cut_short
def test_an_extra_loss_trains_a_head_of_its_own(kind):
    class Headed(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.head = mlp(1, 8, 1), linear()

        def forward(self, t):
            return self.body(t)

    def loss(model, batch):
        return (model.head(batch["z"]) - batch["t"]).square().mean()

    model = fit(kind(Headed(), extra_loss=loss), datamodule(), max_steps=300).model
    assert model.head.weight.item() == pytest.approx(1, abs=0.15)


def test_a_loss_added_in_training_step_is_reported():
    class Adding(SMMLitModule):
        def training_step(self, batch, index):
            return super().training_step(batch, index) + self.model.weight.sum()

    with pytest.warns(FitWarning, match="gets no gradient.*extra_loss="):
        fit(Adding(linear()), datamodule(), max_steps=1)


class Thaw(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model[0])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.model[0], optimizer)


class Switch(Callback):
    def __init__(self, trainable):
        self.trainable = trainable

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            self.weights = vector(module.model[0].requires_grad_(self.trainable))


@pytest.mark.parametrize("thaw", [Thaw, lambda: Switch(True)], ids=["BaseFinetuning", "by hand"])
@each_module
@cut_short
def test_thawed_layers_move_and_resume(kind, thaw):
    def run(path=None):
        model, saver = mlp(1, 8, 8, 1), ModelCheckpoint(".", "{epoch}", save_top_k=-1)
        model[0].requires_grad_(False)
        options = {"enable_checkpointing": True, "callbacks": [thaw(), saver]}
        trainer(max_epochs=4, **options).fit(brief(kind, model), datamodule(), ckpt_path=path)
        return model

    unbroken = run()
    assert (vector(unbroken[0]) - vector(mlp(1, 8, 8, 1)[0])).abs().max() > 1e-3
    assert_same_weights(run("epoch=2.ckpt"), unbroken)


@each_module
@cut_short
def test_a_layer_that_is_frozen_in_mid_fit_stays(kind):
    switch = Switch(False)
    module = fit(brief(kind, mlp(1, 8, 8, 1)), datamodule(), max_epochs=4, callbacks=[switch])
    assert torch.equal(vector(module.model[0]), switch.weights)
    assert not torch.equal(switch.weights, vector(mlp(1, 8, 8, 1)[0]))


@each_module
@cut_short
def test_a_model_may_build_itself_in_configure_model(kind):
    class Late(LightningModule):
        def configure_model(self):
            self.layer = linear()

        def forward(self, t):
            return self.layer(t)

    module = fit(kind(Late(), warm_start=False), datamodule(), max_steps=300)
    module.trainer.save_checkpoint("fit.ckpt")
    loaded = kind.load_from_checkpoint("fit.ckpt", model=Late())
    assert loaded.model.layer.weight.item() == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("search", [Tuner.lr_find, Tuner.scale_batch_size])
def test_the_tuner_is_refused_and_leaves_the_trainer_usable(search):
    run, module = trainer(max_steps=2), SMMLitModule(linear())
    with pytest.raises(ValueError, match=r"smm_lightning\.tune"):
        search(Tuner(run), module, datamodule=datamodule())
    run.fit(module, datamodule())
    assert run.global_step == 2


def test_the_monitor_shows_the_real_learning_rate():
    monitor, module = LearningRateMonitor("step"), SMMLitModule(linear(), linear())
    fit(
        module,
        datamodule(),
        max_steps=151,
        callbacks=[monitor],
        logger=CSVLogger("."),
        log_every_n_steps=1,
    )
    assert next(iter(monitor.lrs.values()))[-1] == pytest.approx(0.01 / 1.1, rel=0.01)


@cut_short
def test_resuming_a_finished_fit_ends_in_eval_mode():
    fit(SMMLitModule(mlp(1, 4, 1)), datamodule(), max_epochs=1).trainer.save_checkpoint("end.ckpt")
    module = SMMLitModule(mlp(1, 4, 1))
    trainer(max_epochs=1).fit(module, datamodule(), ckpt_path="end.ckpt")
    assert not module.model.training


@cut_short
def test_a_change_to_a_small_model_during_the_fit_counts():
    class Clamp(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            module.model.weight.data.clamp_(max=1.0)

    module = SMMLitModule(linear(), keep_best=False, average=False)
    assert fit(module, datamodule(), max_steps=20, callbacks=[Clamp()]).model.weight.item() < 1.1


def test_a_users_progress_bar_and_limits_are_left_alone():
    class Look(Callback):
        def on_train_start(self, trainer, module):
            self.enabled = trainer.progress_bar_callback.is_enabled

    for bars in ([], [TQDMProgressBar(refresh_rate=5)]):
        look, options = Look(), {"enable_progress_bar": True}
        run = fit(
            KernelSMMLitModule(linear()), datamodule(), callbacks=[look, *bars], **options
        ).trainer
        assert look.enabled == bool(bars)
        assert run.max_epochs is None
