"""Fits, checkpoints and summaries on data with wrong rows."""

from unittest.mock import patch

import pytest
import torch
from helpers import (
    assert_same_weights,
    confounded,
    cut_short,
    each_module,
    each_module_slowly,
    fit,
    linear,
    loader,
    may_warn,
    mlp,
    trainer,
    two_stage,
    vector,
)

from benchmarks.estimators import error
from benchmarks.wrong_rows_designs import skewed, spoil
from smm_lightning import (
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    summarize,
    tune,
)

WRONG = torch.arange(5, 600, 20)


def spoiled(n=600):
    rows = confounded(n)
    rows["y"][WRONG[::2]] = 9999
    rows["t"][WRONG[1::2]] += 15
    return rows


@each_module_slowly
def test_a_network_learns_the_curve_from_poisoned_rows(kind):
    data = IVDataModule(**spoil(skewed(2000, 0), "y poisoned", 0)[0])
    module = fit(kind(StandardizedMLP(), contamination=0.2), data, check_val_every_n_epoch=50)
    assert error(module, skewed(2000, 1)) < 0.01


def test_a_summary_is_that_of_the_other_rows():
    rows = {**spoiled(), "x": torch.randn(600, 2), "weight": 0.5 + torch.rand(600)}
    others = ~torch.isin(torch.arange(600), WRONG)
    found = []
    for share, part in ((0.2, rows), (0.0, {name: v[others] for name, v in rows.items()})):
        data = IVDataModule(**part, val_fraction=0)
        found.append(summarize(fit(KernelSMMLitModule(linear(3), contamination=share), data), data))
    for name in ("params", "std_errors", "robust_first_stage_f", "overid_pvalue"):
        assert getattr(found[0], name) == pytest.approx(getattr(found[1], name), rel=1e-4)
    assert found[0].suspect_rows.tolist() == WRONG.tolist()
    assert "5% of the rows do not belong" in str(found[0])
    assert "570 rows" in str(found[0])


@pytest.mark.parametrize("source", ["datamodule", "loader"])
@cut_short
def test_the_game_leaves_them_out_of_its_batches_and_of_validation(source):
    rows = spoiled()
    data = IVDataModule(**rows) if source == "datamodule" else loader(rows, shuffle=True)
    module = fit(SMMLitModule(linear(), contamination=0.2, warm_start=False), data, max_steps=300)
    assert vector(module.model).tolist() == pytest.approx([2, 1], abs=0.15)
    assert module.trainer.callback_metrics.get("val_mmr", 0) < 0.1
    assert summarize(module, data).suspect_rows.tolist() == WRONG.tolist()


def test_rows_beyond_the_samples_are_screened_and_listed():
    rows = spoiled(3000)
    data = IVDataModule(**rows, val_fraction=0)
    with (
        patch("smm_lightning.data.sample.SAMPLE_ROWS", 500),
        patch("smm_lightning.data.sample.SUMMARY_ROWS", 1000),
    ):
        module = fit(KernelSMMLitModule(linear(), kernel="linear", contamination=0.1), data)
        summary = summarize(module, data)
    others = ~torch.isin(torch.arange(3000), WRONG)
    expected = two_stage({name: values[others] for name, values in rows.items()})
    assert summary.suspect_rows.tolist() == WRONG.tolist()
    assert summary.params == pytest.approx(expected, abs=1e-4)
    assert summary.std_errors[0] == pytest.approx(3000**-0.5, rel=0.2)
    assert not summary.warnings


@cut_short
@may_warn("restriction is rejected")
def test_a_checkpoint_holds_the_detector_and_resumes_exactly():
    def make():
        return SMMLitModule(mlp(1, 6, 1), contamination=0.2)

    data = IVDataModule(**spoiled())
    fit(make(), data, max_steps=6).trainer.save_checkpoint("part.ckpt")
    loaded = SMMLitModule.load_from_checkpoint("part.ckpt", model=mlp(1, 6, 1), weights_only=True)
    assert summarize(loaded, data).suspect_rows.tolist() == WRONG.tolist()
    trainer(max_steps=12).fit(resumed := make(), data, ckpt_path="part.ckpt")
    assert_same_weights(resumed, fit(make(), data, max_steps=12))


def test_tuning_scores_the_other_rows():
    module, data = KernelSMMLitModule(linear(), contamination=0.2), IVDataModule(**spoiled())
    (row,) = tune(module, data, epsilon=[1e-4], reg=[1e-7], progress=False).table
    assert row["score"] < 0.05


def test_more_wrong_rows_than_allowed_are_reported():
    with pytest.warns(FitWarning, match="5.0% of the rows look wrong.*Raise contamination"):
        fit(KernelSMMLitModule(linear(), contamination=0.04), IVDataModule(**spoiled()))


@each_module
@pytest.mark.parametrize("share", [-0.1, 20, "auto"])
def test_a_share_out_of_range_is_refused(kind, share):
    with pytest.raises(ValueError, match="contamination"):
        kind(linear(), contamination=share)


@each_module
def test_gross_outliers_stop_a_default_fit_before_its_first_step(kind):
    module = kind(linear())
    start = vector(module.model)
    with pytest.raises(ValueError, match=r"y is 9999 in .* contamination=0.1.* contamination=0\."):
        fit(module, IVDataModule(**spoiled()))
    assert torch.equal(vector(module.model), start)


def compared(fault):
    rows = skewed(4000, 0)
    rows["y"] += rows["t"] - rows["f_true"]
    data = IVDataModule(**spoil(rows, fault, 0)[0])
    return summarize(fit(KernelSMMLitModule(linear(), kernel="linear"), data), data).compare()


def test_a_comparison_adds_the_estimate_without_rows_that_look_wrong():
    assert len(compared("clean")) == 3
    table = compared("y poisoned")
    assert table["high"]["this fit"] < 1
    assert table.index[3].endswith("of rows that look wrong")
    assert table["low"].iloc[3] < 1 < table["high"].iloc[3]
