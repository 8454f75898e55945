"""Networks and lines on data with wrong rows, and on sound data with heavy tails."""

import math

import torch
from torch import nn

from benchmarks import ordinary_designs, real_designs, stress_designs
from benchmarks import wrong_rows_designs as designs
from benchmarks.estimators import build, fit_and_score
from benchmarks.harness import run
from benchmarks.wrong_rows_designs import FAULTS, spoil
from smm_lightning import IVDataModule, StandardizedMLP, summarize
from smm_lightning.data.batch import as_batch
from smm_lightning.nuisance.gross_outliers import find_gross_outliers

ROWS, SHARE = 4000, 0.2
GROSS = ("y is 9999", "y in cents", "t in cents")
HEAVY = {
    "student": designs.student,
    "spending": designs.spending,
    "revenue": ordinary_designs.revenue,
}
REAL = real_designs.TABLES | real_designs.OTHER_TABLES
# The mean of cos t in `skewed`: that of cos(z + η/10), times that of cos u.
SLOPE = (math.sin(3) / 3) * math.exp(-0.005) * (complex(1, -1.4) ** -0.5 * math.e**-0.7j).real
CASES = {
    **{
        (method, fault): 5
        for method in ("Neural-SMM", "Neural-SMM, screened", "Kernel-SMM, screened")
        for fault in FAULTS
    },
    ("Kernel-SMM", "clean"): 5,
    **{("Neural-SMM, screened", f"scaled: {fault}"): 5 for fault in GROSS},
    **{(m, f"{name}: clean"): 5 for m in ("Kernel-SMM", "Kernel-SMM, screened") for name in HEAVY},
    **{("line, screened", fault): 200 for fault in FAULTS},
    **{("unfitted", f"{name}: clean"): 100 for name in HEAVY},
    **{
        ("unfitted", f"{name}: {treatment}"): 20
        for name in REAL
        for treatment in ("price", "uptake")
    },
}


def straight(n, seed):
    rows = designs.skewed(n, seed)
    return {**rows, "y": rows["y"] - rows["f_true"] + rows["t"], "f_true": rows["t"]}


def is_refused(rows):
    return bool(
        find_gross_outliers(as_batch({role: rows[role] for role in "tyzx" if role in rows}))
    )


def measure(method, column, seed, quick):
    name, _, fault = column.rpartition(": ")
    if name in REAL:
        return {"refused": is_refused(real_designs.planted(name, fault, 8000, seed)[0])}
    kind, line = method.split(",")[0], method.startswith("line")
    design = {**HEAVY, "scaled": stress_designs.scaled, "": straight if line else designs.skewed}
    rows, test = (design[name](n, 100_000 + 2 * seed + i) for i, n in enumerate((ROWS, 5000)))
    rows, wrong = spoil(rows, fault, 300_000 + seed)
    share = SHARE if method.endswith("screened") else None
    if method == "unfitted" or (share is None and is_refused(rows)):
        return {"refused": is_refused(rows)}
    data = IVDataModule(**rows, seed=seed)
    model = nn.Linear(1, 1) if line else StandardizedMLP()
    module = build("Kernel-SMM" if line else kind, model, contamination=share)
    figures = fit_and_score(module, data, test, quick)
    if not (share or name):
        table = summarize(module, data).compare()
        figures["fourth row"] = len(table) > 3
        figures["the fit's miss"] = table["estimate"]["this fit"] - SLOPE
        figures["the last row's miss"] = table["estimate"].iloc[-1] - SLOPE
        figures["the last row covers"] = bool(
            table["low"].iloc[-1] <= SLOPE <= table["high"].iloc[-1]
        )
    if share:
        summary, listed = summarize(module, data), torch.zeros_like(wrong)
        listed[summary.suspect_rows] = True
        figures["sound rows left out"] = listed[~wrong].double().mean().item()
        if wrong.any():
            figures["wrong rows left out"] = listed[wrong].double().mean().item()
        if not name:
            found = summary.average_derivative()
            figures["covers"] = bool(found.low <= (1 if line else SLOPE) <= found.high)
    return figures


def main():
    run("wrong_rows", __doc__, CASES, measure)


if __name__ == "__main__":
    main()
