"""A model with many indicators is right, or is refused before any work."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import confounded, each_module, fit, linear, mlp
from torch import nn
from torch.nn.functional import one_hot

from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.probing import is_parametric

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": "id"}


def with_ids(levels, n):
    random = np.random.default_rng(0)
    (v, u, e), group = random.normal(size=(3, n)), np.arange(n) % levels
    z = random.normal(size=levels)[group] + v
    columns = {"z": z, "t": z + u, "y": -z + (z - v) + 0.5 * e}
    return pd.DataFrame(columns | {"id": [f"c{own}" for own in group]})


@pytest.mark.parametrize("width", [1100, 200_000])
def test_size_makes_no_network_of_a_linear_model(width):
    t = torch.randn(8, width)
    assert is_parametric(Caller.of(linear(width)), t, None)
    assert not is_parametric(Caller.of(mlp(width, 2, 1)), t, None)


def test_more_indicators_than_a_network_takes_give_the_within_estimate(monkeypatch):
    monkeypatch.setattr("smm_lightning.data.units.MAX_COLUMNS", 16)
    frame = with_ids(60, 300)
    data = IVDataModule.from_dataframe(frame, **ROLES, val_fraction=0)
    summary = summarize(fit(KernelSMMLitModule(nn.LazyLinear(1), kernel="linear"), data), data)
    within = frame[["z", "t", "y"]] - frame.groupby("id").transform("mean")
    exact = within["z"] @ within["y"] / (within["z"] @ within["t"])
    assert summary.params[0] == pytest.approx(exact, abs=1e-5)
    ((low, high),) = summary.weak_iv_set()
    assert (low + high) / 2 == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(
    ("levels", "n", "message"), [(50_000, 150_000, "at most 2,048"), (2000, 600_000, "10 GB")]
)
def test_indicators_that_would_not_fit_in_memory_are_never_built(levels, n, message):
    with pytest.raises(ValueError, match=f"'id' has {levels:,} levels.*{message}.*fixed_effects="):
        IVDataModule.from_dataframe(with_ids(levels, n), **ROLES)


@each_module
def test_indicators_beyond_a_networks_regressions_are_refused_by_name(kind):
    data = IVDataModule.from_dataframe(with_ids(1100, 2200), **ROLES)
    with pytest.raises(
        ValueError, match=r"'id' has 1,099 indicators, and a network.*fixed_effects="
    ):
        fit(kind(mlp(1100, 4, 1)), data)


def test_indicators_that_would_take_a_line_many_minutes_are_refused_in_arrays_too():
    x = torch.cat([torch.randn(20_000, 2), one_hot(torch.arange(20_000) % 1100)], 1)
    data = IVDataModule(**confounded(20_000), x=x)
    with pytest.raises(ValueError, match=r"x\[2:1102\] has 1,100 indicators.*fixed_effects="):
        fit(KernelSMMLitModule(linear(1103)), data)


@pytest.mark.parametrize(("role", "kind"), [("x", "parameters"), ("z", "instruments")])
def test_a_line_with_too_many_columns_is_refused(role, kind):
    data = IVDataModule(**confounded(100) | {role: torch.randn(100, 2100)})
    with pytest.raises(ValueError, match=f"at most 2,048 {kind}"):
        fit(KernelSMMLitModule(nn.LazyLinear(1)), data)
