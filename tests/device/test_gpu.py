"""The first things to try on a real GPU. `make test-gpu` runs this as a script, without pytest.

Where there is no GPU, the same fits run on the CPU, and the ranks talk over gloo.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from torch import nn

from smm_lightning import (
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    summarize,
)
from smm_lightning.lightning.refit import QUIET


class SaveAt(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.step:
            trainer.save_checkpoint("half.ckpt")


@contextmanager
def cut_short():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield


def confounded(n):
    """y = 2t + noise, where least squares finds a slope of 2.5."""
    torch.manual_seed(0)
    z, u, e = torch.randn(3, n, 1)
    return {"t": z + u, "y": 2 * (z + u) + u + 0.2 * e, "z": z}


def fit(module, data, path=None, **options):
    trainer = Trainer(**{**QUIET, "devices": 1, **options})
    trainer.fit(module, data, ckpt_path=path)
    return trainer


def fit_summarize_and_resume(kind, step):
    data, slopes = IVDataModule(**confounded(2000)), []
    for path in (None, "half.ckpt"):
        module = kind(StandardizedMLP(1, hidden=(16, 16)), seed=0)
        trainer = fit(module, data, path, callbacks=[SaveAt(step)])
        trainer.validate(module, data, verbose=False)
        slopes.append(summarize(module, data).average_derivative().value.item())
    assert abs(slopes[0] - 2) < 0.15, slopes
    assert abs(slopes[0] - slopes[1]) < 0.01, slopes


def test_the_neural_module():
    fit_summarize_and_resume(SMMLitModule, 40)


def test_the_kernel_module():
    fit_summarize_and_resume(KernelSMMLitModule, 3)


def learns(module, data, first, second, **options):
    """A short fit must bring the effect between two inputs near to 2."""
    with cut_short():
        fit(module, data, **options)
    effect = (module(*second) - module(*first)).mean().item()
    assert abs(effect - 2) < 0.7, effect


def test_a_convolutional_network():
    rows, pattern = confounded(1500), torch.randn(2, 6, 6)
    rows["t"] = rows["t"][:, :, None, None] * pattern + 0.05 * torch.randn(1500, 2, 6, 6)
    model = nn.Sequential(
        nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.SiLU(), nn.Flatten(), nn.Linear(64, 1)
    )
    model.to(memory_format=torch.channels_last)
    ends = ([sign * 0.5 * pattern[None]] for sign in (-1, 1))
    learns(SMMLitModule(model), IVDataModule(**rows), *ends, max_steps=150)


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(50, 16)
        self.block = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
        self.head = nn.Sequential(nn.Linear(17, 16), nn.SiLU(), nn.Linear(16, 1))

    def forward(self, t, ids):
        return self.head(torch.cat([t, self.block(self.words(ids)).mean(1)], 1))


def test_a_transformer_under_bf16():
    rows, x = confounded(1000), {"ids": torch.randint(50, (1000, 6))}
    ends = ([torch.full((1000, 1), value), x] for value in (-0.5, 0.5))
    data = IVDataModule(**rows, x=x, batch_size=64)
    learns(
        SMMLitModule(Reader(), sparse_iv=False), data, *ends, max_steps=60, precision="bf16-mixed"
    )


def on_all_ranks():
    count = torch.cuda.device_count()
    options = {"accelerator": "cuda" if count else "cpu", "devices": count or 2, "strategy": "ddp"}
    module = SMMLitModule(StandardizedMLP(1, hidden=(16, 16)), sparse_iv=False)
    ends = ([torch.tensor([[value]])] for value in (-0.5, 0.5))
    learns(module, IVDataModule(**confounded(2000)), *ends, max_steps=60, **options)
    assert torch.distributed.get_backend() == ("nccl" if count else "gloo")
    weights = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(weights, nn.utils.parameters_to_vector(module.parameters()))
    assert all(own.equal(weights[0]) for own in weights)


def test_all_devices_at_once():
    path = os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, __file__, "ranks"]
    subprocess.run(command, check=True, timeout=120, env={**os.environ, "PYTHONPATH": path})


def main():
    names = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    print(f"torch {torch.__version__} on {', '.join(names) or 'no CUDA device'}")
    failures = 0
    for name, test in [pair for pair in globals().items() if pair[0].startswith("test_")]:
        start, outcome = time.perf_counter(), "passed"
        try:
            test()
        except Exception:
            traceback.print_exc()
            failures, outcome = failures + 1, "FAILED"
        print(f"{name}: {outcome} in {time.perf_counter() - start:.0f} s", flush=True)
    return failures


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    if sys.argv[1:] == ["ranks"]:
        on_all_ranks()
    else:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            sys.exit(main())
