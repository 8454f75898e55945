"""Rows per second on one and on two CPU ranks, beside plain DDP. Run it on an idle machine."""

import tempfile
import time
from pathlib import Path

from lightning.pytorch import Callback
from torch import nn

from benchmarks.baselines import LeastSquares
from benchmarks.estimators import mlp, trainer
from benchmarks.harness import quiet, run
from benchmarks.timing import wide_rows
from smm_lightning import IVDataModule, SMMLitModule

BATCH = 2048


class Throughput(Callback):
    """Writes the rows per second of the last epoch to a file."""

    def __init__(self, path):
        self.path = path

    def setup(self, *_, **__):
        quiet()

    def on_train_epoch_start(self, *_):
        self.start = time.perf_counter()

    def on_train_epoch_end(self, trainer, module):
        rows = trainer.num_training_batches * BATCH * trainer.world_size
        if trainer.is_global_zero:
            self.path.write_text(str(rows / (time.perf_counter() - self.start)))


def rows_per_second(kind, ranks, batches):
    data = IVDataModule(
        **wide_rows(BATCH * batches * ranks), val_data=wide_rows(2000), batch_size=BATCH
    )
    module = kind(mlp(16, 256, 256, 256, 1, activation=nn.SiLU))
    with tempfile.TemporaryDirectory() as folder:
        path, strategy = Path(folder, "rate"), "ddp_spawn" if ranks > 1 else "auto"
        options = {"devices": ranks, "strategy": strategy, "callbacks": [Throughput(path)]}
        trainer(max_epochs=2, **options).fit(module, data)
        return float(path.read_text())


def measure(row, column, seed, quick):
    one, two, plain_one, plain_two = (
        rows_per_second(kind, ranks, 1 if quick else 100)
        for kind in (SMMLitModule, LeastSquares)
        for ranks in (1, 2)
    )
    return {"speed-up": two / one, "plain DDP's": plain_two / plain_one, "rows/s, 2 ranks": two}


def main():
    run("ranks", __doc__, {("16-256-256-256-1 SiLU", "batch 2048 per rank"): 3}, measure)


if __name__ == "__main__":
    main()
