"""Rows a second, and waits for the host in a step, beside plain Lightning on the default device.

Waits are what CUDA's sync debug mode reports, so on a CPU there are none to count.
"""

import time
import warnings

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from benchmarks.estimators import mlp
from benchmarks.harness import run
from benchmarks.stress_designs import wide
from smm_lightning import IVDataModule, SMMLitModule
from smm_lightning.lightning.refit import QUIET

# The steps that warm up, and those that are timed with all that happens between them.
WARM_UP, TIMED = 20, 200


class Meter(Callback):
    def __init__(self, first, last):
        self.first, self.last = first, last
        self.rows = self.waits = 0

    def _now(self, module):
        if module.device.type != "cpu":
            torch.get_device_module(module.device).synchronize()
        return time.perf_counter()

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == self.first:
            self.start, self.rows, self.waits = self._now(module), 0, 0
        self.rows += len(batch["y"])
        self.catching = warnings.catch_warnings(record=True)
        self.raised = self.catching.__enter__()
        warnings.simplefilter("always")
        if module.device.type == "cuda":
            torch.cuda.set_sync_debug_mode("warn")

    def on_train_batch_end(self, trainer, module, *_):
        if module.device.type == "cuda":
            torch.cuda.set_sync_debug_mode("default")
        self.catching.__exit__(None, None, None)
        self.waits += sum("synchronizing" in str(warning.message) for warning in self.raised)
        if trainer.global_step == self.last:
            self.seconds, self.device = self._now(module) - self.start, module.device


class Plain(LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch):
        return (self.model(batch["t"], batch["x"]) - batch["y"]).square().mean()

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 1e-4)


class Wide(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = mlp(21, 256, 256, 256, 1, activation=nn.SiLU)

    def forward(self, t, x):
        return self.layers(torch.cat([t, x], 1))


class Transformer(nn.Module):
    def __init__(self, width=128):
        super().__init__()
        self.words = nn.Embedding(1000, width)
        block = nn.TransformerEncoderLayer(width, 4, 4 * width, batch_first=True)
        self.blocks, self.head = nn.TransformerEncoder(block, 2), mlp(width + 1, 64, 1)

    def forward(self, t, x):
        return self.head(torch.cat([t, self.blocks(self.words(x)).mean(1)], 1))


def measure(design, method, seed, quick):
    rows = wide(600 if quick else 20_000 if design == "wide network" else 2000, seed)
    model, batch_size, precision = Wide(), 1024, "32-true"
    if design == "transformer":
        rows["x"], model, batch_size = torch.randint(1000, (len(rows["y"]), 16)), Transformer(), 32
        precision = "bf16-mixed" if torch.cuda.is_available() else precision
    first, steps = (1, 2) if quick else (WARM_UP, TIMED)
    meter = Meter(first, first + steps)
    options = {"devices": 1, "precision": precision, "limit_val_batches": 0}
    trainer = Trainer(**QUIET, **options, max_steps=meter.last, callbacks=[meter])
    module = Plain(model) if method == "plain Lightning" else SMMLitModule(model)
    trainer.fit(module, IVDataModule(**rows, batch_size=batch_size))
    figures = {"rows a second": meter.rows / meter.seconds}
    if meter.device.type == "cuda":
        print(torch.cuda.get_device_name(meter.device))
        figures["waits a step"] = meter.waits / steps
    return figures


def main():
    designs, methods = ("wide network", "transformer"), ("plain Lightning", "Neural-SMM")
    run("gpu", __doc__, {(design, method): 3 for design in designs for method in methods}, measure)


if __name__ == "__main__":
    main()
