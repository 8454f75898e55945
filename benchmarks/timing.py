"""Measuring time and memory."""

import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch

from benchmarks.harness import quiet


def wide_rows(n, width=16):
    z, u = torch.randn(n, 16), torch.randn(n, 1)
    t = z.repeat(1, width // 16) + u
    return {"t": t, "y": t[:, :1].sin() + u, "z": z}


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _watched(function, *arguments):
    """Return a function's figures, with the memory that it added and its process's peak (Linux)."""
    readings, done = [megabytes("RssAnon")], threading.Event()

    def watch():
        while not done.wait(0.005):
            readings.append(megabytes("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    figures = function(*arguments)
    done.set()
    return {**figures, "added MB": max(readings) - readings[0], "peak MB": megabytes("VmHWM")}


def _seeded(seed, function, *arguments):
    quiet()
    torch.manual_seed(seed)
    return _watched(function, *arguments)


def in_fresh_process(function, *arguments):
    """Watch a function in a process of its own. Added memory leaves out pages of mapped files."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_seeded, torch.initial_seed(), function, *arguments).result()
