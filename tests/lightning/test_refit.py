"""A refit shares no state with the run around it."""

import os
import signal
from pathlib import Path

import pytest
from helpers import cut_short, datamodule, fit, linear, may_warn, mlp
from lightning.pytorch import Callback

from smm_lightning import SMMLitModule, summarize, tune


@pytest.fixture
def slurm(monkeypatch):
    """Look like a SLURM job, and return the list of the commands that a requeue would run."""
    place = dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0")
    os.environ.update(place, SLURM_NTASKS="1", SLURM_JOB_NAME="train", SLURM_JOB_ID="1")
    commands, connector = [], "lightning.pytorch.trainer.connectors.signal_connector"
    monkeypatch.setattr(f"{connector}.call", lambda command: commands.append(command) or 0)
    return commands


@pytest.mark.parametrize("options", [{}, {"default_root_dir": "."}])
@cut_short
@may_warn("restriction is rejected")
def test_a_bootstrap_does_not_resume_the_requeue_checkpoint(options, request):
    data, limit = datamodule(), {"max_steps": 20}
    module = fit(SMMLitModule(mlp(1, 8, 1), control_function=False), data, **limit)
    module.trainer.save_checkpoint("hpc_ckpt_1.ckpt")

    def error():
        summary = summarize(
            module, data, bootstrap_draws=5, trainer_options=limit | options, progress=False
        )
        return summary.effect(0.0, 1.0).std_error.item()

    expected = error()
    request.getfixturevalue("slurm")
    assert error() == expected > 0.01
    assert data.trainer is module.trainer


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs SIGUSR1")
def test_a_requeue_during_tune_saves_no_trial_as_the_runs_checkpoint(slurm):
    starts = []

    class Preempt(Callback):
        def on_train_start(self, trainer, module):
            starts.append(trainer.global_step)

        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3 and not slurm:
                signal.raise_signal(signal.SIGUSR1)

    options = {"max_steps": 6, "callbacks": [Preempt()]}
    tune(
        SMMLitModule(linear()),
        datamodule(),
        epsilon=[1e-4, 1e-2],
        reg=[1.0],
        trainer_options=options,
    )
    assert slurm == [["scontrol", "requeue", "1"]]
    assert starts == [0, 0]
    assert not list(Path().iterdir())
