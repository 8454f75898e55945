"""Whole fits under a bare Trainer, in fits of least squares with early stopping."""

import contextlib
import io
import tempfile
import time
from functools import partial
from unittest.mock import patch

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loops import _EvaluationLoop

from benchmarks.baselines import LeastSquares
from benchmarks.estimators import error
from benchmarks.harness import run
from benchmarks.stress_designs import scaled, wide
from benchmarks.timing import seconds
from smm_lightning import IVDataModule, SMMLitModule, StandardizedMLP
from smm_lightning.datasets import demand, demand_grid, network_iv
from smm_lightning.training.selector import ModelSelector
from smm_lightning.training.solver import Solver


def quiet_demand(n, seed):
    """Demand with noise of 1 in its raw units."""
    rows = demand(n, seed=seed)
    return {**rows, "y": rows["f_true"] + (rows["y"] - rows["f_true"]) / 158}


DESIGNS = {
    "NetworkIV": lambda n, seed: network_iv(n, seed=seed),
    "scaled": scaled,
    "quiet Demand": quiet_demand,
    "wide": wide,
}
CASES = {
    ("NetworkIV", 4000): 3,
    ("scaled", 4000): 3,
    ("quiet Demand", 5000): 2,
    ("wide", 10_000): 3,
    ("wide", 100_000): 3,
    ("wide", 1_000_000): 2,
}
SCORING = [
    (_EvaluationLoop, "run"),
    (ModelSelector, "__init__"),
    *((Solver, name) for name in ("begin", "check", "preview", "finalize", "finish")),
]


class Stopwatch:
    """Adds up the time spent in some methods, which may call each other."""

    seconds, running = 0.0, False

    def timed(self, method):
        def wrapper(*args, **kwargs):
            if self.running:
                return method(*args, **kwargs)
            start, self.running = time.perf_counter(), True
            try:
                return method(*args, **kwargs)
            finally:
                self.seconds, self.running = self.seconds + time.perf_counter() - start, False

        return wrapper


def measure(design, rows, seed, quick):
    data = IVDataModule(**DESIGNS[design](400 if quick else rows, 100_000 + 2 * seed), seed=seed)
    test = demand_grid() if "Demand" in design else DESIGNS[design](20_000, 100_001 + 2 * seed)
    width, watch = sum(test[role].shape[1] for role in "tx" if role in test), Stopwatch()
    module, baseline = SMMLitModule(StandardizedMLP(width)), LeastSquares(StandardizedMLP(width))
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        bare = partial(Trainer, default_root_dir=folder, max_steps=2 if quick else -1)
        stopping = EarlyStopping("val_loss", patience=5)
        unit = seconds(lambda: bare(callbacks=[stopping]).fit(baseline, data))
        for owner, name in SCORING:
            stack.enter_context(patch.object(owner, name, watch.timed(getattr(owner, name))))
        ours = seconds(lambda: bare().fit(module, data))
    return {
        "in least-squares fits": ours / unit,
        "error": error(module, test),
        "start, scoring and validation": watch.seconds / ours,
        "fit seconds": ours,
        "steps": module.trainer.global_step,
        "converged": module.record.converged,
    }


def main():
    run("whole_fits", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
