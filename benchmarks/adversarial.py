"""The adversarial design: the error under attacks. Its five treatments share one noise term."""

from benchmarks.estimators import (
    KERNEL,
    attacked_errors,
    build,
    fit_and_score,
    mlp,
    split,
    stronger_attacks,
)
from benchmarks.harness import mean_and_error, run
from smm_lightning.datasets import adversarial_iv

STRENGTHS = (0.0, 0.1, 0.2, 0.5, 1.0)
TRAINED = [f"{kind}-SMM, trained for 0.2" for kind in ("Kernel", "Neural")]
CASES = {(method, "five treatments"): 20 for method in (*KERNEL, "Neural-SMM", *TRAINED)}


def measure(method, column, seed, quick):
    data, test = split(adversarial_iv, seed, design_seed=seed)
    module = build(method, mlp(5, 20, 20, 3, 1), mlp(1, 50, 20, 1))
    fit_and_score(module, data, test, quick)
    errors = attacked_errors(module, test, STRENGTHS)
    return {f"error at {s:g}": e for s, e in errors.items()} | stronger_attacks(module, test, 0.2)


def plot(results, ax):
    for (method, _), figures in results.items():
        points = [mean_and_error(figures[f"error at {s:g}"]) for s in STRENGTHS]
        ax.errorbar(STRENGTHS, *zip(*points, strict=True), marker="o", capsize=2, label=method)
    ax.set(xlabel="FGSM strength", ylabel="error", yscale="log")
    ax.legend(frameon=False)


def main():
    run("adversarial", __doc__, CASES, measure, plot)


if __name__ == "__main__":
    main()
