"""Time and memory as the rows grow, each fit in a process of its own."""

import tempfile
from pathlib import Path

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from benchmarks.baselines import dense_kernel_fit
from benchmarks.estimators import error, mlp, split, trainer
from benchmarks.harness import run
from benchmarks.timing import in_fresh_process, seconds
from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, StandardizedMLP
from smm_lightning.datasets import network_iv

SHORT = {"stages": 2, "max_iter": 20}
CASES = {
    ("dense kernel, 2 × 20 iterations", 1000): 1,
    **{("Kernel-SMM, 2 × 20 iterations", rows): 1 for rows in (1000, 100_000, 1_000_000)},
    **{("Kernel-SMM, defaults", rows): 1 for rows in (1000, 1_000_000)},
    **{
        (f"Neural-SMM, one epoch, {source}", rows): 1
        for source in ("memory map", "IterableDataset")
        for rows in (1_000_000, 10_000_000)
    },
}


class Simulation(IterableDataset):
    def __init__(self, rows):
        self.batches = max(rows // 4000, 1)

    def __iter__(self):
        return (network_iv(4000, seed=100_000 + index) for index in range(self.batches))


def memory_maps(rows, folder):
    for batch in Simulation(rows):
        for name in "tyz":
            with Path(folder, name).open("ab") as file:
                batch[name].numpy().tofile(file)
    return {name: np.memmap(Path(folder, name), np.float32, "r") for name in "tyz"}


def kernel(method, rows, seed, quick):
    model, (data, test) = mlp(1, 20, 3, 1), split(network_iv, seed, rows)
    if method.startswith("dense"):
        train = network_iv(rows, seed=100_000 + 3 * seed)
        time = seconds(lambda: dense_kernel_fit(model, train, **SHORT))
        return {"fit seconds": time}
    module = KernelSMMLitModule(model, **({} if "defaults" in method else SHORT))
    fit = trainer(fast_dev_run=quick)
    return {"fit seconds": seconds(lambda: fit.fit(module, data)), "error": error(module, test)}


def neural(method, rows, seed, quick):
    module, fit = SMMLitModule(StandardizedMLP(1), seed=seed), trainer(max_epochs=1)
    with tempfile.TemporaryDirectory() as folder:
        if "memory map" in method:
            data = IVDataModule(**memory_maps(rows, folder), batch_size=4000, val_fraction=0)
        else:
            data = DataLoader(Simulation(rows), batch_size=None)
        time = seconds(lambda: fit.fit(module, data))
    return {"fit seconds": time, "error": error(module, network_iv(10_000))}


def measure(method, rows, seed, quick):
    fit = neural if method.startswith("Neural") else kernel
    return in_fresh_process(fit, method, 50 if quick else rows, seed, quick)


def main():
    run("scale", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
