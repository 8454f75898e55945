"""Designs unlike the published ones: wide covariates, ids, text, weak instruments."""

from benchmarks import stress_designs
from benchmarks.estimators import build, fit_and_score
from benchmarks.harness import run
from smm_lightning import IVDataModule, StandardizedMLP

ROWS = {
    "no_effect": 50_000,
    "scaled": 4000,
    "tian_c": 10_000,
    "polygenic": 50_000,
    "wide": 10_000,
    "items": 12_500,
    "text": 4800,
}
LARGE = ("Neural-SMM, no control variate", "scaled, 200,000 rows")
CASES = {
    **{("Neural-SMM", name): 5 for name in ROWS},
    **{("Kernel-SMM", name): 3 for name in ROWS if name != "text"},
    LARGE: 5,
}


def model_for(name, rows):
    if name in ("items", "text"):
        return stress_designs.ItemModel() if name == "items" else stress_designs.TextModel()
    return StandardizedMLP(sum(rows[role].shape[1] for role in "tx" if role in rows))


def measure(method, name, seed, quick):
    design = getattr(stress_designs, name.split(",")[0])
    rows = design(400 if quick else ROWS.get(name, 200_000), 100_000 + 2 * seed)
    module, test = build(method, model_for(name, rows)), design(5000, 100_001 + 2 * seed)
    return fit_and_score(module, IVDataModule(**rows, seed=seed), test, quick)


def main():
    run("stress", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
