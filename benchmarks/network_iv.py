"""NetworkIV: the paper's two tables, with its networks."""

from benchmarks.estimators import KERNEL, NEURAL, build, fit_and_score, mlp, split
from benchmarks.harness import run
from smm_lightning.datasets import network_iv

FUNCTIONS = ("sin", "abs", "step", "linear")
SECOND = " (irrelevant instrument)"
ROWS = [*KERNEL, *(name for name in NEURAL if "least" not in name)]
ROWS += ["Kernel-SMM" + SECOND]
CASES = {(row, function): 20 for row in ROWS for function in FUNCTIONS}


def measure(row, function, seed, quick):
    second = row.endswith(SECOND)
    data, test = split(network_iv, seed, function=function, irrelevant_instrument=second)
    model, adversary = mlp(1, 20, 3, 1), mlp(1 + second, 50, 20, 1)
    return fit_and_score(build(row.split(" (")[0], model, adversary), data, test, quick)


def main():
    run("network_iv", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
