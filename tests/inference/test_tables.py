"""Tables as people have them, against linearmodels."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, may_warn
from linearmodels.iv import IV2SLS
from torch import nn

from smm_lightning import (
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    summarize,
)

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z"}


def table(n=500, seed=0):
    z, x, u, e = np.random.default_rng(seed).normal(size=(4, n))
    t = z + x / 2 + u
    return pd.DataFrame({"z": z, "x": x, "t": t, "y": 2 * t + x + u + e / 2})


def ours(
    frame,
    covariates=("x",),
    kind=KernelSMMLitModule,
    settings=None,
    bias=True,
    errors="sandwich",
    **options,
):
    data = IVDataModule.from_dataframe(
        frame, **{**ROLES, **options}, covariates=covariates, val_fraction=0
    )
    torch.manual_seed(0)
    model = nn.Linear(1 + len(data.columns.get("x", [])), 1, bias=bias)
    module = kind(model, **({"kernel": "linear"} if settings is None else settings))
    return summarize(fit(module, data, max_steps=200), data, errors=errors)


def theirs(frame, covariates=("x",), **options):
    exogenous = (
        pd.get_dummies(frame[list(covariates)], drop_first=True).astype(float).assign(one=1.0)
    )
    found = IV2SLS(frame["y"], exogenous, frame["t"], frame["z"]).fit(**options)
    return found.params["t"], found.std_errors["t"]


def slope(summary):
    return summary.params[0].item(), summary.std_errors[0].item()


FITS = {
    "linear kernel": {},
    "RBF kernel": {"settings": {}},
    "neural": {"kind": SMMLitModule, "settings": {}},
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FITS)
@may_warn("cannot hold")
def test_no_shift_or_rescaling_changes_the_estimate(name, seed):
    frame, random = table(seed=seed), np.random.default_rng(seed)
    scale, shift = 10 ** random.uniform(-6, 6, 3), 10 ** random.uniform(2, 8, 3)
    moved = frame.assign(**{c: scale[i] * (frame[c] + shift[i]) for i, c in enumerate("tzx")})
    plain, found = ours(frame, **FITS[name]), ours(moved, **FITS[name])
    assert np.array(slope(found)) * scale[0] == pytest.approx(slope(plain), rel=1e-4)
    assert [w for w in found.warnings if "cannot hold" not in w] == plain.warnings


@pytest.mark.parametrize("first", [1990, 2015])
@pytest.mark.parametrize("name", FITS)
@may_warn("cannot hold")
def test_a_year_and_its_square(name, first):
    frame = table(1000).assign(year=np.random.default_rng(1).integers(first, 2021, 1000))
    centred = frame["year"] - frame["year"].mean()
    bend = centred**2 / (centred**2).std()
    frame = frame.assign(
        square=frame["year"] ** 2, z=frame.z + bend, t=frame.t + bend, y=frame.y + 5 * bend
    )
    found = ours(frame, ["x", "year", "square"], **FITS[name])
    expected = theirs(frame.assign(year=centred, square=centred**2), ["x", "year", "square"])
    assert slope(found) == pytest.approx(expected, rel=1e-5 if name == "linear kernel" else 0.05)
    assert any("cannot hold" in w and "'year'" in w for w in found.warnings) == (first == 2015)


def test_a_row_of_totals_is_refused():
    frame = (table(40) + 5).round(2)
    with pytest.raises(ValueError, match=r"Row 40 .* sums of the other rows"):
        ours(pd.concat([frame, frame.sum().round(1).to_frame().T]))


@pytest.mark.parametrize("fault", [{"y": 3000}, {"t": 100, "z": 100, "y": -900}])
@may_warn("A few rows carry", "gross outliers")
def test_a_row_that_carries_the_estimate_is_named(fault):
    frame = table()
    frame.loc[3, "x"], frame.loc[77, list(fault)] = np.nan, list(fault.values())
    with pytest.warns(UserWarning, match="Dropped 1 of 500 rows"):
        found = ours(frame, settings={"kernel": "linear", "contamination": 0}, drop_missing=True)
    assert any("row 77 of your data" in warning for warning in found.warnings)


@pytest.mark.parametrize("cluster", [["firm"], ["firm", "year"]])
def test_clusters_match_linearmodels(cluster):
    frame = table().assign(firm=np.arange(500) % 47, year=np.arange(500) // 13)
    expected = theirs(frame, cov_type="clustered", clusters=frame[cluster])
    assert slope(ours(frame, cluster=cluster)) == pytest.approx(expected, rel=1e-5)


def test_a_declared_categorical_is_no_identifier():
    frame = table(96).assign(state=np.arange(96) // 2)[1:]
    expected = theirs(frame.astype({"state": "category"}), ["x", "state"])
    assert slope(ours(frame, ["x", "state"], categorical="state")) == pytest.approx(
        expected, rel=1e-5
    )


def test_levels_are_chosen_after_missing_rows_are_dropped():
    frame = table().assign(wave=list("abcde") * 100)
    frame.loc[frame["wave"] == "a", "x"] = np.nan
    found = ours(frame, ["x", "wave"], drop_missing=True)
    assert found.names == ["t", "x", "wave=c", "wave=d", "wave=e", "constant"]
    assert slope(found) == pytest.approx(theirs(frame.dropna(), ["x", "wave"]), rel=1e-5)


@may_warn("not identified", "predict the treatment")
def test_collinear_columns_and_a_copied_treatment_are_called_out():
    frame = table().assign(double=lambda f: 2 * f["x"])
    found = ours(frame, ["x", "double"])
    assert "infinite errors: x, double." in found.warnings[0]
    assert slope(found) == pytest.approx(theirs(frame), rel=1e-5)
    assert "a copy of it" in ours(frame.assign(z=frame["t"])).warnings[0]


def test_columns_may_be_named_by_numbers():
    frame = table().set_axis(range(4), axis=1)
    assert re.search(r"\n2 +[12]\.\d+", str(ours(frame, 1, treatment=2, outcome=3, instruments=0)))


def test_a_model_without_an_intercept_has_no_constant_instrument():
    frame = table() + np.array([3, 0, 5, 14])
    expected = IV2SLS(frame["y"], None, frame["t"], frame["z"]).fit()
    assert slope(ours(frame, (), bias=False)) == pytest.approx(
        (expected.params["t"], expected.std_errors["t"])
    )


@pytest.mark.parametrize("name", FITS)
def test_counts_stand_for_their_rows(name):
    frame = (table(5000) > 0).astype(int)
    cells = frame.groupby(list("zxty")).size().rename("n").reset_index()
    found = ours(cells, weight="n", frequency_weights=True, **FITS[name])
    full = ours(frame, **FITS[name])
    assert slope(found) == pytest.approx(slope(full), rel=1e-5 if name == "linear kernel" else 0.02)
    assert found.first_stage_f == pytest.approx(full.first_stage_f)
    assert not found.warnings


def test_labels_in_other_unicode_forms_are_one_and_near_twins_warn():
    frame = table(40).assign(city=["Médio", "Me\u0301dio", "Sud", "SUD"] * 10)
    with pytest.warns(FitWarning, match="'SUD' and 'Sud'"):
        data = IVDataModule.from_dataframe(frame, **ROLES, covariates="city")
    assert data.columns["x"] == ["city=SUD", "city=Sud"]


def firms(size):
    frame, random = table(8000), np.random.default_rng(1)
    shared = random.normal(size=(2, 8000 // size)).repeat(size, 1)
    z = frame["z"] + shared[0]
    return frame.assign(
        z=z,
        t=frame["t"] + shared[0],
        y=frame["y"] + 2 * shared[0] + shared[1],
        firm=np.arange(8000) // size,
    )


@pytest.mark.parametrize(("size", "tolerance"), [(4, 0.1), (200, 0.03)])
def test_clustered_errors_from_a_sample_are_those_of_all_rows(size, tolerance, monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", 1500)
    frame = firms(size)
    found = ours(frame, cluster="firm")
    assert len(found._analysis.rows) == 1500
    expected = theirs(frame, cov_type="clustered", clusters=frame["firm"])
    assert slope(found) == pytest.approx(expected, rel=tolerance)
    found = ours(frame, cluster="firm", errors="auto")
    monkeypatch.undo()
    assert slope(found) == pytest.approx(slope(ours(frame, cluster="firm", errors="auto")), rel=0.1)


@pytest.mark.parametrize("size", [4, 200])
@may_warn("restriction is rejected")
def test_so_are_those_of_a_network(size, monkeypatch):
    data = IVDataModule.from_dataframe(firms(size), **ROLES, covariates="x", cluster="firm")
    module = fit(SMMLitModule(StandardizedMLP()), data, max_steps=150)
    whole = summarize(module, data).average_derivative()
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", 1500)
    found = summarize(module, data).average_derivative()
    assert found.std_error.item() == pytest.approx(whole.std_error.item(), rel=0.2)
