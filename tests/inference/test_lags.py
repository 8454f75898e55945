"""Rows in time order."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, linear, may_warn, mlp
from linearmodels.iv import IV2SLS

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
    ours = summarize(*fitted(rows, val_fraction=0), lags=lags)
    assert ours.std_errors.tolist() == pytest.approx(theirs.std_errors[["t", "one"]].tolist(), 1e-4)
    assert f"{lags} lags" in str(ours)


@pytest.mark.parametrize("network", [False, True])
@may_warn("Neighbouring rows")
def test_autocorrelation_is_pointed_out_and_auto_widens_the_interval(network):
    module, data = fitted(series(1500, 1), mlp(1, 16, 1) if network else None)
    plain, lagged = summarize(module, data), summarize(module, data, lags="auto")
    assert any('lags="auto"' in warning for warning in plain.warnings)
    assert not any("lags=" in warning for warning in lagged.warnings)
    assert lagged.average_derivative().std_error > 1.7 * plain.average_derivative().std_error


@pytest.mark.parametrize("key", [None, "t", "y", "z"])
def test_independent_rows_get_no_such_warning_however_they_are_sorted(key):
    rows = series(2000, 2, memory=0.0)
    order = rows[key][:, 0].argsort() if key else np.arange(2000)
    summary = summarize(*fitted({name: values[order] for name, values in rows.items()}))
    assert not any("lags=" in warning for warning in summary.warnings)


def test_bad_lags_are_refused():
    module, data = fitted(series(200, 0))
    for lags in (-1, 2.5, "many"):
        with pytest.raises(ValueError, match="lags"):
            summarize(module, data, lags=lags)
    with pytest.raises(ValueError, match="clusters"):
        summarize(module, IVDataModule(**series(200, 0), cluster=np.arange(200) // 4), lags=3)
