"""Ways in which rows go wrong, and sound designs whose tails could be mistaken for that."""

import torch

from benchmarks.stress_designs import Draws, design


def skewed(n, seed):
    """The confounder has a long upper tail."""
    draw = Draws(n, seed)
    z, u = 6 * draw.uniform() - 3, 0.7 * (draw.normal().square() - 1)
    t = z + u + 0.1 * draw.normal()
    return design(t, z, t.sin(), u + 0.2 * draw.normal())


def _with_noise(n, seed, noise):
    draw = Draws(n, seed)
    z, u = 6 * draw.uniform() - 3, draw.normal()
    return design(z + u, z, (z + u).sin(), noise(draw, u))


def student(n, seed):
    """Student noise with three degrees of freedom."""
    return _with_noise(n, seed, lambda d, u: u + d.normal() / d.normal(3).norm(dim=1)[:, None])


def spending(n, seed):
    """A lognormal outcome, whose mean rests on its tail."""
    mean = torch.tensor(1.25 / 2).exp()
    return _with_noise(n, seed, lambda d, u: (0.5 * u + d.normal()).exp() - mean)


# The share of rows that each fault can reach, its column, and its values there.
FAULTS = {
    "clean": (0.0, "y", lambda rows: rows["y"]),
    "y is 9999": (0.01, "y", lambda rows: torch.full_like(rows["y"], 9999)),
    "y in cents": (0.02, "y", lambda rows: 100 * rows["y"]),
    "t in cents": (0.01, "t", lambda rows: 100 * rows["t"]),
    "t shuffled": (0.15, "t", lambda rows: rows["t"].roll(1, 0)),
    "y poisoned": (0.15, "y", lambda rows: rows["y"] + 4 * (rows["z"][:, :1] < -1)),
}


def spoil(rows, fault, seed):
    """Return the rows with one of `FAULTS`, and which of them it has changed."""
    share, role, wrong = FAULTS[fault]
    values = wrong(rows).where(Draws(len(rows["t"]), seed + 7).uniform() < share, rows[role])
    return {**rows, role: values}, (values != rows[role]).any(1)
