"""Time and memory as the rows grow, each fit in a process of its own."""

import json
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback
from linearmodels.iv import IV2SLS
from torch import nn

from benchmarks.baselines import dense_kernel_fit
from benchmarks.estimators import error, mlp, split, trainer
from benchmarks.harness import quiet, run
from benchmarks.stress_designs import wide
from benchmarks.timing import in_fresh_process, megabytes, seconds
from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, StandardizedMLP, summarize
from smm_lightning.datasets import network_iv

SHORT = {"stages": 2, "max_iter": 20}
CASES = {
    ("dense kernel, 2 × 20 iterations", 1000): 1,
    ("Kernel-SMM, 2 × 20 iterations", 1000): 1,
    **{("Kernel-SMM, linear model", rows): 1 for rows in (100_000, 1_000_000)},
    ("600 levels", 3000): 1,
    ("summary against fit", 10_000): 1,
    **{("Neural-SMM, two ranks", rows): 1 for rows in (100_000, 1_000_000, 10_000_000)},
}


def network(method, rows, seed):
    model, (data, _) = mlp(1, 20, 3, 1), split(network_iv, seed, rows)
    if method.startswith("dense"):
        train = network_iv(rows, seed=100_000 + 3 * seed)
        return {"fit seconds": seconds(lambda: dense_kernel_fit(model, train, **SHORT))}
    return {"fit seconds": seconds(lambda: trainer().fit(KernelSMMLitModule(model, **SHORT), data))}


def line(method, rows, seed):
    data, test = split(network_iv, seed, rows, function="linear", irrelevant_instrument=True)
    module = KernelSMMLitModule(nn.Linear(1, 1))
    return {
        "fit seconds": seconds(lambda: trainer().fit(module, data)),
        "error": error(module, test),
    }


def levels(method, rows, seed):
    """A fit and its summary with one categorical covariate, in multiples of linearmodels' time."""
    group, (z, u) = np.arange(rows) // 5, np.random.default_rng(seed).normal(size=(2, rows))
    level = np.sin(group)
    frame = pd.DataFrame({"z": z + level, "t": z + u + 2 * level, "g": pd.Categorical(group)})
    frame["y"] = 2 * frame["t"] + u + 7 * level

    def theirs():
        dummies = (
            pd.get_dummies(frame["g"].astype(str), drop_first=True).astype(float).assign(one=1.0)
        )
        return IV2SLS(frame["y"], dummies, frame["t"], frame["z"]).fit().std_errors

    def ours(kernel):
        roles = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": "g"}
        data = IVDataModule.from_dataframe(frame, **roles, val_fraction=0)
        module = KernelSMMLitModule(nn.Linear(rows // 5, 1), kernel=kernel)
        trainer().fit(module, data)
        summarize(module, data)

    unit = seconds(theirs)
    return {
        f"{kernel} kernel": seconds(partial(ours, kernel)) / unit for kernel in ("linear", "rbf")
    }


def summary_share(method, rows, seed):
    module, data = SMMLitModule(StandardizedMLP()), IVDataModule(**wide(rows, seed))
    fit = seconds(lambda: trainer().fit(module, data))

    def report():
        summary = summarize(module, data)
        return summary.band(torch.linspace(-2, 2, 40)), summary.average_derivative()

    return {"share of the fit": seconds(report) / fit}


class RankMemory(Callback):
    """Writes the most memory of its own that rank zero held between steps."""

    def __init__(self, path):
        self.path, self.most = path, 0.0

    def setup(self, *_, **__):
        quiet()

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step % 20 == 1:
            self.most = max(self.most, megabytes("RssAnon"))

    def on_fit_end(self, trainer, module):
        if trainer.is_global_zero:
            self.path.write_text(json.dumps({"rank's MB": self.most, "steps": trainer.global_step}))


def end_to_end(method, rows, seed):
    """`wide` from memory maps, to convergence, and then a summary with an average derivative."""
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, rows, 100_000):
            for name, values in wide(min(rows, 100_000), 100_000 + seed + start).items():
                with Path(folder, name).open("ab") as file:
                    values.numpy().tofile(file)
        shapes = {"t": (rows,), "y": (rows,), "z": (rows,), "x": (rows, 20)}
        data = IVDataModule(
            **{n: np.memmap(Path(folder, n), np.float32, "r", shape=s) for n, s in shapes.items()}
        )
        module, memory = (
            SMMLitModule(StandardizedMLP(21), seed=seed),
            RankMemory(Path(folder, "memory")),
        )
        fit = trainer(
            devices=2, strategy="ddp_spawn", callbacks=[memory], check_val_every_n_epoch=1
        )
        figures = {
            "fit seconds": seconds(lambda: fit.fit(module, data)),
            **json.loads(memory.path.read_text()),
        }

        def report():
            start, slope = time.perf_counter(), summarize(module, data).average_derivative()
            found = {"slope": slope.value.item(), "its error": slope.std_error.item()}
            return {"summary seconds": time.perf_counter() - start, **found}

        return {**figures, "error": error(module, wide(20_000, 1)), **report()}


def measure(method, rows, seed, quick):
    works = {
        "2 ×": network,
        "linear": line,
        "levels": levels,
        "summary": summary_share,
        "ranks": end_to_end,
    }
    work = next(work for word, work in works.items() if word in method)
    return in_fresh_process(work, method, 200 if quick else rows, seed)


def main():
    run("scale", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
