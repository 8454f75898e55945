"""Fixed effects: a line beside pyfixest, and a network beside the same panel without effects.

This needs the `peers` extra. The scanner data are not shipped: to time them too, set ORANGE_JUICE
to a CSV file of bayesm's `orangeJuice`, with the columns that `orange_juice` names.
"""

import os
import time

import numpy as np
import pandas as pd
import torch
from torch import nn

from benchmarks.diagnostics import kinds_of, recorded
from benchmarks.estimators import build, covers, trainer
from benchmarks.harness import run
from benchmarks.timing import in_fresh_process
from smm_lightning import IVDataModule, KernelSMMLitModule, TabularMLP, summarize

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": ["income", "deal"]}
SETS = ["store", "week"]
# Rows, stores and weeks.
SIZES = {
    "100,000 rows, 5,000 stores": (100_000, 5_000, 200),
    "a million rows, 5,000 stores": (1_000_000, 5_000, 200),
    "a million rows, 50,000 stores": (1_000_000, 50_000, 200),
}
PLANTED = {
    "curve": lambda t, income: -2 * t + 0.8 * np.tanh(2 * t) + 0.3 * t**2,
    "elasticities": lambda t, income: (-2 + 0.5 * income + 0.5 * (income > 0.5)) * t,
}
SHAPES = {"100 rows a store": (10_000, 100, 100), "5 rows a store": (10_000, 2_000, 50)}
# Stores and weeks.
DRIFTING = {"2 weeks": (500, 2), "5 weeks": (200, 5), "40 weeks": (50, 40)}
# Rows and columns.
WIDEST = {
    "2,046 indicators": (4094, 2046),
    "2,046 covariates": (4094, 2046),
    "2,048 instruments": (8192, 2048),
    "1,024 indicators in a network": (4100, 1024),
}


def panel(function, rows, stores, weeks, seed, effects=1.0):
    """Stores and weeks move cost, price and sales together, and so does a hidden shock to price."""
    random = np.random.default_rng(seed)
    store, week = np.arange(rows) % stores, random.integers(weeks, size=rows)
    income = random.normal(size=stores)[store]
    level = effects * (random.normal(size=stores)[store] + 0.7 * random.normal(size=weeks)[week])
    cost, shock, own, noise = random.normal(size=(4, rows))
    deal = random.binomial(1, 0.3, rows)
    z = cost + 0.5 * level
    t = 0.7 * z + 0.2 * level + 0.2 * income - 0.3 * deal + 0.4 * shock + 0.3 * own
    y = function(t, income) + 0.5 * deal + 2 * level + 0.6 * shock + 0.3 * noise
    columns = {"t": t, "y": y, "z": z, "income": income, "deal": deal}
    return pd.DataFrame(columns | {"store": store, "week": week})


def orange_juice():
    frame = pd.read_csv(os.environ["ORANGE_JUICE"])
    frame["product"] = 100 * frame["store"] + frame["brand"]
    roles = {"treatment": "log_price", "outcome": "log_units", "instruments": "log_cost"}
    return frame, roles | {"covariates": ["deal", "advertised"]}, ["product", "week"]


def line(frame, roles, sets):
    data = IVDataModule.from_dataframe(
        frame, **roles, fixed_effects=sets, cluster="store", val_fraction=0
    )
    module = KernelSMMLitModule(nn.LazyLinear(1), kernel="linear")
    trainer().fit(module, data)
    return summarize(module, data).to_frame().iloc[0, :2]


def pyfixest(frame, roles, sets):
    from pyfixest import feols

    t, x = roles["treatment"], " + ".join(roles["covariates"])
    formula = f"{roles['outcome']} ~ {x} | {' + '.join(sets)} | {t} ~ {roles['instruments']}"
    return feols(formula, frame, vcov={"CRV1": "store"}).tidy().loc[t].iloc[:2]


def network(frame, roles, sets):
    data = IVDataModule.from_dataframe(frame, **roles, fixed_effects=sets, cluster="store")
    module = build("Neural-SMM", TabularMLP())
    trainer(check_val_every_n_epoch=1).fit(module, data)
    return summarize(module, data).to_frame().iloc[0, :2]


def network_without_effects(frame, roles, sets):
    return network(frame, roles, [])


TIMED = {
    "a line": line,
    "pyfixest": pyfixest,
    "a network": network,
    "a network without effects": network_without_effects,
}


def timed(design, method, seed, quick):
    """A small fit comes first, so that no import or compilation is timed."""
    small = panel(lambda t, income: -2 * t, 600, 30, 10, seed), ROLES, SETS
    if design == "orange juice":
        table = orange_juice()
    else:
        table = small if quick else (panel(lambda t, _: -2 * t, *SIZES[design], seed), ROLES, SETS)
    torch.manual_seed(seed)
    (pyfixest if method == "pyfixest" else line)(*small)
    start = time.perf_counter()
    estimate, error = TIMED[method](*table)
    return {"fit seconds": time.perf_counter() - start, "estimate": estimate, "std. err.": error}


def planted(design, method, seed, quick):
    name, shape = design.split(", ")
    function, has_effects = PLANTED[name], "without" not in method
    frame, new = (panel(function, *SHAPES[shape], own, has_effects) for own in (seed, seed + 10**6))
    data = IVDataModule.from_dataframe(frame, **ROLES, fixed_effects=SETS * has_effects, seed=seed)
    module = build(method.split(",")[0], TabularMLP())
    with recorded() as said:
        trainer(check_val_every_n_epoch=1, fast_dev_run=quick).fit(module, data)
        summary = summarize(module, data)
        average = summary.average_derivative()
    # Both kinds of panel are judged at the prices of that without effects.
    new["t"] = panel(function, *SHAPES[shape], seed + 10**6, 0)["t"]
    with torch.no_grad():
        effect = (module(new) - module(new.assign(t=0.0)))[:, 0].numpy()
    truth = function(new["t"], new["income"]) - function(0 * new["t"], new["income"])
    slopes = [function(frame["t"] + step, frame["income"]) / (2 * step) for step in (-1e-4, 1e-4)]
    return {
        "error": np.mean((effect - truth) ** 2),
        "covers": covers(average, torch.tensor(sum(slopes).mean())),
        "half its interval": (average.high - average.value).item(),
        **kinds_of(said + summary.warnings),
    }


def covered(design, method, seed, quick):
    """Rows of a store share a part of their cost and of their shock, which drifts over time."""
    random = np.random.default_rng(seed)
    stores, weeks = DRIFTING[design]
    frame = pd.MultiIndex.from_product([range(stores), range(weeks)], names=SETS).to_frame()
    cost, shock = random.normal(size=(2, stores, weeks)).cumsum(2).reshape(2, -1)
    level = random.normal(size=stores)[frame["store"]]
    frame["z"] = cost + level
    frame["t"] = frame["z"] + shock
    frame["y"] = -2 * frame["t"] + shock + level
    roles = ROLES | {"covariates": [], "fixed_effects": SETS, "val_fraction": 0}
    data = IVDataModule.from_dataframe(frame, **roles)
    module = KernelSMMLitModule(nn.LazyLinear(1), kernel="linear")
    trainer().fit(module, data)
    return {"covers": covers(summarize(module, data).average_derivative(), -2)}


def at_the_limit(design, seed, quick):
    """The widest inputs that are accepted. Each column moves z or t, and the slope is −1."""
    rows, width = (300, 20) if quick else WIDEST[design]
    columns = torch.randn(rows, width) / width**0.5
    if "indicators" in design:
        columns = nn.functional.one_hot(torch.arange(rows) % (width + 1))[:, 1:].float()
    level, (cost, shock) = columns @ torch.randn(width, 1), torch.randn(2, rows, 1)
    if "instruments" in design:
        given = {"t": 3 * level + shock, "y": -3 * level, "z": columns}
    else:
        given = {"t": level + cost + shock, "y": -cost, "z": level + cost, "x": columns}
    given["y"] = given["y"] + 0.3 * torch.randn(rows, 1)
    data = IVDataModule(**given, val_fraction=0)
    module = KernelSMMLitModule(nn.LazyLinear(1), kernel="linear")
    if "network" in design:
        module = build("Neural-SMM", TabularMLP())
    trainer().fit(module, data)
    estimate, error = summarize(module, data).to_frame().iloc[0, :2]
    return {"estimate": estimate, "std. err.": error}


CASES = {(size, method): 1 for size in SIZES for method in ("a line", "pyfixest")}
CASES |= {("orange juice", method): 3 for method in TIMED if "ORANGE_JUICE" in os.environ}
CASES |= {
    (f"{name}, {shape}", method): 20 if "Neural" in method else 5
    for name in PLANTED
    for shape in SHAPES
    for method in ("Neural-SMM", "Neural-SMM, without effects", "Kernel-SMM")
}
CASES |= {(design, "a line's interval"): 200 for design in DRIFTING}
CASES |= {(design, "at the limit"): 1 for design in WIDEST}


def measure(design, method, seed, quick):
    if design in WIDEST:
        return in_fresh_process(at_the_limit, design, seed, quick)
    if design in DRIFTING:
        return covered(design, method, seed, quick)
    if method in TIMED:
        return in_fresh_process(timed, design, method, seed, quick)
    return planted(design, method, seed, quick)


def main():
    run("panels", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
