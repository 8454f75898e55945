"""Pictures of a sprite as treatment, where the confounder is the height at which it stands.

This follows the dSprites design of Xu and others (2021), with a sprite and a matrix of our own. The
picture shows the confounder, so least squares learns it. The instruments are the sprite's size, its
angle and how far to the right it stands.
"""

import math

import torch

from benchmarks.estimators import build, fit_and_score
from benchmarks.harness import run
from smm_lightning import IVDataModule, StandardizedMLP

SIDE = 24
MATRIX = torch.rand(SIDE**2, 10, generator=torch.Generator().manual_seed(0))


def sprites(n, seed):
    generator = torch.Generator().manual_seed(seed)
    size, turn, right, height = torch.rand(4, n, 1, generator=generator)
    rows, columns = torch.cartesian_prod(*[torch.linspace(0, 1, SIDE)] * 2).T
    across, up, angle = columns - 0.3 - 0.4 * right, rows - 0.3 - 0.4 * height, 2 * math.pi * turn
    along, aside = across * angle.cos() + up * angle.sin(), up * angle.cos() - across * angle.sin()
    # A kite, whose tail is twice as long as its nose.
    kite = along.maximum(-along / 2) + aside.abs() < 0.09 * (1 + size)
    t = kite + 0.1 * torch.randn(kite.shape, generator=generator)
    truth = (t @ MATRIX).square().mean(1, keepdim=True) / 100
    y = truth + 10 * (height - 0.5) + 0.5 * torch.randn(n, 1, generator=generator)
    return {"t": t, "y": y, "z": torch.cat([size, turn, right], 1), "f_true": truth}


def measure(method, column, seed, quick):
    rows, test = sprites(400 if quick else 5000, 2 * seed), sprites(2000, 2 * seed + 1)
    if method == "a constant":
        return {"error": (test["f_true"] - rows["y"].mean()).square().mean().item()}
    data = IVDataModule(**rows, seed=seed)
    return fit_and_score(build(method, StandardizedMLP()), data, test, quick)


def main():
    methods = ("a constant", "least squares, Adam", "Neural-SMM")
    run("sprites", __doc__, {(method, "5,000 sprites"): 3 for method in methods}, measure)


if __name__ == "__main__":
    main()
