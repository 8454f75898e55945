"""The fits behind the fixtures `*-2e9da4a.ckpt`."""

import torch
from helpers import linear, mlp
from torch import nn

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, StandardizedMLP


class PartlyLinear(nn.Module):
    def __init__(self):
        super().__init__()
        self.curve, self.line = mlp(1, 8, 8, 1), linear(2)

    def forward(self, t, x):
        return self.curve(t) + self.line(x)


def rows(n=800):
    """A first stage with level effects, a curve and a product, in clusters, with 8 wrong rows."""
    generator = torch.Generator().manual_seed(0)
    z, u, e, age = torch.randn(4, n, 1, generator=generator)
    shop = torch.randint(8, (n, 1), generator=generator).float()
    t = 2 * z + z * age + age**2 + 2 * (3 * shop).sin() + 0.7 * u
    y = t.abs() + age + u + 0.2 * e
    y[::100] = 9999
    return {"t": t, "y": y, "z": z, "x": torch.cat([age, shop], 1), "cluster": torch.arange(n) // 4}


def data():
    return IVDataModule(**rows(), batch_size=80, val_fraction=0)


# Each fit's module, networks and options, and the steps after which it was saved.
FITS = {
    "neural-partly-linear": (
        SMMLitModule,
        lambda: {"model": PartlyLinear(), "instrument_net": mlp(3, 8, 8, 1)},
        {"control_function": False, "sparse_iv": False},
        60,
    ),
    "kernel-network": (
        KernelSMMLitModule,
        lambda: {"model": StandardizedMLP(3, hidden=(8, 8))},
        {"stages": 3},
        20,
    ),
    "neural-line": (
        SMMLitModule,
        lambda: {"model": linear(3), "instrument_net": linear(3)},
        {"warm_start": False},
        60,
    ),
}
