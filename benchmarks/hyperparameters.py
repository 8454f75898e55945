"""The paper's two maps over ε and λ: Kernel-SMM on SimpleIV, and Neural-SMM on NetworkIV (abs)."""

import statistics

from benchmarks.estimators import Quadratic, build, fit_and_score, mlp, split
from benchmarks.harness import run
from smm_lightning.datasets import network_iv, simple_iv

GRID = (1e-6, 1e-4, 1e-2, 1.0)
KERNEL_CASES = {(f"ε = {e:g}", f"λ/ε = {r:g}"): 20 for e in GRID[:3] for r in GRID}
NEURAL_CASES = {(f"ε = {e:g}", f"λ = {r:g}"): 2 for e in GRID for r in GRID}


def measure(row, column, seed, quick):
    epsilon, reg = (float(label.split()[-1]) for label in (row, column))
    if column.startswith("λ/ε"):
        module = build("Kernel-SMM", Quadratic(), epsilon=epsilon, reg=reg * epsilon)
        return fit_and_score(module, *split(simple_iv, seed), quick)
    module = build("Neural-SMM", mlp(1, 20, 3, 1), mlp(1, 50, 20, 1), epsilon=epsilon, reg=reg)
    return fit_and_score(module, *split(network_iv, seed, function="abs"), quick)


def plot(results, ax):
    rows, columns = (list(dict.fromkeys(labels)) for labels in zip(*results, strict=True))
    errors = {case: statistics.fmean(figures["error"]) for case, figures in results.items()}
    grid = [[errors.get((row, column), float("nan")) for column in columns] for row in rows]
    ax.figure.colorbar(ax.imshow(grid, norm="log"), label="error")
    ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(rows)), rows)


def main():
    run("kernel_map", __doc__, KERNEL_CASES, measure, plot)
    run("neural_map", __doc__, NEURAL_CASES, measure, plot)


if __name__ == "__main__":
    main()
