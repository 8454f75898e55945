"""Intervals at a given x, the test of no variation, and targeted offers."""

from functools import partial

import torch

from benchmarks import experiments, stress_designs
from benchmarks.diagnostics import recorded
from benchmarks.estimators import build, covers, effects, trainer
from benchmarks.harness import run
from smm_lightning import IVDataModule, StandardizedMLP, summarize


def wide(n, seed):
    rows = stress_designs.wide(n, seed)
    return {**rows, "effect": 1 - 0.5 * rows["x"][:, :1].tanh()}


def constant_effect(n, seed):
    """`grf_iv` with an effect of 1 for everyone."""
    rows = experiments.grf_iv(n, seed)
    change = (1 - rows["effect"]) * rows["t"]
    return {**rows, "y": rows["y"] + change, "f_true": rows["f_true"] + change}


# Each question's designs with their rows and seeds.
QUESTIONS = {
    "at x": {
        **{name: (getattr(experiments, name), n, 20) for name, n in experiments.ROWS.items()},
        "one_sided": (experiments.one_sided, 8000, 20),
        "wide": (wide, 2000, 20),
    },
    "no variation": {"constant_effect": (constant_effect, 2000, 100)},
    "average": {
        "targeted": (experiments.targeted, 8000, 10),
        "targeted, smooth": (partial(experiments.targeted, smooth=True), 8000, 10),
        "households": (experiments.households, 8000, 60),
        "households, a dose": (partial(experiments.households, dose=True), 8000, 10),
        "discontinuity": (experiments.discontinuity, 4000, 10),
    },
}
CASES = {
    (question, name): d[2] for question, designs in QUESTIONS.items() for name, d in designs.items()
}


def at_x(summary, test):
    x, effect, points = test["x"], test["effect"][:, 0], torch.tensor([0.0, 1.0])
    found = summary.effect(0, 1, x)
    bands = [summary.band(points, x[row]) for row in range(50)]
    level = test["f_true"][:50] - test["effect"][:50] * test["t"][:50]
    figures = {
        "effect covers": covers(found, effect),
        "effect's width": (found.high - found.low).mean().item(),
        "predict covers": covers(summary.predict(test["t"], x), test["f_true"][:, 0]),
        "finds variation": summary.best_linear_projection(None, 0, 1).pvalue < 0.05,
    }
    if len(test["t"].unique()) == 2:
        truths = level + effect[:50, None] * points
        figures["band holds"] = (
            sum(covers(*pair) == 1 for pair in zip(bands, truths, strict=True)) / 50
        )
    return figures


def measure(question, name, seed, quick):
    design, count, _ = QUESTIONS[question][name]
    rows = design(400 if quick else count, 100_000 + 2 * seed)
    test = design(1000, 100_001 + 2 * seed)
    rows.pop("effect", None)
    method = "Neural-SMM" if question == "at x" else "Kernel-SMM"
    module = build(method, StandardizedMLP())
    data = IVDataModule(**rows, seed=seed)
    trainer(fast_dev_run=quick).fit(module, data)
    summary = summarize(module, data)
    if question == "at x":
        return at_x(summary, test)
    if question == "no variation":
        return {"finds variation": summary.best_linear_projection().pvalue < 0.05}
    with recorded() as said:
        found, truth = summary.effect(0, 1), test["effect"].mean()
    return {
        "covers": covers(found, truth),
        "miss": (found.value - truth).item(),
        "model's own miss": (effects(module, test).mean() - truth).item(),
        "warned": bool(said),
    }


def main():
    run("who_benefits", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
