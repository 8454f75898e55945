"""Measuring time and memory."""

import statistics
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path

import torch
from lightning.pytorch import Callback

from benchmarks.estimators import trainer
from benchmarks.harness import quiet


def wide_rows(n, width=16):
    z, u = torch.randn(n, 16), torch.randn(n, 1)
    t = z.repeat(1, width // 16) + u
    return {"t": t, "y": t[:, :1].sin() + u, "z": z}


class _Clock(Callback):
    def __init__(self):
        self.marks = []

    def on_train_epoch_start(self, trainer, module):
        self.marks.append(time.perf_counter())

    on_train_end = on_train_epoch_start


def step_milliseconds(module, data, epochs, **options):
    """Return the median epoch's time per batch, with everything that happens between steps."""
    clock = _Clock()
    fit = trainer(max_epochs=epochs, callbacks=[clock], **options)
    fit.fit(module, data)
    spans = [after - before for before, after in pairwise(clock.marks)]
    return 1000 * statistics.median(spans) / fit.num_training_batches


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _watched(seed, function, *arguments):
    quiet()
    torch.manual_seed(seed)
    readings, done = [_megabytes("RssAnon")], threading.Event()

    def watch():
        while not done.wait(0.005):
            readings.append(_megabytes("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    figures = function(*arguments)
    done.set()
    return {**figures, "added MB": max(readings) - readings[0], "peak MB": _megabytes("VmHWM")}


def in_fresh_process(function, *arguments):
    """Return a function's figures, with the memory that it added and its process's peak (Linux).

    The first leaves out pages of mapped files, which the system takes back when it needs them.
    """
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_watched, torch.initial_seed(), function, *arguments).result()
