"""Coverage, width and error of a network's intervals and bands, on designs with a known answer.

With `pynpiv` installed, its band on the same rows is measured beside ours.
"""

import contextlib
import importlib.util
import io
import math

import numpy as np
import torch

from benchmarks import stress_designs
from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import build, trainer
from benchmarks.harness import run
from benchmarks.stress_designs import Draws, design, model_for
from smm_lightning import IVDataModule, summarize
from smm_lightning.datasets import network_iv

# `pynpiv` runs on every tenth seed.
PEER_EVERY = 10


def experiment(n, seed):
    """A randomised offer that some refuse, with an effect that varies with x. Its mean is 1."""
    draw = Draws(n, seed)
    x, z, u = draw.normal(4), draw.integers(2).float(), 2 * draw.uniform() - 1
    t = (draw.uniform() < 0.25 + 0.5 * z + 0.24 * u).float()
    truth = x[:, :1].sin() + t * (1 + 0.5 * x[:, 1:2])
    return design(t, z, truth, 1.5 * u + 0.5 * draw.normal(), x)


def chen_chen_tamer(n, seed):
    """Their second design, with d = 10 and ρ = 0.5. The derivative in the first treatment is 1."""
    draw, mixing, normal = Draws(n, seed), Draws(10, 0).normal(10), torch.special.ndtr
    shape = torch.eye(10) + mixing.T @ mixing
    shape = shape / shape.diagonal().sqrt().outer(shape.diagonal().sqrt())
    source, shocks = draw.normal(2), draw.normal(3)
    given = torch.cat([normal(source[:, :1]), draw.uniform(), normal(source[:, 1:])], 1)
    noise = shocks.mean(1, keepdim=True) * given.square().mean(1, keepdim=True).sqrt()
    first = given[:, :1] + 0.5 * shocks[:, 1:2] + noise
    second = normal(source[:, 1:] + 0.5 * shocks[:, 2:])
    others = draw.normal(10) @ torch.linalg.cholesky(shape).T
    others = normal(0.75**0.5 * others + 0.5 * given.sum(1, keepdim=True))
    truth = first + second.sigmoid() + given[:, 1:2].log1p() + 5 * others[:, :1] ** 3
    truth += (
        others[:, 1:2] * others.clamp_min(0.5).amax(1, keepdim=True) + (-others[:, -1:]).exp() / 2
    )
    t, x = torch.cat([first, second], 1), torch.cat([given[:, 1:2], others], 1)
    return design(t, given[:, ::2], truth, noise, x)


def _network_iv(function):
    return lambda n, seed: network_iv(n, function=function, seed=seed)


# Each design's generator, its rows, its average derivative or effect, and its curve for a band.
DESIGNS = {
    "NetworkIV (abs)": (_network_iv("abs"), 1000, 0.0, torch.abs),
    "no_effect": (stress_designs.no_effect, 2000, 0.0, None),
    "scaled": (stress_designs.scaled, 2000, math.exp(-1.01 / 2) * math.sin(3) / 3, torch.sin),
    "tian_c": (stress_designs.tian_c, 2000, -0.5, lambda t: t**2 / 10),
    # The mean sign of t, from 20 million draws.
    "wide": (stress_designs.wide, 2000, 0.2305, None),
    "experiment": (experiment, 2000, 1.0, None),
    "Chen, Chen and Tamer": (chen_chen_tamer, 5000, 1.0, None),
}
CASES = {**{("Kernel-SMM", name): 50 for name in DESIGNS}, ("Neural-SMM", "NetworkIV (abs)"): 50}


def peer_width(rows, grid):
    from npiv import npiv

    y, t, z = (rows[name].double().numpy() for name in "ytz")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        found = npiv(
            y[:, 0], t, z, X_eval=grid.double().numpy()[:, None], ucb_deriv=False, progress=False
        )
    return float(np.median(np.ravel(found["h_upper"]) - np.ravel(found["h_lower"])))


def measure(method, name, seed, quick):
    generate, count, truth, curve = DESIGNS[name]
    rows = generate(count, 200_000 + seed)
    module, data = build(method, model_for(name, rows)), IVDataModule(**rows, seed=seed)
    trainer(fast_dev_run=quick).fit(module, data)
    summary = summarize(module, data)
    with recorded() as said:
        found = summary.effect(0, 1) if name == "experiment" else summary.average_derivative()
    value, low, high = (v.flatten()[0].item() for v in (found.value, found.low, found.high))
    figures = {
        "covers": low <= truth <= high,
        "width": high - low,
        "squared error": (value - truth) ** 2,
        **kinds_of(summary.warnings + said),
    }
    if curve:
        grid = torch.linspace(*rows["t"].quantile(torch.tensor([0.05, 0.95])).tolist(), 40)
        band = summary.band(grid)
        figures["band holds"] = bool(((band.low <= curve(grid)) & (curve(grid) <= band.high)).all())
        figures["band width"] = (band.high - band.low).median().item()
        if seed % PEER_EVERY == 0 and method == "Kernel-SMM" and importlib.util.find_spec("npiv"):
            figures["pynpiv's width"] = peer_width(rows, grid)
            figures["width against pynpiv"] = figures["band width"] / figures["pynpiv's width"]
    return figures


def main():
    run("intervals", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
