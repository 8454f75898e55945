"""Neural-SMM with each addition switched off in turn. The real tables need the `peers` extra."""

import math
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

from benchmarks import experiments, images, stress_designs
from benchmarks.designs import Hinge
from benchmarks.estimators import fit_and_score, split
from benchmarks.harness import run
from benchmarks.real_designs import planted
from smm_lightning import IVDataModule, SMMLitModule, StandardizedMLP, TabularMLP
from smm_lightning.datasets import demand, demand_grid, heteroskedastic_iv, network_iv
from smm_lightning.objectives.orthogonal import Orthogonalisation

PAPER = {
    "standardize": False,
    "control_function": False,
    "laplacian": "exact",
    "warm_start": False,
    "keep_best": False,
    "weight_decay": 0.0,
    "covariates_as_instruments": True,
    "adversary_first": True,
    "average": False,
    "adapt_lr": False,
    "lr": 5e-4,
    "adversary_lr": 5e-4,
}
OPTIONS = {
    "default": {},
    "no sparse IV": {"sparse_iv": False},
    "no control function": {"control_function": False},
    "no own gradient": {"own_gradient": False},
    "no warm start": {"warm_start": False},
    "no averaging": {"average": False},
    "no transport": {"gamma_t": math.inf},
    "the paper's recipe": PAPER,
}
# These have no public switch.
PATCHES = {
    "no orthogonalisation": partial(patch.object, Orthogonalisation, "loss", lambda *_: None),
    "no trees": partial(patch, "smm_lightning.nuisance.trees.LEAF_ROWS", 10**9),
}
SIMULATED = {
    "scaled": stress_designs.scaled,
    "wide": stress_designs.wide,
    "households": partial(experiments.households, dose=True),
}
NETWORKS = ("NetworkIV", *SIMULATED, "Demand", "hotels, price", "doctors, uptake")
ROWS = [*OPTIONS, *PATCHES]
# A parametric model and a pictured treatment have a warm start, and no treatment model.
OTHER_ROWS = ("default", "no warm start", "no averaging", "no transport", "the paper's recipe")
CASES = {
    **{(row, name): 2 for name in NETWORKS for row in ROWS if row != "no warm start"},
    **{(row, "HeteroskedasticIV"): 10 for row in OTHER_ROWS},
    **{(row, "pictures"): 2 for row in OTHER_ROWS},
}


def problem(name, seed):
    """Return a model, its data and the rows to score it on."""
    if name == "NetworkIV":
        return StandardizedMLP(), *split(network_iv, seed, function="sin")
    if name == "HeteroskedasticIV":
        return Hinge(), *split(heteroskedastic_iv, seed)
    if name == "pictures":
        return images.network(pictures=True), *images.pictures("t", seed)
    if name == "Demand":
        return StandardizedMLP(), split(demand, seed, 5000)[0], demand_grid()
    if name in SIMULATED:
        model = StandardizedMLP()
        rows, test = (SIMULATED[name](4000, 100_000 + 2 * seed + part) for part in range(2))
    else:
        model, (rows, test) = TabularMLP(), planted(*name.split(", "), 8000, seed)
    rows.pop("effect", None)
    return model, IVDataModule(**rows, seed=seed), test


def measure(row, name, seed, quick):
    model, data, test = problem(name, seed)
    module = SMMLitModule(model, **OPTIONS.get(row, {}))
    # The paper's recipe has no rule for stopping.
    limit = {"max_steps": 5000} if row == "the paper's recipe" else {}
    with PATCHES.get(row, nullcontext)():
        return fit_and_score(module, data, test, quick, **limit)


def main():
    run("ablation", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
