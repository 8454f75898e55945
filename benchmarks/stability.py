"""Neural-SMM with StandardizedMLP on NetworkIV: longer fits, more rows, and other units."""

from benchmarks.estimators import build, fit_and_score, split
from benchmarks.harness import run
from smm_lightning import StandardizedMLP
from smm_lightning.datasets import network_iv

VARIANTS = {
    "1,000 rows": {},
    "10,000 rows": {"n": 10_000},
    "100,000 rows": {"n": 100_000},
    "500 epochs": {"max_epochs": 500},
    "5,000 epochs": {"max_epochs": 5000},
    "y × 1e4": {"y": 1e4},
    "z × 1e-3": {"z": 1e-3},
}
CASES = {(name, f): 1 if "epochs" in name else 3 for name in VARIANTS for f in ("sin", "abs")}


def measure(name, function, seed, quick):
    variant = VARIANTS[name]
    y_unit, z_unit = variant.get("y", 1), variant.get("z", 1)

    def design(n, seed):
        rows = network_iv(n, function=function, seed=seed)
        units = {"y": y_unit, "f_true": y_unit, "z": z_unit}
        return {key: values * units.get(key, 1) for key, values in rows.items()}

    data, test = split(design, seed, variant.get("n", 1000))
    module = build("Neural-SMM", StandardizedMLP(1))
    figures = fit_and_score(module, data, test, quick, max_epochs=variant.get("max_epochs"))
    return {**figures, "error": figures["error"] / y_unit**2}


def main():
    run("stability", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
