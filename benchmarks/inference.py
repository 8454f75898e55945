"""Coverage of the intervals, and size and power of the diagnostics, at n = 1000."""

import torch
from torch import nn

from benchmarks.estimators import build, mlp, split, trainer
from benchmarks.harness import run
from smm_lightning import IVDataModule, summarize
from smm_lightning.datasets import network_iv

ROWS, SLOPE, STRENGTH = 1000, 1.0, 0.5
SEEDS = {"linear": 1000, "heteroskedastic": 1000, "invalid": 200, "noise": 200}
CASES = {("Kernel-SMM", design): seeds for design, seeds in SEEDS.items()}
NETWORK_CASES = {("Kernel-SMM", "abs"): 25, ("Neural-SMM", "abs"): 6}


def linear_design(design, seed):
    """Two instruments, and noise whose correlation with the first stage's is 0.8."""
    generator = torch.Generator().manual_seed(100_000 + seed)
    z, (u, e) = torch.randn(ROWS, 2, generator=generator), torch.randn(2, ROWS, generator=generator)
    t = (0 if design == "noise" else STRENGTH) * z.sum(1) + u
    noise = 0.8 * u + 0.6 * e
    if design == "heteroskedastic":
        noise = noise * (0.5 + z[:, 0].abs())
    if design == "invalid":
        # A direct effect d of one instrument shifts two-stage least squares by d / (2·STRENGTH).
        standard_error = 1 / (STRENGTH * (2 * ROWS) ** 0.5)
        noise = noise + 3 * standard_error * 2 * STRENGTH * z[:, 0]
    return IVDataModule(t, SLOPE * t + noise, z, val_fraction=0, batch_size=ROWS)


def measure(method, design, seed, quick):
    data, module = linear_design(design, seed), build(method, nn.Linear(1, 1))
    trainer().fit(module, data)
    result = summarize(module, data)
    low, high = result.conf_int()[0].tolist()
    return {
        "covers": float(low <= SLOPE <= high),
        "rejects": float(result.overid_pvalue < 0.05),
        "warns of weakness": float(any("is weak" in warning for warning in result.warnings)),
        "shift in standard errors": float((result.params[0] - SLOPE) / result.std_errors[0]),
    }


def measure_network(method, function, seed, quick):
    data, test = split(network_iv, seed, function=function)
    module, options = build(method, mlp(1, 20, 3, 1)), {"fast_dev_run": 2} if quick else {}
    trainer(**options).fit(module, data)
    draws = 5 if quick or method == "Neural-SMM" else 10
    result = summarize(module, data, bootstrap_draws=draws, trainer_options=options, progress=False)
    ends = torch.tensor([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0])
    effect, slope = result.effect(0.0, ends), result.average_derivative()
    curve = result.predict(test["t"][:200])
    truth = test["f_true"][:200, 0]
    return {
        "effects covered": float(
            ((effect.value - ends.abs()).abs() <= effect.high - effect.value).float().mean()
        ),
        "curve covered": float(((curve.low <= truth) & (truth <= curve.high)).float().mean()),
        # t is symmetric about zero, so |t| has mean slope zero.
        "average derivative covered": float(slope.low <= 0 <= slope.high),
        "rejects": float(result.overid_pvalue < 0.05),
    }


def main():
    run("inference", __doc__, CASES, measure)
    run("bootstrap", __doc__, NETWORK_CASES, measure_network)


if __name__ == "__main__":
    main()
