"""Planted effects on real tables, beside EconML's ForestDRIV. This needs the `peers` extra."""

import importlib
import time
from types import SimpleNamespace

import torch

from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import build, covers, effects, error, trainer, two_stage
from benchmarks.harness import run
from benchmarks.real_designs import OTHER_TABLES, TABLES, planted
from smm_lightning import IVDataModule, TabularMLP, summarize

ROWS = 8000
# EconML's defaults make the forest far less accurate. These were chosen on seed 500.
FOREST = {"n_estimators": 200, "min_samples_leaf": 100, "cov_clip": 0.1}
BOOSTING = {"learning_rate": 0.05, "num_leaves": 15, "min_child_samples": 40}


def neural_smm(rows, test, treatment, seed, quick):
    average, start = rows.pop("effect").mean(), time.perf_counter()
    module, data = build("Neural-SMM", TabularMLP()), IVDataModule(**rows, seed=seed)
    with recorded() as said:
        trainer(check_val_every_n_epoch=1, fast_dev_run=quick).fit(module, data)
        summary = summarize(module, data)
        found = summary.average_derivative() if treatment == "price" else summary.effect(0, 1)
        seconds, at_x = time.perf_counter() - start, summary.effect(0, 1, test["x"])
        contrast = summary.effect(0, 1)
    return {
        "error": error(module, test),
        "rows covered": covers(at_x, test["effect"][:, 0]),
        "average's miss": (found.value - average).item(),
        "miss in errors": ((found.value - average) / found.std_error).item(),
        "average covered": covers(found, average),
        "model's own miss": (effects(module, rows).mean() - average).item(),
        "contrast covered": covers(contrast, average),
        "contrast's width": (contrast.std_error / found.std_error).item(),
        **kinds_of(said + summary.warnings),
        "fit seconds": seconds,
    }


def fitted_forest(rows, treatment, seed):
    from econml.iv.dr import ForestDRIV
    from lightgbm import LGBMClassifier, LGBMRegressor

    options = {**BOOSTING, "n_jobs": 1, "verbose": -1, "random_state": seed}
    binary = treatment == "uptake"
    learner = LGBMClassifier if binary else LGBMRegressor
    forest = ForestDRIV(
        model_y_xw=LGBMRegressor(**options),
        model_t_xw=learner(**options),
        model_z_xw=learner(**options),
        model_tz_xw=LGBMRegressor(**options),
        flexible_model_effect=LGBMRegressor(**options),
        discrete_treatment=binary,
        discrete_instrument=binary,
        n_jobs=1,
        random_state=seed,
        **FOREST,
    )
    y, t, z = (rows[role][:, 0].double().numpy() for role in "ytz")
    return forest.fit(y, t, Z=z, X=rows["x"].double().numpy())


def forest_driv(rows, test, treatment, seed, quick):
    # Importing takes no part of the fit's time.
    importlib.import_module("econml.iv.dr")
    (x, new), start = (part["x"].double().numpy() for part in (rows, test)), time.perf_counter()
    forest = fitted_forest(rows, treatment, seed)
    average = forest.ate(x)
    seconds, effect = time.perf_counter() - start, torch.as_tensor(forest.effect(new))
    low, high = map(torch.as_tensor, forest.effect_interval(new))
    return {
        "error": (effect - test["effect"][:, 0]).square().mean().item(),
        "rows covered": covers(SimpleNamespace(low=low, high=high), test["effect"][:, 0]),
        "model's own miss": float(average) - rows["effect"].mean().item(),
        "fit seconds": seconds,
    }


def linear(rows, test, treatment, seed, quick):
    predict = two_stage(rows)
    return {
        "error": error(predict, test),
        "model's own miss": (effects(predict, rows) - rows["effect"]).mean().item(),
    }


METHODS = {"Neural-SMM": neural_smm, "ForestDRIV": forest_driv, "two-stage": linear}
CASES = {
    (method, f"{table}, {treatment}"): 10 if table in TABLES else 2
    for table in TABLES | OTHER_TABLES
    for treatment in ("price", "uptake")
    for method in METHODS
}


def measure(method, case, seed, quick):
    table, treatment = case.split(", ")
    rows, test = planted(table, treatment, 400 if quick else ROWS, seed)
    return METHODS[method](rows, test, treatment, seed, quick)


def main():
    run("real_tables", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
