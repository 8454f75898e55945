"""The debiased score where a model has missed much of x, and the size of its errors in t."""

import pytest
import torch
from helpers import cut_short, fit, may_warn, mlp, shops, steps

from benchmarks.estimators import covers
from benchmarks.experiments import targeted
from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, SMMLitModule, summarize
from smm_lightning.inference.level import Level


def summary_of(module, rows, **options):
    data = IVDataModule(*map(rows.get, "tyzx"))
    return summarize(fit(module, data, **options), data)


@cut_short
@may_warn("restriction is rejected")
def test_least_squares_on_undeclared_groups_is_corrected():
    module = SMMLitModule(mlp(3, 16, 1), objective="least_squares")
    found = summary_of(module, shops(6000, 10), max_steps=300).average_derivative()
    assert covers(found, 0.5)
    assert found.std_error < 0.04


@cut_short
@may_warn("restriction is rejected")
def test_steps_in_the_level_that_the_model_lacks_do_not_widen_the_interval(monkeypatch):
    rows, errors = steps(3000), []
    for _ in range(2):
        torch.manual_seed(0)
        module = SMMLitModule(mlp(5, 8, 8, 1), sparse_iv=False)
        found = summary_of(module, rows, max_steps=100).average_derivative()
        assert covers(found, rows["effect"].mean())
        errors.append(found.std_error)
        monkeypatch.setattr(Level, "of", lambda _, design, *rest: Level(design, 1))
    assert errors[0] < 0.85 * errors[1]


def test_a_contrast_is_wide_only_where_the_curve_may_bend():
    (z, u), ratios = torch.randn(2, 4000, 1), []
    for curve in (lambda t: t, lambda t: (2 * t).sin()):
        t = z + u
        rows = {"t": t, "y": curve(t) + u + 0.3 * torch.randn(4000, 1), "z": z}
        summary = summary_of(KernelSMMLitModule(mlp(1, 16, 16, 1), stages=3), rows)
        found = summary.effect(0, 1)
        assert covers(found, curve(torch.ones(1)))
        ratios.append((found.std_error / summary.average_derivative().std_error).item())
    assert ratios[0] < 4.5 < ratios[1]


@pytest.mark.slow
@may_warn("restriction is rejected")
def test_an_offer_that_follows_a_smooth_score_of_many_covariates_is_covered():
    summary = summary_of(KernelSMMLitModule(mlp(41, 64, 64, 1)), targeted(8000, 0, smooth=True))
    with pytest.warns(FitWarning, match="balanced on the covariates"):
        assert covers(summary.effect(0, 1), 1)
