"""Effects that the instrument cannot show: no compliers, and weights that are not balanced."""

import warnings

import pytest
import torch
from helpers import cut_short, fit, may_warn, slow

from benchmarks.experiments import grf_iv, no_compliers, targeted
from benchmarks.ordinary_designs import villages
from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, StandardizedMLP, summarize


def summary_of(rows):
    data = IVDataModule(**{name: rows[name] for name in "tyzx"}, cluster=rows.get("cluster"))
    return summarize(fit(KernelSMMLitModule(StandardizedMLP(), stages=1), data), data)


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", FitWarning)
        call(*arguments, **options)
    return " ".join(str(w.message) for w in raised if w.category is FitWarning)


@pytest.mark.parametrize(
    "cluster", [slow(None), torch.arange(4000) // 10], ids=["alone", "clustered"]
)
def test_rows_without_compliers_have_no_identified_effect(cluster):
    rows = {**no_compliers(4000, 0), "cluster": cluster}
    summary, below = summary_of(rows), rows["x"][:, 0] < 0
    assert (summary.identified != below.numpy()).mean() > 0.95
    assert not said(summary.effect, 0, 1)
    with pytest.warns(FitWarning, match="does not move the treatment"):
        assert summary.effect(0, 1, mask=below).std_error.isinf()
    assert "no compliers" in " ".join(str(summary).split())
    assert not said(summary.effect, 0, 1, mask=~below)
    assert not said(summary.effect, 0, 1, torch.ones(1))


@may_warn("has not converged")
def test_a_randomised_offer_that_moves_everyone_gets_no_warning():
    rows = grf_iv(2000, 0)
    summary = summary_of(rows)
    assert not said(summary.effect, 0, 1) + said(summary.effect, 0, 1, rows["x"])


def test_clusters_that_share_z_and_x_are_not_taken_for_rows_without_compliers():
    rows = villages(2000, 0)
    summary = summary_of(rows)
    assert not said(summary.average_derivative) + said(summary.effect, 0, 1, rows["x"])


@cut_short
def test_an_offer_that_is_targeted_on_many_covariates_gets_one():
    assert "balanced on the covariates" in said(summary_of(targeted(4000, 0, smooth=True)).to_frame)
