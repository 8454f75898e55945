"""`summarize`, against linearmodels and against known answers."""

import math

import numpy as np
import pytest
import torch
from helpers import (
    MODULES,
    confounded,
    cut_short,
    datamodule,
    fit,
    linear,
    loader,
    may_warn,
    mlp,
    slow,
)
from linearmodels.datasets import card, mroz
from linearmodels.iv import IV2SLS
from torch import nn

from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, SMMLitModule, summarize
from smm_lightning.datasets import network_iv
from smm_lightning.maths.variance import critical_value

REGIONS = [f"reg66{i}" for i in range(2, 10)]
CARD = ["nearc4"], ["exper", "expersq", "black", "smsa", "south", "smsa66", *REGIONS]
MROZ = ["fatheduc", "motheduc"], ["exper", "expersq"]


def wages(frame, instruments, covariates, **options):
    roles = {"treatment": "educ", "outcome": "lwage", "instruments": instruments}
    return IVDataModule.from_dataframe(
        frame, **roles, covariates=covariates, val_fraction=0, **options
    )


def reference(frame, instruments, covariates, **options):
    exogenous = frame[covariates].assign(constant=1.0)
    return IV2SLS(frame["lwage"], exogenous, frame["educ"], frame[instruments], **options)


def summary_of(data, model=None, errors="auto", **options):
    return summarize(
        fit(KernelSMMLitModule(model or linear(), **options), data), data, errors=errors
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_card_matches_linearmodels(clustered, weighted):
    frame = card.load().assign(group=lambda f: f["id"] // 50)
    data = wages(
        frame, *CARD, cluster="group" if clustered else None, weight="weight" if weighted else None
    )
    ours = summary_of(data, linear(15), "sandwich", kernel="linear")
    model = reference(frame, *CARD, weights=frame["weight"] if weighted else None)
    theirs = model.fit(cov_type="clustered", clusters=frame["group"]) if clustered else model.fit()
    assert ours.names == ["educ", *CARD[1], "constant"]
    np.testing.assert_allclose(ours.params, theirs.params[ours.names], rtol=1e-3)
    np.testing.assert_allclose(ours.std_errors, theirs.std_errors[ours.names], rtol=1e-3)
    np.testing.assert_allclose(ours.conf_int(0.9), theirs.conf_int(0.9).loc[ours.names], atol=1e-3)
    classical = model.fit(cov_type="unadjusted", debiased=True)
    for f, result in ((ours.first_stage_f, classical), (ours.robust_first_stage_f, theirs)):
        assert f == pytest.approx(result.first_stage.diagnostics["f.stat"].iloc[0], rel=0.01)
    assert math.isnan(ours.overid_pvalue)
    assert "exactly identified" in str(ours)


def test_mroz_agrees_with_sargans_test():
    frame = mroz.load().dropna()
    ours = summary_of(wages(frame, *MROZ), linear(3), "sandwich", kernel="linear")
    theirs = reference(frame, *MROZ).fit()
    assert ours.params[0] == pytest.approx(theirs.params["educ"], rel=1e-3)
    assert ours.std_errors[0] == pytest.approx(theirs.std_errors["educ"], rel=1e-3)
    assert ours.overid_pvalue == pytest.approx(theirs.sargan.pval, abs=0.01)
    assert not ours.warnings


@pytest.mark.parametrize("kind", MODULES)
def test_default_settings_find_cards_estimate(kind):
    module = fit(kind(linear(15)), wages(card.load(), *CARD), max_steps=400)
    assert module.model.weight[0, 0].item() == pytest.approx(0.1315, abs=0.01)


class Exponential(nn.Module):
    """A linear model in other coordinates: its slope is exp(θ)."""

    def __init__(self):
        super().__init__()
        self.log_slope, self.level = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def forward(self, t):
        return self.log_slope.exp() * t + self.level


def test_nonlinear_parameters_and_effects_follow_the_delta_method():
    data = datamodule(val_fraction=0)
    plain, bent = (summary_of(data, model, kernel="linear") for model in (linear(), Exponential()))
    slope, error = plain.params[0].item(), plain.std_errors[0].item()
    assert bent.std_errors[0].item() == pytest.approx(error / slope, rel=1e-3)
    for result in (plain, bent):
        effect, derivative = result.effect(1.0, 4.0), result.average_derivative()
        found = [effect.value, effect.std_error, derivative.value, derivative.std_error]
        assert [v.item() for v in found] == pytest.approx(
            [3 * slope, 3 * error, slope, error], rel=1e-3
        )


@pytest.mark.parametrize("objective", ["smm", "vmm", "mmr", "smd", "least_squares"])
@may_warn("instrument is weak")
def test_errors_match_the_estimators_own_sensitivity(objective):
    """A row's influence is the estimate's derivative in its weight."""
    rows = confounded(300, dtype=torch.float64)
    options = {"objective": objective, "standardize": False, "bandwidth": 1.0}
    cluster = (rows["z"] * (rows["y"] - 2 * rows["t"] - 1) > 0)[:, 0].long()
    results = [
        summary_of(
            IVDataModule(**rows, weight=w, cluster=cluster, val_fraction=0),
            linear().double(),
            "sandwich",
            **options,
        )
        for w in (None, 1 + 0.01 * cluster.double())
    ]
    # Two clusters have opposite influences.
    moved = (results[1].params[0] - results[0].params[0]).abs() / 0.01
    assert results[0].std_errors[0].item() == pytest.approx(2**0.5 * moved.item(), rel=0.15)


def test_what_the_model_lacks_in_x_stays_out_of_the_errors(monkeypatch):
    """The estimator takes x² out of the moment, so the noise that is left is the confounder's."""
    monkeypatch.setattr("smm_lightning.data.sample.SAMPLE_ROWS", 1000)
    rows, x = confounded(8000), torch.randn(8000, 1)
    data = IVDataModule(rows["t"] + x**2, rows["y"] + 5 * x**2, rows["z"], x, val_fraction=0)
    result = summary_of(data, linear(2))
    assert result.std_errors[0].item() == pytest.approx((1.04 / 8000) ** 0.5, rel=0.1)
    assert not result.warnings


def test_the_neural_module_reports_the_same_errors():
    data = datamodule(val_fraction=0, batch_size=400)
    ours = summarize(fit(SMMLitModule(linear(), linear()), data, max_steps=300), data)
    expected = summary_of(data, kernel="linear")
    torch.testing.assert_close(ours.params, expected.params, rtol=0, atol=0.01)
    torch.testing.assert_close(ours.std_errors, expected.std_errors, rtol=0.02, atol=0)


def invalid():
    rows, other = confounded(), confounded(seed=1)["z"]
    return {
        "t": rows["t"] + other,
        "y": rows["y"] + 3 * other,
        "z": torch.cat([rows["z"], other], 1),
    }


def two_treatments():
    rows = confounded()
    return {**rows, "t": torch.cat([rows["t"], confounded(seed=1)["t"]], 1)}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({**confounded(), "z": confounded(seed=1)["z"]}, "instrument is weak"),
        (invalid(), "restriction is rejected"),
        (two_treatments(), r"more treatments \(2\)"),
        ({**confounded(), "x": torch.ones(400, 1)}, "not identified"),
    ],
)
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@may_warn("instrument is weak", "not identified")
def test_faults_are_named_in_plain_words(kernel, rows, message):
    data, width = IVDataModule(**rows), rows["t"].shape[1] + ("x" in rows)
    module = fit(KernelSMMLitModule(linear(width), kernel=kernel), data)
    with pytest.warns(FitWarning, match=message):
        assert "Warning" in str(summarize(module, data))


@cut_short
def test_an_unconverged_fit_is_flagged():
    module = fit(SMMLitModule(linear(), linear(), warm_start=False), datamodule(), max_steps=20)
    with pytest.warns(FitWarning, match="not converged"):
        summarize(module, datamodule())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_errors_do_not_depend_on_the_grad_mode(mode):
    with torch.no_grad():
        module = fit(KernelSMMLitModule(linear()), datamodule())
    expected = summarize(module, datamodule()).std_errors[0].item()
    with mode():
        result = summarize(module, datamodule())
        estimates = result.effect(0.0, torch.ones(1)), result.average_derivative()
    found = [result.std_errors[0].item(), *(e.std_error.item() for e in estimates)]
    assert found == pytest.approx([expected] * 3)


def test_an_unfitted_module_is_refused():
    with pytest.raises(ValueError, match="not been fitted"):
        summarize(SMMLitModule(linear()), datamodule())


def test_a_plain_loader_can_be_summarised():
    rows = confounded()
    both = [summary_of(data) for data in (loader(rows), IVDataModule(**rows, val_fraction=0))]
    torch.testing.assert_close(both[0].std_errors, both[1].std_errors)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda model: KernelSMMLitModule(model, stages=1, max_iter=60), {}),
        slow(SMMLitModule, {"max_steps": 150}),
    ],
)
def test_a_network_gets_effects_but_no_parameter_errors(make, limit):
    data = IVDataModule(**network_iv(1000, function="linear"))
    module = fit(make(mlp(1, 8, 1)), data, **limit)
    result = summarize(module, data, bootstrap_draws=5, trainer_options=limit, progress=False)
    assert result.std_errors is None
    assert "std. err." not in str(result)
    assert result.first_stage_f > 100
    with pytest.raises(ValueError, match="no meaningful intervals"):
        result.conf_int()
    effect = result.effect(-1.0, 1.0, level=0.99)
    assert effect.value.item() == pytest.approx(
        module(torch.tensor([-1.0, 1.0])).diff(dim=0).item()
    )
    assert effect.low < 2 < effect.high
    assert 0.01 < effect.std_error < 0.3
    assert result.average_derivative().value.item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("level", "freedom", "value"), [(0.99, 4, 4.604), (0.95, math.inf, 1.96)])
def test_critical_values_match_the_tables(level, freedom, value):
    assert critical_value(level, freedom) == pytest.approx(value, abs=5e-4)


def test_a_sample_of_large_data_gives_the_errors_of_all_rows(monkeypatch):
    data = datamodule(4000, val_fraction=0)
    module = fit(KernelSMMLitModule(linear()), data)
    expected = summarize(module, data).std_errors
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", 1000)
    sampled = summarize(module, data)
    torch.testing.assert_close(sampled.std_errors, expected, rtol=0.1, atol=0)
    assert "sample of 1,000 rows" in str(sampled)
