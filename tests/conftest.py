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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """That test's file must run without pytest, so it cannot mark itself."""
    for item in items:
        if item.name == "test_all_devices_at_once":
            item.add_marker(pytest.mark.slow)
