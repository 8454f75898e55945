"""Small data sets, networks and Trainers that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.data.batch import as_batch, concatenate
from smm_lightning.data.folds import FOLDS, Sampling
from smm_lightning.lightning.refit import QUIET
from smm_lightning.nets import perceptron

ROOT = Path(__file__).parents[1]
MODULES = [SMMLitModule, KernelSMMLitModule]
each_module = pytest.mark.parametrize("kind", MODULES)


def slow(*values, **options):
    """Leave a further case of a test to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


# For long fits, where the kernel module is several times quicker.
each_module_slowly = pytest.mark.parametrize("kind", [slow(SMMLitModule), KernelSMMLitModule])


def may_warn(*phrases):
    """Allow a test the warnings with these phrases. Any other `FitWarning` fails it."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(phrases)}):smm_lightning.FitWarning")


# For a test that ends a fit early.
cut_short = may_warn("has not converged", "rests on the control", "is worse than", "fit is poor")


def trainer(**options):
    return Trainer(**{**QUIET, "accelerator": "cpu", **options})


def fit(module, data, **options):
    trainer(**options).fit(module, data)
    return module


def warm_and_cold(kind, data, **options):
    """Fit a line from its warm start, which has solved the problem, and by training alone."""
    for warm, steps in ((True, 10), (False, 300)):
        module = kind(linear(), warm_start=warm, **options)
        yield fit(module, data, max_steps=steps if issubclass(kind, SMMLitModule) else 10)


def assert_has_moved(network, start):
    """Fits that agree prove nothing if they never left their start."""
    assert (vector(network) - vector(start)).abs().max() > 0.01


def trained_on(module, data):
    """Return the rows that a fit has learnt from, without those that it held out."""
    served = concatenate(list(map(as_batch, data.train_dataloader())))
    return served[module.plan.design.convert(served).weight > 0].as_mapping()


def mlp(*widths, activation=nn.SiLU, seed=0):
    torch.manual_seed(seed)
    return perceptron(widths, activation)


def linear(inputs=1, outputs=1):
    return mlp(inputs, outputs)[0]


def confounded(n=400, seed=0, dtype=torch.float32):
    """y = 2t + 1 + noise, where least squares finds a slope of 2.5."""
    generator = torch.Generator().manual_seed(1000 + seed)
    z, u, e = torch.randn(3, n, 1, generator=generator, dtype=dtype)
    t = z + u
    return {"t": t, "y": 2 * t + 1 + u + 0.2 * e, "z": z}


def datamodule(n=400, **options):
    return IVDataModule(**confounded(n), **{"batch_size": 80, **options})


def loader(rows, batch_size=80, **options):
    return DataLoader(TensorDataset(*rows.values()), batch_size, **options)


def vector(network):
    return torch.cat([p.detach().flatten() for p in network.parameters()])


def assert_same_weights(a, b, tolerance=0.0):
    torch.testing.assert_close(vector(a), vector(b), rtol=0, atol=tolerance)


def two_stage(rows):
    """The coefficients of t and the constant, by two-stage least squares."""
    t, y, z = (rows[name].double() for name in "tyz")
    t, z = (torch.cat([v, torch.ones(len(v), 1)], 1) for v in (t, z))
    fitted = z @ torch.linalg.lstsq(z, t).solution
    return torch.linalg.lstsq(fitted, y).solution[:, 0]


def python(*arguments, check=True, **options):
    """Run Python with the tests' folder on its path."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "tests"), **options.pop("env", {})}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=400, **options
    )
    assert not (check and done.returncode), done.stdout[-3000:] + done.stderr[-5000:]
    return done


def independent(n):
    """The sampling of n rows of equal weight."""
    return Sampling(torch.full((n,), 1 / n, dtype=torch.float64), torch.arange(n) % FOLDS)


def steps(n, pull=0.5):
    """The level and the effect are steps in two skewed covariates at once. The level pulls t."""
    x, (z, u) = torch.randn(n, 4).exp(), torch.randn(2, n, 1)
    effect = 1.0 + (x[:, :1] > 1) * (x[:, 1:2] < 1.5).float()
    level = 2.0 * (x[:, 2:3] > 0.7) * (x[:, 3:] > 1)
    t = z + 0.7 * u + pull * level
    y = level + effect * t + 0.3 * u + 0.1 * torch.randn(n, 1)
    return {"t": t, "y": y, "z": z, "x": x, "effect": effect}


def shops(n, size):
    """Sets of rows share a covariate's value and a hidden trait, and are not declared. f = t/2."""
    area, trait = torch.randn(2, n // size, 1).repeat_interleave(size, 1)
    z, u, e = torch.randn(3, n, 1)
    t, x = 0.5 * z + trait + 0.5 * u, torch.cat([area, torch.randn(n, 1)], 1)
    return {"t": t, "y": 0.5 * t + trait + 0.5 * u + 0.2 * e, "z": z, "x": x}
