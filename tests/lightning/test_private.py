"""What the package assumes of Lightning's private attributes, and what happens without them."""

import inspect
from datetime import timedelta
from types import SimpleNamespace

import pytest
from helpers import (
    confounded,
    cut_short,
    datamodule,
    fit,
    linear,
    loader,
    trainer,
    warm_and_cold,
)
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch.nn.parallel import DistributedDataParallel

from smm_lightning import SMMLitModule
from smm_lightning.lightning import private


def test_set_hparams_fills_hparams_and_their_initial_copy():
    module = SMMLitModule(linear(), epsilon=0.25)
    assert module.hparams["epsilon"] == module.hparams_initial["epsilon"] == 0.25


def test_the_data_sources_hold_the_users_loaders_during_setup():
    class Look(Callback):
        def setup(self, trainer, module, stage):
            self.found = private.fit_loaders(trainer)

    look, loaders = Look(), (loader(confounded()), loader(confounded(80)))
    trainer(max_steps=1, callbacks=[look]).fit(SMMLitModule(linear()), *loaders)
    assert look.found == loaders


@pytest.mark.parametrize("flag", [False, True])
def test_the_connector_keeps_use_distributed_sampler(flag):
    assert private.shards_loaders(trainer(use_distributed_sampler=flag)) is flag


def test_global_step_reads_the_manual_optimization_progress():
    run = trainer()
    run.strategy.connect(SMMLitModule(linear()))
    private.count_step(run)
    assert run.global_step == 1


@pytest.mark.parametrize(("method", "child"), [("popen", False), ("spawn", True)])
def test_the_start_method_tells_a_child_process(method, child):
    strategy = DDPStrategy(start_method=method)
    assert private.runs_in_child(SimpleNamespace(strategy=strategy)) is child


def test_ddp_asks_will_sync_module_buffers_before_it_broadcasts():
    assert "will_sync_module_buffers" in inspect.getsource(
        DistributedDataParallel._check_sync_bufs_pre_fwd
    )


def test_the_fit_loop_takes_its_batches_from_the_data_fetcher():
    class Look(Callback):
        def on_train_batch_end(self, trainer, *_):
            self.position = list(trainer.fit_loop._data_fetcher.position)

    look = Look()
    fit(SMMLitModule(linear()), datamodule(), max_steps=6, callbacks=[look])
    assert look.position == [1, 2]


@pytest.mark.parametrize("use", [private.fit_loaders, private.shards_loaders, private.count_step])
def test_a_missing_attribute_is_named(use):
    with pytest.raises(RuntimeError, match=r"has no SimpleNamespace\.\w+.*lightning==2"):
        use(SimpleNamespace())


@cut_short
def test_another_fetcher_costs_only_the_exact_resume(monkeypatch):
    monkeypatch.setattr(private, "_Fetcher", object)
    for module in warm_and_cold(SMMLitModule, datamodule()):
        assert module.model.weight.item() == pytest.approx(2, abs=0.15)


def test_a_checkpoints_state_key_shows_its_time_interval():
    saver = ModelCheckpoint(train_time_interval=timedelta(minutes=1))
    with pytest.raises(ValueError, match="never saves"):
        fit(SMMLitModule(linear()), datamodule(), enable_checkpointing=True, callbacks=[saver])
