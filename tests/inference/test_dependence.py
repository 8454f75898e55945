"""Rows in time order, and other dependence that was not declared."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, linear, may_warn, mlp
from linearmodels.iv import IV2SLS

from benchmarks.coverage_designs import common_shocks, undeclared_stores
from benchmarks.ordinary_designs import series
from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.maths.variance import bartlett_covariance


def fitted(rows, model=None, **options):
    data = IVDataModule(**rows, **options)
    module = KernelSMMLitModule(model or linear(), kernel="rbf" if model else "linear")
    return fit(module, data), data


def test_the_covariance_is_the_dense_one_for_shuffled_rows_with_gaps():
    scores, time = torch.randn(40, 3).double(), torch.randperm(100)[:40].double() / 7
    dense = scores.T @ (1 - (time[:, None] - time).abs()).clamp_min(0) @ scores
    torch.testing.assert_close(bartlett_covariance(scores, time), dense)


@pytest.mark.parametrize("lags", [0, 1, 12])
def test_errors_are_those_of_linearmodels(lags):
    rows = series(500, 0)
    frame = pd.DataFrame({k: v[:, 0].double() for k, v in rows.items()}).assign(one=1.0)
    theirs = IV2SLS(frame.y, frame.one, frame.t, frame.z).fit(
        cov_type="kernel", kernel="bartlett", bandwidth=lags
    )
    ours = summarize(*fitted(rows, val_fraction=0), errors="sandwich", lags=lags)
    assert ours.std_errors.tolist() == pytest.approx(theirs.std_errors[["t", "one"]].tolist(), 1e-4)
    assert (f"{lags} lags" in str(ours)) == bool(lags)


def test_with_periods_as_clusters_they_are_driscoll_and_kraays():
    frame, roles, _ = common_shocks(np.random.default_rng(0))
    shuffled = frame.sample(frac=1, random_state=0)
    data = IVDataModule.from_dataframe(shuffled, **roles, val_fraction=0)
    module = fit(KernelSMMLitModule(linear(), kernel="linear"), data)
    z, t, y = (frame[name] - frame[name].mean() for name in "zty")
    sums = (z * (y - z @ y / (z @ t) * t) / (z @ t)).groupby(frame.period).sum().to_numpy()
    kernel = (1 - abs(np.arange(80) - np.arange(80)[:, None]) / 6).clip(0)
    found = summarize(module, data, errors="sandwich", lags=5).std_errors[0].item()
    assert found == pytest.approx((sums @ kernel @ sums) ** 0.5, rel=1e-4)
    by_default, without = (summarize(module, data, lags=lags) for lags in (None, 0))
    assert "lags" in str(by_default)
    assert by_default.conf_int()[0].diff() > 1.2 * without.conf_int()[0].diff()


@pytest.mark.parametrize("network", [False, True])
def test_autocorrelation_widens_the_interval_with_no_option_set(network):
    module, data = fitted(series(1500, 1), mlp(1, 16, 1) if network else None)
    plain, lagged = summarize(module, data, lags=0), summarize(module, data)
    assert lagged.average_derivative().std_error > 1.7 * plain.average_derivative().std_error


def test_so_it_does_where_a_summary_holds_only_a_sample(monkeypatch):
    module, data = fitted(series(20_000, 1))
    expected = summarize(module, data).std_errors
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", 4000)
    torch.testing.assert_close(summarize(module, data).std_errors, expected, rtol=0.2, atol=0)


@may_warn("same value have residuals")
def test_rows_with_one_z_that_move_together_count_as_clusters():
    frame, roles, _ = undeclared_stores(np.random.default_rng(0))
    errors = []
    for cluster in (None, "z"):
        data = IVDataModule.from_dataframe(frame, **roles, cluster=cluster, val_fraction=0)
        module = fit(KernelSMMLitModule(linear(), kernel="linear"), data)
        errors.append(summarize(module, data).std_errors)
    torch.testing.assert_close(*errors)


@pytest.mark.parametrize("key", [None, "t", "y", "z"])
def test_independent_rows_get_no_lags_however_they_are_sorted(key):
    rows = series(2000, 2, memory=0.0)
    order = rows[key][:, 0].argsort() if key else np.arange(2000)
    summary = summarize(*fitted({name: values[order] for name, values in rows.items()}))
    assert "lags" not in str(summary)


def test_bad_lags_are_refused():
    module, data = fitted(series(200, 0))
    for lags in (-1, 2.5, "many"):
        with pytest.raises(ValueError, match="lags"):
            summarize(module, data, lags=lags)
    two_way = np.stack(np.divmod(np.arange(200), 20), 1)
    with pytest.raises(ValueError, match="two clusterings"):
        summarize(module, IVDataModule(**series(200, 0), cluster=two_way), lags=3)
    with pytest.raises(ValueError, match="errors must be"):
        summarize(module, data, errors="robust")
