"""Everyday designs, on which a network has to hold its own against two-stage least squares.

Each maps (rows, seed) to "t", "y", "z", "f_true" and perhaps "x" and "cluster".
"""

import torch

from benchmarks.stress_designs import Draws, design


def villages(n, seed):
    """Villages of 20 share their instrument, four covariates and most of the confounding."""
    draw, village = Draws(n, seed), torch.arange(n) // 20
    z, shock, x = draw.normal(6)[village].split([1, 1, 4], 1)
    u = draw.normal()
    t = z + shock + 0.5 * u + 0.3 * draw.normal()
    noise = 2 * shock + 0.5 * (u + draw.normal())
    return {**design(t, z, t + x[:, :1], noise, x), "cluster": village}


def prices(n, seed):
    """Twenty prices, each moved by a cost of its own and by one shock to demand."""
    draw = Draws(n, seed)
    z, u = draw.normal(20), draw.normal()
    t = z + 0.6 * (u + draw.normal(20))
    return design(t, z, t.sin() @ torch.arange(20.0).cos()[:, None] / 3, u + 0.3 * draw.normal())


def few_rows(n, seed):
    """A linear truth with eight covariates."""
    draw = Draws(n, seed)
    x, z, u = draw.normal(8), draw.normal(), draw.normal()
    t = 0.9 * z + u + 0.3 * x[:, 1:2]
    truth = -0.7 * t + 0.5 * x[:, :1] + 0.3 * x[:, 1:2]
    return design(t, z, truth, u + 0.5 * draw.normal(), x)


def reach(n, seed):
    """The confounder sets how strongly the instrument acts, which breaks the control function."""
    draw = Draws(n, seed)
    z, u = 4 * draw.uniform(), draw.normal()
    t = z * (0.8 + 0.4 * u) + 0.3 * draw.normal() - 1.6
    return design(t, z, t.atan(), 1.5 * u + 0.3 * draw.normal())


def censored(n, seed):
    """A dose that is zero for two in five."""
    draw = Draws(n, seed)
    z, u = draw.normal(), draw.normal()
    t = (0.3 + z + 0.8 * u + 0.3 * draw.normal()).relu()
    return design(t, z, 2 * (t / 1.5).tanh(), u + 0.3 * draw.normal())


def lognormal(n, seed):
    """Spending, with diminishing returns."""
    draw = Draws(n, seed)
    z, u = draw.normal(), draw.normal()
    t = (0.5 * z + 0.4 * u + 0.15 * draw.normal()).exp()
    return design(t, z, 2 * t.log1p(), u + 0.3 * draw.normal())


def revenue(n, seed):
    """An offer that some take up, and a revenue that is mostly zero and has a long tail."""
    draw = Draws(n, seed)
    x, z, u = draw.normal(5), draw.integers(2).float(), draw.normal()
    t = z * (u + 0.5 * draw.normal() > 0)
    truth = 3 + t + x[:, :1].tanh()
    luck = (draw.uniform() < 0.2) * (0.4 * u + 0.8 * draw.normal() - 0.4).exp() / 0.2
    return design(t, z, truth, 3 * (luck - 1), x)


def panel(n, seed):
    """Units seen eight times each, with an indicator for each but the first."""
    draw, unit = Draws(n, seed), torch.arange(n) % 150
    level, u = Draws(150, 11).normal()[unit], draw.normal()
    z = level + draw.normal()
    t, x = z + u + level, torch.nn.functional.one_hot(unit, 150)[:, 1:].float()
    return {**design(t, z, t + 2 * level, u + 0.5 * draw.normal(), x), "cluster": unit}


def series(n, seed, *, memory=0.9):
    """The instrument, the confounder and the noise are autoregressions. The slope is 1."""
    shocks = Draws(n, seed).normal(3)
    for step in range(1, n):
        shocks[step] = memory * shocks[step - 1] + (1 - memory**2) ** 0.5 * shocks[step]
    z, u, e = shocks.split(1, 1)
    return design(z + u, z, z + u, u + e)


ROWS = {
    "villages": 4000,
    "prices": 10_000,
    "few_rows": 300,
    "reach": 4000,
    "censored": 4000,
    "lognormal": 4000,
    "revenue": 5000,
    "panel": 1200,
}
