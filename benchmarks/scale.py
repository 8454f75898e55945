"""Time and memory as the rows grow, each fit in a process of its own."""

from functools import partial

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from torch import nn

from benchmarks.estimators import error, split, trainer
from benchmarks.harness import run
from benchmarks.timing import in_fresh_process, seconds
from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.datasets import network_iv

CASES = {
    **{("Kernel-SMM, linear model", rows): 1 for rows in (100_000, 1_000_000)},
    ("600 levels", 3000): 1,
}


def line(rows, seed):
    data, test = split(network_iv, seed, rows, function="linear", irrelevant_instrument=True)
    module = KernelSMMLitModule(nn.Linear(1, 1))
    return {
        "fit seconds": seconds(lambda: trainer().fit(module, data)),
        "error": error(module, test),
    }


def levels(rows, seed):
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


def measure(method, rows, seed, quick):
    work = levels if "levels" in method else line
    return in_fresh_process(work, 200 if quick else rows, seed)


def main():
    run("scale", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
