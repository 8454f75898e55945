"""Curved effects on real tables, beside boosted trees. This needs the `peers` extra."""

import time

import numpy as np
import torch

from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import build, covers, trainer
from benchmarks.harness import run
from benchmarks.real_designs import planted_curve
from benchmarks.real_tables import BOOSTING, ROWS
from smm_lightning import IVDataModule, TabularMLP, summarize

DESIGNS = (
    "hotels, optimum, additive",
    "diamonds, threshold, additive",
    "doctors, saturating, additive",
    "deliveries, saturating, scaled",
    "diamonds, optimum, scaled",
    "hotels, threshold, scaled",
)


def neural_smm(rows, test, seed, quick):
    module, data = build("Neural-SMM", TabularMLP()), IVDataModule(**rows, seed=seed)
    t, x, start = test["t"], test["x"], time.perf_counter()
    with recorded() as said:
        trainer(check_val_every_n_epoch=1, fast_dev_run=quick).fit(module, data)
        summary = summarize(module, data)
        seconds = time.perf_counter() - start
        at_x = summary.effect(torch.zeros_like(t), t, x)
    with torch.no_grad():
        effect = module(t, x) - module(torch.zeros_like(t), x)
    return {
        "error": (effect - test["effect"]).square().mean().item(),
        "rows covered": covers(at_x, test["effect"][:, 0]),
        **kinds_of(said + summary.warnings),
        "fit seconds": seconds,
    }


def boosted_control_function(rows, test, seed, quick):
    """Regress y on t, x and the first stage's residual, and average that residual out."""
    from lightgbm import LGBMRegressor
    from sklearn.model_selection import cross_val_predict

    t, y, z, x = (rows[role].double().numpy() for role in "tyzx")
    trees, start = (
        LGBMRegressor(n_estimators=300, n_jobs=1, verbose=-1, **BOOSTING),
        time.perf_counter(),
    )
    residual = t[:, 0] - cross_val_predict(trees, np.hstack([z, x]), t[:, 0], cv=3)
    trees.fit(np.column_stack([t, residual, x]), y[:, 0])
    seconds = time.perf_counter() - start

    def response(dose):
        quantiles = np.quantile(residual, [0.1, 0.3, 0.5, 0.7, 0.9])
        inputs = (np.hstack([dose, np.full(dose.shape, q), test["x"]]) for q in quantiles)
        return np.mean([trees.predict(columns) for columns in inputs], 0)

    effect = response(test["t"].numpy()) - response(0 * test["t"].numpy())
    error = np.mean((effect - test["effect"][:, 0].numpy()) ** 2)
    return {"error": float(error), "fit seconds": seconds}


METHODS = {"Neural-SMM": neural_smm, "boosted control function": boosted_control_function}
CASES = {(method, design): 5 for design in DESIGNS for method in METHODS}


def measure(method, design, seed, quick):
    rows, test = planted_curve(*design.split(", "), 400 if quick else ROWS, seed)
    del rows["effect"]
    return METHODS[method](rows, test, seed, quick)


def main():
    run("real_curves", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
