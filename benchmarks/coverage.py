"""How often the default intervals cover and the tests reject, on designs that strain them."""

import math
from functools import partial

import numpy as np
from torch import nn

from benchmarks import coverage_designs as designs
from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import trainer
from benchmarks.harness import run
from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, TabularMLP, summarize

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


def measure(name, fit, seed, quick):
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
        covers = ((table.low <= truth) & (truth <= table.high)).mean()
        figures = {"covers": covers, "unbounded": math.isinf(width), **figures}
        if math.isfinite(width):
            figures |= {"width": width, "miss": abs(table.estimate.iloc[0] - truth[0])}
    return {key: float(value) for key, value in (figures | kinds_of(said)).items()}


def main():
    run("coverage", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
