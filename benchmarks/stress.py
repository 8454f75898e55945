"""Designs unlike the published ones: wide covariates, ids, text, weak instruments."""

from benchmarks import stress_designs
from benchmarks.estimators import build, fit_and_score
from benchmarks.harness import run
from benchmarks.stress_designs import ROWS, model_for
from smm_lightning import IVDataModule

CASES = {
    **{("Neural-SMM", name): 5 for name in ROWS},
    **{("Kernel-SMM", name): 5 for name in ROWS if name != "text"},
}


def measure(method, name, seed, quick):
    design = getattr(stress_designs, name)
    rows = design(400 if quick else ROWS[name], 100_000 + 2 * seed)
    module, test = build(method, model_for(name, rows)), design(5000, 100_001 + 2 * seed)
    return fit_and_score(module, IVDataModule(**rows, seed=seed), test, quick)


def main():
    run("stress", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
