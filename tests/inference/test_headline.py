"""A network's table leads with something that the data identify."""

import math
import pickle

import numpy as np
import pytest
import torch
from helpers import fit, may_warn
from linearmodels.datasets import mroz
from torch import nn

from benchmarks import coverage_designs as designs
from smm_lightning import (
    FitWarning,
    IVDataModule,
    SMMLitModule,
    StandardizedMLP,
    TabularMLP,
    summarize,
)


def summary_of(frame, roles, model=TabularMLP):
    data = IVDataModule.from_dataframe(frame, **roles)
    return summarize(fit(SMMLitModule(model()), data), data)


def drawn(design):
    return design(np.random.default_rng(0))[:2]


def test_rows_without_compliers_are_marked_and_left_out_of_the_average():
    frame, roles = drawn(designs.never_treated)
    summary = summary_of(frame, roles)
    assert (summary.identified == (frame.x > 0)).mean() > 0.95
    ((name, row),) = summary.to_frame().iterrows()
    assert name == "effect[t], where z moves t"
    assert row.low < 1 < row.high < row.low + 0.6
    assert "Summary.identified" in summary.notes[-1]
    scores = summary.scores().numpy()
    assert (np.isnan(scores) != summary.identified).all()
    assert np.nanmean(scores) == pytest.approx(row.estimate)
    assert summary.best_linear_projection().pvalue > 0.01
    with pytest.warns(FitWarning, match="does not move the treatment"):
        found = summary.effect(0, 1, [-1.0, 1.0])
    assert found.high.isinf().tolist() == [True, False]
    with pytest.warns(FitWarning, match="does not move the treatment"):
        assert summary.policy_value(1, against=0).high == math.inf


def test_a_heaped_treatment_gets_slopes_between_its_heaps():
    summary = summary_of(*drawn(designs.heaped))
    assert "slope[t]" in summary.to_frame().index[0]
    found = summary.average_derivative()
    assert 0.08 < found.low < 0.1 < found.high < 0.125
    assert summary.scores().mean().item() == pytest.approx(found.value.item())


@may_warn("little more than a slope", "worse than a straight line")
def test_on_mrozs_data_a_network_is_about_as_precise_as_two_stage_least_squares():
    roles = {"treatment": "educ", "outcome": "lwage", "instruments": ["fatheduc", "motheduc"]}
    summary = summary_of(mroz.load().dropna(), {**roles, "covariates": ["exper", "expersq"]})
    _, line, network = summary.compare().itertuples()
    assert summary.to_frame().index[0] == "IV-weighted slope[educ]"
    assert network.std_error < 1.2 * line.std_error
    assert network.estimate == pytest.approx(line.estimate, abs=line.std_error / 2)


def test_a_weekly_pattern_rejects_no_valid_instrument_and_the_lines_bias_is_pointed_out():
    summary = summary_of(*drawn(designs.weekly_date))
    row = summary.to_frame().iloc[0]
    assert row.low < -1 < row.high
    assert summary.overid_pvalue > 0.05
    assert "Two-stage least squares gives" in summary.notes[-1]


@may_warn("cannot follow", "restriction is rejected")
def test_a_stiff_models_band_holds_what_the_regression_has_seen():
    summary = summary_of(*drawn(designs.sharp_curve), lambda: StandardizedMLP(hidden=(3,)))
    grid = np.linspace(-6, 6, 49)
    for own in (summary, pickle.loads(pickle.dumps(summary))):
        band, truth = own.band(grid), torch.from_numpy(designs.wave(grid))
        assert ((band.low < truth) & (truth < band.high)).double().mean() > 0.95


@pytest.mark.parametrize("coded", [False, True])
def test_a_leave_one_out_rate_is_refused_beside_its_groups_effects_alone(coded):
    frame, roles = drawn(designs.judges)
    frame = frame.assign(judge=frame.z, t=1.0 * (frame.t > 0), age=np.arange(6000) % 47)
    by_judge = frame.t.groupby(frame.judge)
    frame["z"] = (by_judge.transform("sum") - frame.t) / (by_judge.transform("size") - 1)

    def fit_with(covariates, **changes):
        categorical = [name for name in covariates if name == "judge" and not coded]
        given = {**roles, "covariates": covariates, "categorical": categorical, **changes}
        fit(
            SMMLitModule(nn.LazyLinear(1)),
            IVDataModule.from_dataframe(frame, **given, cluster="judge"),
        )

    with pytest.raises(ValueError, match="gives the treatment exactly"):
        fit_with(["age", "judge"])
    fit_with(["age"])
    frame["copy"] = frame.t
    with pytest.warns(FitWarning, match="predict the treatment exactly"):
        fit_with(["age", "judge"], instruments="copy")
