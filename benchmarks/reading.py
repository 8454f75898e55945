"""Reading ten million rows of Parquet, and one rank's time for a batch among many ranks."""

import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.harness import run
from benchmarks.many_rows import ROLES, write
from benchmarks.timing import in_fresh_process, seconds
from smm_lightning import IVDataModule

BATCHES = 30


def read(folder):
    built = []
    figures = {
        "seconds to check": seconds(lambda: built.append(IVDataModule.from_files(folder, **ROLES))),
        "seconds to shuffle": seconds(built[0].prepare_data),
    }
    for ranks in (1, 8, 64):
        batches = itertools.islice(replace(built[0].train_dataloader(), world_size=ranks), BATCHES)
        figures[f"ms a batch, {ranks} ranks"] = 1000 * seconds(lambda b=batches: list(b)) / BATCHES
    return figures


def measure(design, rows, seed, quick):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), 600 if quick else rows, seed)
        return in_fresh_process(read, folder)


def main():
    run("reading", __doc__, {("wide", 10_000_000): 2}, measure)


if __name__ == "__main__":
    main()
