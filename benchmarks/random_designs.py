"""A seeded generator of designs. Each meets the moment restriction, by construction.

The outcome's noise is a function of the confounder with mean zero, times a function of the
instruments and covariates, and the confounder is independent of both.
"""

import random

import torch
from torch.nn.functional import one_hot

from benchmarks.stress_designs import Draws, design

TREATMENTS = {
    "continuous": lambda index: index,
    "censored": lambda index: (index + 0.4).relu(),
    "skewed": lambda index: (0.5 * index).exp() * 1.5 - 1.5,
    "count": lambda index: (1.5 * index + 2).relu().round() / 1.5 - 1,
    "binary": lambda index: 2.0 * (index > 0.2) - 1,
}
CURVES = {
    "none": lambda t: 0 * t,
    "line": lambda t: t,
    "wave": lambda t: (1.5 * t).sin(),
    "hinge": lambda t: 1.5 * (t - 0.3).relu(),
    "bowl": lambda t: (1 + t**2).sqrt() * 1.5,
    "plateau": lambda t: (2 * t).tanh(),
}
# Each maps the confounder, the instruments' signal and a covariate to the outcome's noise.
CONFOUNDING = {
    "additive": lambda u, signal, x: u,
    "curved": lambda u, signal, x: 0.7 * u + 0.5 * (u**2 - 1),
    "saturating": lambda u, signal, x: 1.3 * (2 * u).tanh(),
    "multiplied": lambda u, signal, x: u * (0.4 * signal).exp(),
    "changing sign": lambda u, signal, x: u * (0.4 + signal.clamp(-2, 2)),
    "varying with x": lambda u, signal, x: u * (1 + 0.8 * x.tanh()),
}
INSTRUMENTS = ("normal", "uniform", "curved", "several", "judges")


class RandomDesign:
    """The design with a given number. Call it with (rows, seed)."""

    def __init__(self, number):
        pick = random.Random(number)
        self.number, self.rows = number, pick.choice((2000, 5000, 10_000))
        self.treatments = [pick.choice([*TREATMENTS, "continuous"])]
        self.treatments += [pick.choice(list(TREATMENTS))] * (pick.random() < 0.2)
        self.curves = [pick.choice(list(CURVES)) for _ in self.treatments]
        self.instrument, self.confounding = pick.choice(INSTRUMENTS), pick.choice(list(CONFOUNDING))
        self.covariates = pick.choice((0, 0, 2, 12)) or 2 * (self.confounding == "varying with x")
        self.explained, self.spread = pick.uniform(0.1, 0.7), pick.choice((0.0, 0.0, 0.3))
        self.strength = pick.choice((-1, 1)) * pick.uniform(0.5, 1.2)
        self.noise, self.judges = pick.uniform(0.1, 0.7), pick.choice((15, 60))

    def __str__(self):
        parts = ["+".join(self.treatments), "+".join(self.curves), self.instrument]
        sizes = f"{self.covariates} covariates, R² {self.explained:.2f}, {self.rows} rows"
        return f"{', '.join(parts)}, {self.confounding}, {sizes}"

    def _instrument(self, draw, position):
        """Return columns of z, and their signal, which has mean zero and variance one."""
        if self.instrument == "judges":
            leniency = Draws(self.judges, 2 * self.number + position).normal()
            judge = draw.integers(self.judges)[:, 0]
            return one_hot(judge, self.judges), ((leniency - leniency.mean()) / leniency.std())[
                judge
            ]
        if self.instrument == "several":
            z = draw.normal(10)
            return z, z[:, :5].sum(1, keepdim=True) / 5**0.5
        z = draw.normal() if self.instrument == "normal" else 12**0.5 * (draw.uniform() - 0.5)
        return z, (z.abs() - 3**0.5 / 2) * 2 if self.instrument == "curved" else z

    def __call__(self, n, seed):
        draw = Draws(n, seed)
        u, x = draw.normal(), draw.normal(max(self.covariates, 2)) * (self.covariates > 0)
        first, second = x[:, :1], x[:, 1:2]
        z, t, truth = [], [], (1.5 * second).cos() + 0.5 * first
        for position, (kind, curve) in enumerate(zip(self.treatments, self.curves, strict=True)):
            columns, signal = self._instrument(draw, position)
            shock = (0.9 * u + 0.436 * draw.normal()) * (self.spread * signal).exp()
            index = self.explained**0.5 * signal + (1 - self.explained) ** 0.5 * shock
            z.append(columns.float())
            t.append(TREATMENTS[kind](index + 0.3 * first.abs() + 0.2 * second))
            truth = truth + CURVES[curve](t[-1]) * (1 + 0.4 * first.tanh())
        noise = self.strength * CONFOUNDING[self.confounding](u, signal, second)
        noise = noise + self.noise * draw.normal()
        return design(
            torch.cat(t, 1), torch.cat(z, 1), truth, noise, x if self.covariates else None
        )
