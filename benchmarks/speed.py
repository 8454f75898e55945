"""The cost of a Neural-SMM step under the Trainer. Each seed times ours beside its baseline."""

from torch import nn

from benchmarks.baselines import HandWritten, LeastSquares
from benchmarks.estimators import mlp, split
from benchmarks.harness import run
from benchmarks.timing import in_fresh_process, step_milliseconds, wide_rows
from smm_lightning import IVDataModule, SMMLitModule
from smm_lightning.datasets import network_iv

WIDE = [("SiLU", 16), ("SiLU, no control function", 16), ("SiLU", 128), ("SiLU", 784)]
PAPER = [("paper's networks", baseline) for baseline in ("hand-written", "dense")]
BATCHES = [("batch", size) for size in (1024, 4096, 16384, 65536)]


def wide(name, inputs, quick):
    def model():
        return mlp(inputs, 256, 256, 256, 1, activation=getattr(nn, name.split(",")[0]))

    data = IVDataModule(**wide_rows(20 * 1024, inputs), batch_size=1024)
    ours, epochs = SMMLitModule(model(), control_function="control" not in name), 1 if quick else 12
    return [step_milliseconds(m, data, epochs) for m in (ours, LeastSquares(model()))]


def paper(baseline, seed, quick):
    data, dense = split(network_iv, seed)[0], baseline == "dense"
    data.batch_size = 200
    ours = SMMLitModule(mlp(1, 20, 3, 1), mlp(1, 50, 20, 1))
    theirs = HandWritten(mlp(1, 20, 3, 1), mlp(1, 50, 20, 1), dense=dense)
    return [
        step_milliseconds(module, data, 1 if quick else epochs, check_val_every_n_epoch=1)
        for module, epochs in ((ours, 100), (theirs, 3 if dense else 100))
    ]


def one_batch_size(size):
    data = IVDataModule(**wide_rows(2 * 65536), batch_size=size, val_fraction=0.01)
    module = SMMLitModule(mlp(16, 256, 256, 256, 1, activation=nn.SiLU))
    return {"µs per row": 1000 * step_milliseconds(module, data, 3, limit_train_batches=1) / size}


def measure(row, column, seed, quick):
    if row == "batch":
        return in_fresh_process(one_batch_size, 64 if quick else column)
    ours, theirs = (
        paper(column, seed, quick) if (row, column) in PAPER else wide(row, column, quick)
    )
    return {"ratio": ours / theirs, "our ms": ours, "baseline ms": theirs}


def main():
    cases = {
        **dict.fromkeys(WIDE + PAPER, 3),
        **dict.fromkeys(BATCHES, 1),
    }
    run("speed", __doc__, cases, measure)


if __name__ == "__main__":
    main()
