"""`wide` from sorted Parquet files on two ranks, to convergence, and its average derivative.

Run it on an idle machine. With `fit FOLDER SEED`, it is the script that Lightning starts for each
rank; with `summary FOLDER SEED`, the one that then summarises the fit.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import torch
from lightning.pytorch import Trainer

from benchmarks.estimators import error
from benchmarks.harness import quiet, run
from benchmarks.stress_designs import wide
from benchmarks.timing import megabytes
from smm_lightning import IVDataModule, SMMLitModule, StandardizedMLP, summarize

CASES = {("wide", rows): 2 for rows in (100_000, 1_000_000, 10_000_000)}
COVARIATES = [f"x{index}" for index in range(20)]
ROLES = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": COVARIATES}
# E[sign t] − E[tanh x₁]/2, where t is normal given x₂, with mean |x₂|/2 and this variance.
T_VARIANCE = 0.8**2 * (1 + 0.4**2) + 1


def true_slope():
    second = torch.special.ndtri((torch.arange(10**6).double() + 0.5) / 10**6)
    return float(torch.erf(second.abs() / 2 / (2 * T_VARIANCE) ** 0.5).mean())


def write(folder, rows, seed):
    """Write files of unequal length, each sorted by the instrument."""
    index = 0
    while rows:
        count = min(rows, 150_000 * (1 + index % 3))
        part = wide(count, 200_000 + 1000 * seed + index)
        values = torch.cat([part[role] for role in "tyzx"], 1).numpy()
        frame = pd.DataFrame(values, columns=["t", "y", "z", *COVARIATES])
        frame.sort_values("z").to_parquet(
            folder / f"{index}.parquet", index=False, use_dictionary=False
        )
        rows, index = rows - count, index + 1


def fit(folder, seed, *quick):
    torch.manual_seed(seed)
    start, data = time.perf_counter(), IVDataModule.from_files(folder / "rows", **ROLES, seed=seed)
    if "LOCAL_RANK" not in os.environ:
        data.prepare_data()
    read, module = time.perf_counter(), SMMLitModule(StandardizedMLP(21))
    trainer = Trainer(devices=2, default_root_dir=folder, max_steps=2 if quick else -1)
    trainer.fit(module, data)
    seconds, peak = time.perf_counter() - read, torch.tensor(megabytes("VmHWM"))
    trainer.save_checkpoint(folder / "fit.ckpt")
    figures = {
        "error": error(module, wide(100_000, 1)),
        "reading seconds": read - start,
        "fit seconds": seconds,
        "steps": trainer.global_step,
        "control function accepted": module.record.test_result == "accepted",
        "a rank's peak MB": float(trainer.strategy.reduce(peak, reduce_op="max")),
    }
    if trainer.is_global_zero:
        (folder / "fit.json").write_text(json.dumps(figures))


def summary(folder, seed, *quick):
    data = IVDataModule.from_files(folder / "rows", **ROLES, seed=seed)
    module = SMMLitModule.load_from_checkpoint(folder / "fit.ckpt", model=StandardizedMLP(21))
    torch.set_num_threads(2)
    start, slope = time.perf_counter(), summarize(module, data).average_derivative()
    figures = {
        "slope's miss": slope.value.item() - true_slope(),
        "half its interval": (slope.high - slope.value).item(),
        "covers": slope.low.item() < true_slope() < slope.high.item(),
        "summary seconds": time.perf_counter() - start,
        "summary's peak MB": megabytes("VmHWM"),
    }
    (folder / "summary.json").write_text(json.dumps(figures))


def measure(design, rows, seed, quick):
    figures, environment = {}, {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "rows")).mkdir()
        write(folder, 600 if quick else rows, seed)
        for task in ("fit", "summary"):
            command = [
                sys.executable,
                "-m",
                "benchmarks.many_rows",
                task,
                name,
                str(seed),
                *["quick"] * quick,
            ]
            subprocess.run(command, check=True, env=environment, stdout=subprocess.DEVNULL)
            figures |= json.loads(Path(name, f"{task}.json").read_text())
    return figures


def main():
    run("many_rows", __doc__, CASES, measure)


if __name__ == "__main__":
    if task := {"fit": fit, "summary": summary}.get("".join(sys.argv[1:2])):
        quiet()
        task(Path(sys.argv[2]), int(sys.argv[3]), *sys.argv[4:])
    else:
        main()
