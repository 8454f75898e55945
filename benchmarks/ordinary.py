"""Networks against linear two-stage least squares, on everyday designs and on experiments."""

from benchmarks import experiments, ordinary_designs
from benchmarks.estimators import build, error, fit_and_score, two_stage
from benchmarks.harness import run
from smm_lightning import IVDataModule, StandardizedMLP

DESIGNS = {
    name: (getattr(source, name), rows)
    for source in (ordinary_designs, experiments)
    for name, rows in source.ROWS.items()
}
CASES = {(method, name): 5 for method in ("two-stage", "Neural-SMM") for name in DESIGNS}


def measure(method, name, seed, quick):
    design, count = DESIGNS[name]
    rows = design(400 if quick else count, 100_000 + 2 * seed)
    test = design(5000, 100_001 + 2 * seed)
    rows.pop("effect", None)
    if method == "two-stage":
        return {"error": error(two_stage(rows), test)}
    data = IVDataModule(**rows, seed=seed)
    return fit_and_score(build(method, StandardizedMLP()), data, test, quick)


def main():
    run("ordinary", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
