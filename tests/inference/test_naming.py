"""Each row of a summary is named after its outcome and its column."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import cut_short, fit
from torch import nn

from smm_lightning import IVDataModule, KernelSMMLitModule, StandardizedMLP, summarize

ELASTICITIES = np.array([[-2.0, 0.5], [1.0, -3.0]])
PRICES, SALES = ["price a", "price b"], ["sales a", "sales b"]


def system(n=600):
    random = np.random.default_rng(0)
    cost, shock, noise = random.normal(size=(3, n, 2))
    prices = cost + 0.3 * shock
    values = np.hstack([prices, prices @ ELASTICITIES.T + 0.3 * shock + 0.2 * noise, cost])
    frame = pd.DataFrame(values, columns=[*PRICES, *SALES, "cost a", "cost b"])
    return frame.assign(week=np.arange(n) % 12, region=random.choice(["n", "s", "w"], n))


def named(**options):
    return IVDataModule.from_dataframe(
        system(), treatment=PRICES, outcome=SALES, instruments=["cost a", "cost b"], **options
    )


def assert_has_elasticities(summary, label, prices=PRICES, sales=SALES):
    estimates = summary.to_frame()["estimate"]
    for outcome, price in itertools.product(range(2), repeat=2):
        found = estimates[f"{sales[outcome]}: {label.format(prices[price])}"]
        assert found == pytest.approx(ELASTICITIES[outcome, price], abs=0.1)


def test_a_linear_system_leads_with_its_prices_and_folds_its_weeks():
    data = named(covariates=["week", "region"], categorical="week")
    summary = summarize(fit(KernelSMMLitModule(nn.LazyLinear(2), kernel="linear"), data), data)
    assert_has_elasticities(summary, "{}")
    assert len(summary.to_frame()) == len(summary.params) == 2 * (2 + 11 + 2 + 1)
    lines = str(summary).splitlines()[3:]
    for line, (sales, price) in zip(lines, itertools.product(SALES, PRICES), strict=False):
        assert line.startswith(f"{sales}: {price}")
    for text in (str(summary), summary._repr_html_()):
        assert "week: 11 indicators" in text
        assert "week=" not in text
        assert "sales b: region=w" in text


def test_arrays_name_the_places_of_outcome_and_treatment():
    frame = system()
    data = IVDataModule(*(frame[own].to_numpy() for own in (PRICES, SALES, ["cost a", "cost b"])))
    summary = summarize(fit(KernelSMMLitModule(nn.Linear(2, 2), kernel="linear"), data), data)
    assert_has_elasticities(summary, "t[{}]", [0, 1], ["y[0]", "y[1]"])


@cut_short
def test_a_networks_effects_keep_both_names():
    data = named()
    summary = summarize(
        fit(KernelSMMLitModule(StandardizedMLP(2, 2, hidden=(16, 16))), data, max_steps=1), data
    )
    assert_has_elasticities(summary, "average derivative[{}]")
    assert "this fit: sales b: average derivative[price a]" in summary.compare().index
