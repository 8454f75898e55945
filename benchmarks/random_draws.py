"""The default fit on random designs, against two-stage least squares.

A seed is the number of a design.
"""

import statistics

from benchmarks.estimators import build, error, fit_and_score, two_stage
from benchmarks.harness import run
from benchmarks.random_designs import RandomDesign
from benchmarks.stress_designs import model_for
from smm_lightning import IVDataModule


def measure(method, column, seed, quick):
    design = RandomDesign(seed)
    rows, test = design(design.rows, 100_000 + 2 * seed), design(5000, 100_001 + 2 * seed)
    data, line = IVDataModule(**rows, seed=seed), error(two_stage(rows), test)
    figures = fit_and_score(build(method, model_for("", rows)), data, test, quick)
    return {"ratio": figures["error"] / line, **figures, "two-stage": line}


def plot(results, ax):
    (figures,) = results.values()
    ranked = sorted(zip(figures["ratio"], figures["warned"], strict=True))
    print(
        f"Median ratio {statistics.median(figures['ratio']):.3g}; worst, and warned: {ranked[-5:]}"
    )
    ratios, warned = zip(*ranked, strict=True)
    ax.scatter(range(len(ranked)), ratios, c=["red" if w else "black" for w in warned])
    ax.set(
        yscale="log",
        xlabel="designs; red ones warned",
        ylabel="error against two-stage least squares",
    )


def main():
    run("random_draws", __doc__, {("Neural-SMM", "random designs"): 60}, measure, plot)


if __name__ == "__main__":
    main()
