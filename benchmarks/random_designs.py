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
# Each draws the part of the outcome's noise that has nothing to do with t, with mean zero.
NOISES = {
    "normal": lambda draw: draw.normal(),
    "heavy-tailed": lambda draw: draw.normal() / draw.normal(3).square().mean(1, True).sqrt(),
    "mostly zero": lambda draw: (draw.uniform() < 0.15) * (draw.normal() - 0.5).exp() / 0.15 - 1,
}
INSTRUMENTS = ("normal", "uniform", "curved", "several", "judges")


class RandomDesign:
    """The design with a given number. Call it with (rows, seed)."""

    def __init__(self, number):
        pick = random.Random(number)
        self.number, self.rows = number, round(200 * 250 ** pick.random())
        self.arms = pick.choice((3, 5)) * (pick.random() < 0.12)
        count = min(pick.choice((1, 1, 1, 1, 1, 2, 2, 5, 12, 30)), self.rows // 40)
        kinds = [*TREATMENTS, "continuous"]
        self.treatments = [pick.choice(kinds) for _ in range(0 if self.arms else count)]
        self.linear = pick.random() < 0.25
        self.curves = ["line" if self.linear else pick.choice(list(CURVES)) for _ in range(count)]
        self.instrument = pick.choice(INSTRUMENTS if count <= 2 else INSTRUMENTS[:2])
        self.confounding = pick.choice(list(CONFOUNDING))
        self.covariates = pick.choice((0, 0, 2, 12)) or 2 * (self.confounding == "varying with x")
        self.explained, self.spread = pick.uniform(0.1, 0.7), pick.choice((0.0, 0.0, 0.3))
        self.strength = pick.choice((-1, 1)) * pick.uniform(0.5, 1.2)
        self.noise, self.judges = pick.uniform(0.1, 0.7), pick.choice((15, 60))
        self.outcome = pick.choice(("normal", "normal", *NOISES))
        self.cluster_size = min(pick.choice((1, 1, 1, 1, 5, 25)), max(self.rows // (40 * count), 1))
        self.shares_instrument = pick.random() < 0.6

    def __str__(self):
        count = len(self.treatments)
        kinds = [f"{self.arms} arms"] if self.arms else self.treatments[:2]
        curves = ["linear"] if self.linear else self.curves[:2]
        parts = [f"{count or 1} × {'+'.join(kinds)}", "+".join(curves), self.instrument]
        sizes = f"{self.covariates} covariates, R² {self.explained:.2f}, {self.rows} rows"
        clusters = f" in clusters of {self.cluster_size}" * (self.cluster_size > 1)
        return f"{', '.join(parts)}, {self.confounding}, {self.outcome}, {sizes}{clusters}"

    def _instrument(self, draw, position):
        """Return columns of z, and their signal, which has mean zero and variance one."""
        if self.instrument == "judges":
            leniency = Draws(self.judges, 2 * self.number + position).normal()
            leniency = (leniency - leniency.mean()) / leniency.std()
            judge = draw.integers(self.judges)
            return one_hot(judge[:, 0], self.judges).float(), leniency[judge[:, 0]]
        if self.instrument == "several":
            z = draw.normal(10)
            return z, z[:, :5].sum(1, keepdim=True) / 5**0.5
        z = draw.normal() if self.instrument == "normal" else 12**0.5 * (draw.uniform() - 0.5)
        return z, (z.abs() - 3**0.5 / 2) * 2 if self.instrument == "curved" else z

    def _arms(self, draw, u, owner):
        """One arm is offered. Those who decline it take another, by their confounder."""
        offer = draw.integers(self.arms)[owner]
        habit = ((u + 0.5 * draw.normal()) / 1.2).sigmoid().mul(self.arms).long()
        arm = offer.where(draw.uniform() < self.explained**0.5, habit.clamp_max(self.arms - 1))
        z, t = (one_hot(v[:, 0], self.arms)[:, 1:].float() for v in (offer, arm))
        return z, offer * 2 / (self.arms - 1) - 1, t, t @ Draws(self.arms - 1, self.number).normal()

    def _doses(self, draw, u, shift, owner):
        z, t, effect = [], [], 0
        for position, (kind, curve) in enumerate(zip(self.treatments, self.curves, strict=True)):
            columns, signal = (v[owner] for v in self._instrument(draw, position))
            shock = (0.9 * u + 0.436 * draw.normal()) * (self.spread * signal).exp()
            index = self.explained**0.5 * signal + (1 - self.explained) ** 0.5 * shock
            z.append(columns)
            t.append(TREATMENTS[kind](index + shift))
            effect = effect + CURVES[curve](t[-1]) * (-1) ** position / len(self.curves) ** 0.5
        return torch.cat(z, 1), signal, torch.cat(t, 1), effect

    def __call__(self, n, seed):
        draw, rows = Draws(n, seed), torch.arange(n)
        cluster = rows // self.cluster_size
        # In clusters, half of the confounder and of the covariates is the cluster's own.
        u, x = draw.normal(2), draw.normal(max(self.covariates, 2)) * (self.covariates > 0)
        u, x[:, ::2] = (u[:, :1] + u[cluster, 1:]) / 2**0.5, x[cluster, ::2]
        first, second, owner = x[:, :1], x[:, 1:2], cluster if self.shares_instrument else rows
        if self.arms:
            z, signal, t, effect = self._arms(draw, u, owner)
        else:
            z, signal, t, effect = self._doses(draw, u, 0.3 * first.abs() + 0.2 * second, owner)
        truth = effect + 0.5 * first - 0.3 * second
        if not self.linear:
            truth = effect * (1 + 0.4 * first.tanh()) + 0.5 * first + (1.5 * second).cos()
        noise = self.strength * CONFOUNDING[self.confounding](u, signal, second)
        noise = noise + self.noise * NOISES[self.outcome](draw)
        found = design(t, z, truth, noise, x if self.covariates else None)
        return {**found, "cluster": cluster} if self.cluster_size > 1 else found
