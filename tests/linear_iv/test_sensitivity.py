"""Sensitivity to an invalid instrument."""

import math

import pytest
import torch
from helpers import confounded, fit, linear, may_warn, mlp
from linearmodels.datasets import card

from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.plots import plot_sensitivity

CONTROLS = ["exper", "expersq", "black", "smsa", "south", "smsa66"]
CONTROLS += [f"reg66{region}" for region in range(2, 10)]


def summary_of(data, model, kernel="linear"):
    return summarize(fit(KernelSMMLitModule(model, kernel=kernel), data), data, errors="sandwich")


@pytest.mark.parametrize("val_fraction", [0, 0.2])
def test_card_gives_the_values_that_cinelli_and_hazlett_publish(val_fraction):
    roles = {"treatment": "educ", "outcome": "lwage", "instruments": "nearc4"}
    data = IVDataModule.from_dataframe(
        card.load(), **roles, covariates=CONTROLS, val_fraction=val_fraction
    )
    found = (summary := summary_of(data, linear(15))).sensitivity()
    assert found.estimate == pytest.approx(0.1315, abs=1e-4)
    assert found.robustness_value == pytest.approx(0.00667, abs=1e-5)
    assert found.interval(0, 0) == [pytest.approx((0.025, 0.285), abs=5e-4)]
    assert found.interval(0.00221, 0.075) == [pytest.approx((-0.0212, 0.402), abs=5e-4)]
    assert found.strength_of("black") == pytest.approx((0.00221, 0.075), rel=0.01)
    ax = plot_sensitivity(summary, columns=["black"])
    assert {"black", "robustness value"} <= {text.get_text() for text in ax.texts}


def test_the_interval_holds_the_truth_under_a_hidden_variable_of_the_stated_strength():
    hidden, offer, u, e = torch.randn(4, 20_000, 1)
    z = offer + 0.3 * hidden
    data = IVDataModule(z + u, z + u + u + e + hidden, z, val_fraction=0)
    found = summary_of(data, linear()).sensitivity()
    rest = 1 / 1.09
    ((low, _),), ((bound, _),) = (
        found.interval(0, 0),
        found.interval(0.09 / 1.09, rest / (2 + rest)),
    )
    assert 0.93 < bound < 1 < 1.2 < low
    value = found.robustness_value
    assert found.interval(value, value)[0][0] == pytest.approx(0, abs=1e-6)
    assert found.interval(0.9, 0.9) == [(-math.inf, math.inf)]
    with pytest.raises(ValueError, match="shares of a variance"):
        found.interval(5, 5)


@may_warn("The instrument takes")
def test_clusters_widen_it():
    rows = {name: v.repeat_interleave(9, 0) for name, v in confounded(200).items()}
    found = [
        summary_of(IVDataModule(**rows, **extra), linear()).sensitivity().interval(0, 0)[0]
        for extra in ({}, {"cluster": torch.arange(1800) // 9})
    ]
    assert found[1][1] - found[1][0] > 2.5 * (found[0][1] - found[0][0])


def test_a_network_starts_from_its_own_estimate_and_interval():
    rows = {**confounded(1000), "x": torch.randn(1000, 2)}
    summary = summary_of(IVDataModule(**rows), mlp(3, 16, 1), "rbf")
    found, own = summary.sensitivity(), summary.average_derivative()
    assert found.estimate == pytest.approx(own.value.item())
    assert found.interval(0, 0) == [pytest.approx((own.low.item(), own.high.item()), abs=0.02)]
    assert found.interval(0.05, 0.05)[0][0] < own.low - 0.03
    assert "Robustness value" in str(found)
