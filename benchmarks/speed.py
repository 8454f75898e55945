"""The cost of a Neural-SMM step under the Trainer. Each seed times ours beside least squares."""

from torch import nn

from benchmarks.baselines import LeastSquares
from benchmarks.estimators import mlp
from benchmarks.harness import run
from benchmarks.timing import step_milliseconds, wide_rows
from smm_lightning import IVDataModule, SMMLitModule

CASES = {("SiLU", inputs): 3 for inputs in (16, 128, 784)}


def measure(activation, inputs, seed, quick):
    def model():
        return mlp(inputs, 256, 256, 256, 1, activation=getattr(nn, activation))

    data = IVDataModule(**wide_rows(20 * 1024, inputs), batch_size=1024)
    ours, theirs = (
        step_milliseconds(module, data, 1 if quick else 12)
        for module in (SMMLitModule(model()), LeastSquares(model()))
    )
    return {"ratio": ours / theirs, "our ms": ours, "baseline ms": theirs}


def main():
    run("speed", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
