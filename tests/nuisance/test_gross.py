"""The warning of gross outliers, which changes nothing."""

import warnings

import pandas as pd
import pytest
import torch
from helpers import confounded, each_module, fit, linear, may_warn, two_stage, vector

from benchmarks import ordinary_designs, wrong_rows_designs
from benchmarks.wrong_rows_designs import skewed, spoil
from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.data.batch import as_batch
from smm_lightning.nuisance.gross_outliers import find_gross_outliers


@each_module
@pytest.mark.parametrize(("column", "role"), [("sales", "outcome"), ("cost", "instrument")])
@may_warn("A few rows carry", "gross outliers")
def test_the_fit_names_the_column_its_values_and_the_way_out(kind, column, role):
    names = ("price", "sales", "cost")
    frame = pd.DataFrame({k: v[:, 0] for k, v in zip(names, confounded().values(), strict=True)})
    frame.loc[[7, 200, 311], column] = 9999
    data = IVDataModule.from_dataframe(
        frame, treatment="price", outcome="sales", instruments="cost"
    )
    said = f"the {role} '{column}' is 9999 in 3 of 400 rows"
    with pytest.raises(ValueError, match=f"{said}.*contamination="):
        fit(kind(linear()), data)
    with pytest.warns(FitWarning, match=said):
        module = fit(kind(linear(), contamination=0), data, max_steps=2)
    summary = summarize(module, data)
    assert "gross outliers" in summary.warnings[0]
    assert summary.suspect_rows.tolist() == [7, 200, 311]


@may_warn("gross outliers")
def test_the_estimate_keeps_the_outlying_rows():
    rows = confounded()
    rows["y"][5] = 9999
    module = fit(
        KernelSMMLitModule(linear(), kernel="linear", contamination=0),
        IVDataModule(**rows, val_fraction=0),
    )
    torch.testing.assert_close(vector(module.model).double(), two_stage(rows), rtol=1e-4, atol=0)


@pytest.mark.parametrize(("fault", "role"), [("y in cents", "y"), ("t in cents", "t")])
def test_other_units_are_found_in_their_own_column(fault, role):
    rows, wrong = spoil(skewed(4000, 0), fault, 0)
    (found,) = find_gross_outliers(as_batch(rows))
    assert found.role == role
    assert found.marks[wrong].double().mean() > 0.7
    assert found.marks[~wrong].sum() <= 2


def test_a_code_among_zeros_and_ones_is_found():
    rows = confounded()
    rows["y"] = (rows["y"] > 1).float().index_fill(0, torch.arange(4), -999)
    assert find_gross_outliers(as_batch(rows))[0].marks[:, 0].nonzero().flatten().tolist() == [
        0,
        1,
        2,
        3,
    ]


def _rare_offer(n, seed):
    rows, z = confounded(n, seed), (torch.rand(n, 1) < 0.02).float()
    return {"t": rows["t"] + 200 * z, "y": rows["y"] + 400 * z, "z": z}


def _with_outcome(outcome):
    return lambda n, seed: (rows := confounded(n, seed)) | {"y": outcome(rows["y"])}


SOUND = {
    "Student noise": wrong_rows_designs.student,
    "lognormal noise": wrong_rows_designs.spending,
    "revenue": ordinary_designs.revenue,
    "censored": ordinary_designs.censored,
    "a rare offer with a large effect": _rare_offer,
    "mostly zero": _with_outcome(lambda y: (y / 2).exp() * (torch.rand_like(y) < 0.05)),
    "rare counts": _with_outcome(lambda y: torch.poisson((y / 4 - 3).exp())),
}


@pytest.mark.parametrize("name", SOUND)
def test_real_tails_are_not_wild(name):
    assert (
        sum(bool(find_gross_outliers(as_batch(SOUND[name](2000, seed)))) for seed in range(10)) == 0
    )


def test_a_sound_fit_has_no_suspects():
    data = IVDataModule(**confounded())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*gross outliers")
        assert not len(summarize(fit(KernelSMMLitModule(linear()), data), data).suspect_rows)
