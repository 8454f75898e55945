"""How often each warning fires on designs that are sound, with default Kernel-SMM."""

import torch
from torch import nn

from benchmarks.estimators import trainer
from benchmarks.harness import run
from benchmarks.stress_designs import Draws
from smm_lightning import IVDataModule, KernelSMMLitModule, summarize

KINDS = {
    "weak instrument": "is weak",
    "restriction rejected": "is rejected",
    "few rows": "few rows carry",
    "not converged": "not converged",
}
# Rows, instruments and covariates.
SIZES = {
    "20 rows": (20, 2, 1),
    "100 rows": (100, 1, 4),
    "1,000 rows": (1000, 2, 3),
    "logistic": (3000, 1, 2),
}
CASES = {(name, "rate"): 100 for name in SIZES}


def measure(name, column, seed, quick):
    n, instruments, covariates = SIZES[name]
    draw = Draws(n, 100_000 + seed)
    z, x, u = draw.normal(instruments), draw.normal(covariates), draw.normal()
    t = (2 if n == 20 else 0.7) * z.sum(1, keepdim=True) + 0.5 * x[:, :1] + u
    y, options = t + x.sum(1, keepdim=True) + 0.6 * u + 0.8 * draw.normal(), {}
    if name == "logistic":
        chance = torch.sigmoid(0.3 * t + 0.2 * x[:, :1])
        y = (draw.uniform() < chance + 0.05 * u.sign()).float()
        options = {"link": "logit"}
    module = KernelSMMLitModule(nn.Linear(1 + covariates, 1), **options)
    data = IVDataModule(t, y, z, x, val_fraction=0, batch_size=n)
    trainer().fit(module, data)
    raised = summarize(module, data).warnings
    figures = {kind: any(text in warning for warning in raised) for kind, text in KINDS.items()}
    return {
        **figures,
        "any other": any(not any(text in w for text in KINDS.values()) for w in raised),
    }


def main():
    run("warning_rates", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
