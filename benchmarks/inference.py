"""Coverage of the intervals, and size and power of the diagnostics, at n = 1000."""

import torch
from torch import nn

from benchmarks.estimators import build, trainer
from benchmarks.harness import run
from smm_lightning import IVDataModule, summarize

ROWS, SLOPE, STRENGTH = 1000, 1.0, 0.5
SEEDS = {"linear": 1000, "heteroskedastic": 1000, "invalid": 200, "noise": 200, "shift-share": 200}
CASES = {("Kernel-SMM", design): seeds for design, seeds in SEEDS.items()}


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
    if design == "shift-share":
        # Each row has uneven shares of 40 sectors, and each sector a shock in z and one in y.
        shares = (4 * torch.randn(ROWS, 40, generator=generator)).softmax(1)
        z, hidden = (shares @ torch.randn(40, 2, generator=generator)).split(1, 1)
        t, noise = z[:, 0] + u / 2, (hidden[:, 0] + noise) / 2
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


def main():
    run("inference", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
