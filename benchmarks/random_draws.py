"""The default fit on random designs, against the best of three simpler estimates.

A seed is the number of a design.
"""

import statistics

from benchmarks.estimators import build, error, fit_and_score, two_stage
from benchmarks.harness import run
from benchmarks.random_designs import RandomDesign
from benchmarks.stress_designs import model_for
from smm_lightning import IVDataModule

METHODS = ("Neural-SMM", "Neural-SMM, no control function", "least squares, Adam")


def measure(row, column, seed, quick):
    design = RandomDesign(seed)
    rows, test = design(design.rows, 100_000 + 2 * seed), design(5000, 100_001 + 2 * seed)
    data = IVDataModule(**rows, seed=seed)
    default, *others = (
        fit_and_score(build(method, model_for("", rows)), data, test, quick) for method in METHODS
    )
    errors = {"no control function": others[0]["error"], "least squares": others[1]["error"]}
    errors["two-stage"] = error(two_stage(rows), test)
    return {"ratio": default["error"] / min(errors.values()), **default, **errors}


def plot(results, ax):
    (figures,) = results.values()
    ranked = sorted(zip(figures["ratio"], figures["warned"], strict=True))
    print(
        f"Median ratio {statistics.median(figures['ratio']):.3g}; worst, and warned: {ranked[-5:]}"
    )
    ratios, warned = zip(*ranked, strict=True)
    ax.scatter(range(len(ranked)), ratios, c=["red" if w else "black" for w in warned])
    ax.set(
        yscale="log", xlabel="designs; red ones warned", ylabel="error against the best baseline"
    )


def main():
    run("random_draws", __doc__, {("Neural-SMM", "random designs"): 60}, measure, plot)


if __name__ == "__main__":
    main()
