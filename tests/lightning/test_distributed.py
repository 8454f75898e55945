"""Real multi-process runs, on gloo over loopback."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import scenarios
import torch
from helpers import cut_short, fit, may_warn, python, slow, vector
from torch.testing import assert_close

from smm_lightning.data.ranks import Ranks

pytestmark = [
    pytest.mark.xdist_group("ranks"),
    cut_short,
    may_warn("gross outliers", "pins little"),
]
SCRIPT = scenarios.__file__
# Others take these fits' paths too.
FURTHER = [
    "neural, beyond the sample",
    "neural, no control function",
    "kernel, no control function",
    "neural, trees",
    "kernel, parametric",
    "kernel, panel",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def names(pytestconfig):
    is_quick = pytestconfig.option.markexpr == "not slow"
    return [name for name in scenarios.FITS if not (is_quick and name in FURTHER)]


@pytest.fixture(scope="module")
def ranks(folder, names):
    """What each of two ranks found under a plain `Trainer(devices=2)`."""
    assert python(SCRIPT, "kill", 2, cwd=folder, check=False).returncode
    python(SCRIPT, "terminate", 2, cwd=folder, check=False)
    scenarios.resumable(1, folder / "one")
    python(SCRIPT, "all", 2, *names, cwd=folder)
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.fixture(scope="module")
def alone(names):
    return scenarios.fits(names, 1)


@pytest.mark.parametrize("name", [slow(n) if n in FURTHER else n for n in scenarios.FITS])
def test_two_ranks_fit_as_one(ranks, alone, name):
    assert_close(ranks[0]["fits"][name], ranks[1]["fits"][name], rtol=0, atol=0)
    # Distillation makes much of a change in rounding.
    distilled = "sparse IV" in name
    assert_close(ranks[0]["fits"][name], alone[name], rtol=0, atol=0.1 if distilled else 1e-6)
    for figure in ("score", "mmr"):
        assert_close(ranks[0]["fits"][name][figure], alone[name][figure], rtol=0, atol=1e-3)
    assert alone[name]["moved"] > 0.01
    assert alone[name]["has steps"] or not ("trees" in name or "learner" in name)
    assert alone[name]["has control"] == ("parametric" not in name and "no control" not in name)


def test_figures_equal_those_of_one_process(ranks):
    for rank in ranks:
        assert_close(rank["evaluations"], scenarios.evaluations(1), rtol=1e-6, atol=1e-12)


def test_each_player_exchanges_once_and_probes_differ(ranks):
    assert ranks[0]["exchanges"] == 2
    assert not torch.equal(ranks[0]["probes"], ranks[1]["probes"])


def test_a_fit_resumes_exactly_after_one_rank_was_killed(ranks):
    assert torch.equal(ranks[0]["revived"], ranks[0]["unbroken"])


@cut_short
def test_checkpoints_move_between_device_counts(ranks, folder):
    unbroken = scenarios.resumable(1, "unbroken")
    moved = scenarios.resumable(1, "moved", resume=folder / "for one" / "step=33.ckpt")
    assert_close(moved, unbroken, rtol=0, atol=1e-6)
    assert_close(ranks[0]["from one rank"], unbroken, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["neural", "kernel"])
def test_spawned_ranks_hand_the_estimate_back(alone, name):
    make, source = scenarios.FITS[name]
    module = make()
    model, (data,) = module.model, scenarios.data_for(source, 2)
    fit(module, data, max_epochs=12, precision="64-true", devices=2, strategy="ddp_spawn")
    assert module.model is model
    assert_close(vector(module), alone[name]["weights"], rtol=0, atol=1e-6)
    assert_close(module.plan.design.units.t_scale, alone[name]["scale"])


FORK = """
import scenarios, torch
module = scenarios.SMMLitModule(scenarios.network())
options = {"max_epochs": 12, "precision": "64-true", "devices": 2, "strategy": "ddp_fork"}
scenarios.fit(module, *scenarios.data_for("datamodule", 2), **options)
torch.save(scenarios.vector(module), "forked.pt")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_ranks_hand_the_estimate_back(alone):
    python("-c", FORK)
    assert_close(torch.load("forked.pt"), alone["neural"]["weights"], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_two_nodes_under_torchrun(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def node(rank):
        place = [
            "--nnodes=2",
            f"--node-rank={rank}",
            "--master-addr=127.0.0.1",
            f"--master-port={port}",
        ]
        python("-m", "torch.distributed.run", *place, SCRIPT, "nodes", 1)
        return torch.load(f"node{rank}.pt")

    for weights in ThreadPoolExecutor(2).map(node, range(2)):
        assert_close(weights, alone["neural"]["weights"], rtol=0, atol=1e-6)


def test_ranks_simulate_other_rows_and_agree_on_buffers(ranks):
    first, second = (rank["mishaps"] for rank in ranks)
    assert not torch.equal(first["simulated"], second["simulated"])
    assert first["distinct"] == 200
    assert_close(first["buffers"], second["buffers"], rtol=0, atol=0)


def test_each_f_is_added_up_over_the_ranks_and_counts_each_row_once(ranks):
    expected = scenarios.strengths(Ranks())
    assert_close(expected[0], expected[1])
    for rank in ranks:
        assert_close(rank["strengths"], expected)


def test_unequal_shards_are_refused(ranks):
    assert all("different numbers of training batches" in r["mishaps"]["refusal"] for r in ranks)


@pytest.mark.parametrize(
    ("name", "signal"), [("after requeue", "SIGUSR1"), ("after SIGTERM", "SIGTERM")]
)
def test_a_signal_to_one_rank_in_mid_step_saves_a_fit_that_resumes_exactly(
    ranks, folder, name, signal
):
    progress = torch.load(folder / signal / "fit.ckpt")["smm_lightning"]["progress"]
    assert 56 <= progress["steps"] < 66
    assert torch.equal(ranks[0][name], ranks[0]["requeued"])


def test_ranks_on_other_hardware_take_the_treatment_model_and_features_of_the_first(ranks):
    assert_close(ranks[0]["other hardware"], ranks[1]["other hardware"], rtol=0, atol=0)


PREEMPTED = """
import signal, scenarios, torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

class Preempt(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 20 and trainer.global_rank == 1:
            signal.raise_signal(signal.SIGTERM)

if __name__ == "__main__":
    saver = ModelCheckpoint(".", "fit", save_on_exception=True, every_n_epochs=10**6)
    module, data = scenarios.SMMLitModule(scenarios.network()), scenarios.data_for("datamodule", 2)
    options = {{"enable_checkpointing": True, "callbacks": [saver, Preempt()], "devices": 2}}
    scenarios.fit(module, *data, max_steps=100, strategy="{strategy}", **options)
    print("returned at step", module.record.progress["steps"])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("strategy", ["ddp_fork", slow("ddp_spawn")])
def test_sigterm_in_a_child_process_saves_a_checkpoint_and_returns_with_a_warning(strategy):
    Path("script.py").write_text(PREEMPTED.format(strategy=strategy))
    done = python("script.py")
    steps = torch.load("fit.ckpt")["smm_lightning"]["progress"]["steps"]
    assert 20 < steps <= 31
    assert f"returned at step {steps}" in done.stdout
    assert "SIGTERM ended the fit" in done.stderr
