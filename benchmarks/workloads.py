"""Work that is timed under two versions of the package, so it uses released names only.

As a script, it runs one workload with one seed and prints its figures.
"""

import json
import logging
import sys
import time
import warnings

import torch
from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import stress_designs
from smm_lightning import IVDataModule, SMMLitModule, StandardizedMLP
from smm_lightning.datasets import network_iv

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Clock(Callback):
    """The mean time of a step from the first to the last, with all that happens between them."""

    def on_train_start(self, trainer, module):
        self.start = time.perf_counter()

    def on_train_batch_end(self, trainer, module, *_):
        self.milliseconds = 1000 * (time.perf_counter() - self.start) / trainer.global_step


class Operations(TorchDispatchMode):
    """Counts the operations that would launch a kernel."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not operation.is_view and "empty" not in operation.__name__
        return operation(*args, **(kwargs or {}))


def small(*widths):
    a, b, c = (nn.Linear(i, o) for i, o in zip((1, *widths), (*widths, 1), strict=True))
    return nn.Sequential(a, nn.LeakyReLU(), b, nn.LeakyReLU(), c)


def whole_fit(model, rows, test, **options):
    start, module = time.perf_counter(), SMMLitModule(model)
    Trainer(**options).fit(module, IVDataModule(**rows))
    seconds = time.perf_counter() - start
    error = (module(test["t"], test.get("x")) - test["f_true"]).square().mean().item()
    return {"cost": seconds, "error": error}


def paper_step(seed, limits):
    data, clock = (
        IVDataModule(**network_iv(2000, seed=seed), val_fraction=0.5, batch_size=200),
        Clock(),
    )
    Trainer(callbacks=[clock], check_val_every_n_epoch=10**9, **QUIET, **limits).fit(
        SMMLitModule(small(20, 3), small(50, 20)), data
    )
    return {"cost": clock.milliseconds}


def operations(seed, limits):
    counter = Operations()

    class Counted(SMMLitModule):
        def training_step(self, batch, index):
            with counter:
                return super().training_step(batch, index)

    trainer = Trainer(check_val_every_n_epoch=10**9, **QUIET, **limits)
    trainer.fit(Counted(StandardizedMLP(1)), IVDataModule(**network_iv(2000, seed=seed)))
    return {"cost": counter.count / trainer.global_step}


def readme(seed, limits):
    return whole_fit(
        StandardizedMLP(1), network_iv(4000, seed=seed), network_iv(4000, seed=99), **limits
    )


def linear(seed, limits):
    rows, test = (network_iv(3000, function="linear", seed=part) for part in (seed, 99))
    return whole_fit(nn.Linear(1, 1), rows, test, **QUIET, **limits)


def stress(seed, limits):
    costs = []
    for name, count in stress_designs.ROWS.items():
        if name != "text":
            rows, test = (
                getattr(stress_designs, name)(n, 100_000 + 2 * seed + i)
                for i, n in enumerate((count, 100))
            )
            costs.append(
                whole_fit(stress_designs.model_for(name, rows), rows, test, **QUIET, **limits)[
                    "cost"
                ]
            )
    return {"cost": torch.tensor(costs).log().mean().exp().item()}


WORKLOADS = {
    "a step of the paper's networks, ms": paper_step,
    "operations in a default step": operations,
    "the README's snippet, s": readme,
    "a linear model, s": linear,
    "the stress designs, s": stress,
}

if __name__ == "__main__":
    name, seed, quick = json.loads(sys.argv[1])
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    print("\n" + json.dumps(WORKLOADS[name](seed, {"max_steps": 2} if quick else {})))
