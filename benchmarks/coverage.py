"""How often the default intervals cover and the tests reject, on designs that strain them."""

import math
from functools import partial

import numpy as np
import torch
from torch import nn

from benchmarks import coverage_designs as designs
from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import covers, trainer
from benchmarks.harness import run
from smm_lightning import (
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    TabularMLP,
    summarize,
)

DESIGNS = {
    "ordinary": designs.ordinary,
    "30 rows": designs.few_rows,
    "150 judges": designs.judges,
    "judges in courts": designs.judges_in_courts,
    "rare events": designs.rare_events,
    "pairs": designs.pairs,
    "offer in 1 of 50 clusters": partial(designs.offered_clusters, offered=1),
    "offer in 2 of 50 clusters": partial(designs.offered_clusters, offered=2),
    "offer in 4 of 8 clusters": partial(designs.offered_clusters, offered=4, clusters=8),
    "uneven clusters": designs.uneven_clusters,
    "undeclared stores": designs.undeclared_stores,
    "store effects": designs.store_effects,
    "time order": designs.time_order,
    "common shocks": designs.common_shocks,
    "1 weak instrument": partial(designs.weak, instruments=1, f=4),
    "2 weak instruments": partial(designs.weak, instruments=2, f=2),
    "20 weak instruments": partial(designs.weak, instruments=20, f=3),
    "weak and clustered": designs.weak_clustered,
    "two treatments": designs.two_treatments,
    "40 covariates": partial(designs.constant_effect, covariates=40),
    "rare levels": designs.rare_levels,
    "60 valid instruments": designs.many_instruments,
    "20 of 60 invalid": partial(designs.many_instruments, invalid=20),
    "heaped": designs.heaped,
    "weekly date": designs.weekly_date,
    "never treated": designs.never_treated,
}
# A line cannot follow the weekends, and a network on so few rows gets a bootstrap.
LEFT_OUT = [("weekly date", "two-stage"), ("weekly date", "line"), ("30 rows", "network")]
# The effect is constant, so the test of variation is tried.
CONSTANT = ["ordinary", "40 covariates", "rare levels"]
FITS = {
    "two-stage": (lambda: KernelSMMLitModule(nn.LazyLinear(1), kernel="linear"), 200),
    "line": (lambda: SMMLitModule(nn.LazyLinear(1)), 200),
    "network": (lambda: SMMLitModule(TabularMLP()), 20),
}
CASES = {
    (name, fit): seeds
    for name in DESIGNS
    for fit, (_, seeds) in FITS.items()
    if (name, fit) not in LEFT_OUT
}
CASES["sharp curve", "stiff network"] = 20


def measure_band(seed, quick):
    """A model of three hidden units cannot follow the curve, and its band should still hold it."""
    frame, roles, _ = designs.sharp_curve(np.random.default_rng(seed))
    data = IVDataModule.from_dataframe(frame, **roles, seed=seed)
    module, grid = SMMLitModule(StandardizedMLP(hidden=(3,))), torch.linspace(-6, 6, 49)
    trainer(fast_dev_run=quick).fit(module, data)
    band = summarize(module, data).band(grid)
    share = covers(band, torch.from_numpy(designs.wave(grid.numpy())))
    width = (band.high - band.low).median().item()
    return {"covers": float(share == 1), "points held": share, "width": width}


def measure(name, fit, seed, quick):
    if name == "sharp curve":
        return measure_band(seed, quick)
    frame, roles, truth = DESIGNS[name](np.random.default_rng(seed))
    data, module = IVDataModule.from_dataframe(frame, **roles, seed=seed), FITS[fit][0]()
    with recorded() as said:
        trainer(fast_dev_run=quick).fit(module, data)
        summary = summarize(module, data)
        table = summary.to_frame().iloc[: len(truth)]
        tests = {"restriction": summary.overid_pvalue}
        if name in CONSTANT:
            tests["variation"] = summary.best_linear_projection().pvalue
    figures = {f"{test} rejected": p < 0.05 for test, p in tests.items() if not math.isnan(p)}
    if truth := truth[: len(table)]:
        width = (table.high - table.low).iloc[0]
        share = ((table.low <= truth) & (truth <= table.high)).mean()
        figures = {"covers": share, "unbounded": math.isinf(width), **figures}
        if math.isfinite(width):
            figures |= {"width": width, "miss": abs(table.estimate.iloc[0] - truth[0])}
    return {key: float(value) for key, value in (figures | kinds_of(said)).items()}


def main():
    run("coverage", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
