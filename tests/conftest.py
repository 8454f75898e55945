import logging
import os

import pytest

# These must be set before NumPy loads. Spawned ranks and scripts inherit them.
os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="Agg")

import torch

# A plugin may have loaded OpenMP already, and exact comparisons with a script need equal threads.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Run each test seeded, in a folder of its own, and undo Lightning's environment changes."""
    monkeypatch.chdir(tmp_path)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    environment = dict(os.environ)
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(environment)
