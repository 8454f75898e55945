"""The encoding belongs to the fit."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_same_weights, cut_short, each_module, fit, linear, may_warn, mlp, trainer

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, summarize

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z"}
NAMES = ["age", "income", "region"]


def table(n=300):
    random = np.random.default_rng(0)
    z, u, age, income = random.normal(size=(4, n))
    region = random.integers(3, size=n)
    columns = {"t": z + u, "z": z, "age": age, "income": income, "y": z + 2 * u + age + 2 * region}
    return pd.DataFrame({**columns, "region": np.array(["east", "north", "south"])[region]})


def of(frame, covariates=NAMES, **options):
    return IVDataModule.from_dataframe(frame, **ROLES, covariates=covariates, **options)


def fitted(data):
    width = len(data.columns["t"]) + len(data.columns.get("x", []))
    module = fit(KernelSMMLitModule(linear(width).double(), kernel="linear"), data)
    module.trainer.save_checkpoint("fit.ckpt")
    return KernelSMMLitModule.load_from_checkpoint(
        "fit.ckpt", model=linear(width).double(), weights_only=True
    )


@pytest.mark.parametrize("source", ["frame", "files", "large files"])
@cut_short
@may_warn("not identified")
def test_other_data_is_encoded_by_the_fit_whatever_its_order_and_levels(source, monkeypatch):
    frame = table()
    module, later = fitted(of(frame)), frame[frame["region"] != "east"]
    later.to_parquet("later.parquet")
    if source == "large files":
        monkeypatch.setattr("smm_lightning.readers.source.MEMORY_VALUES", 0)
    other = of(later, NAMES[::-1], test_data=later, val_fraction=0)
    if source != "frame":
        options = {"covariates": NAMES[::-1], "test_path": "later.parquet", "val_fraction": 0}
        other = IVDataModule.from_files("later.parquet", **ROLES, **options)
    expected = module(later).detach()
    mse = (expected[:, 0] - torch.tensor(later["y"].to_numpy())).square().mean().item()
    torch.testing.assert_close(torch.cat(trainer().predict(module, other)), expected)
    assert trainer().test(module, other, verbose=False)[0]["test_mse"] == pytest.approx(mse)
    found = trainer().validate(module, other.test_dataloader(), verbose=False)
    assert found[0]["val_mse"] == pytest.approx(mse)
    mean = summarize(module, other).predict(1.0).value.item()
    assert mean == pytest.approx(module(later.assign(t=1.0)).mean().item())


def test_an_unseen_level_and_a_missing_column_are_named():
    frame = table()
    module, later = fitted(of(frame)), of(frame.replace("east", "west"))
    for use in (trainer().predict, trainer().validate, summarize):
        with pytest.raises(ValueError, match=r"'region' has categories .* \['west'\]"):
            use(module, later)
    with pytest.raises(ValueError, match="The fit has column 'income' in x"):
        trainer().predict(module, of(frame.assign(w=1.0), ["age", "w", "region"]))


@each_module
@cut_short
def test_a_resumed_fit_reads_its_data_as_the_checkpoint_did(kind):
    def run(data, steps, path=None):
        module = kind(mlp(5, 8, 1), seed=0, control_function=False, keep_best=False)
        fitting = trainer(max_steps=steps)
        fitting.fit(module, data, ckpt_path=path)
        fitting.save_checkpoint(f"{steps}.ckpt")
        return module.model

    frame = table()
    run(of(frame), 1)
    reordered = frame.astype({"region": pd.CategoricalDtype(["south", "east", "north"], True)})
    assert_same_weights(run(of(reordered, NAMES[::-1]), 2, "1.ckpt"), run(of(frame), 2, "1.ckpt"))


def test_predictions_from_files_are_in_float64():
    frame = table().assign(age=lambda f: 1.7e9 + f["age"])
    frame.to_parquet("rows.parquet")
    data = IVDataModule.from_files("rows.parquet", **ROLES, covariates=NAMES)
    module = fitted(data)
    torch.testing.assert_close(torch.cat(trainer().predict(module, data)), module(frame))


@pytest.mark.parametrize(("low", "high"), [(0, 50), (1, 2), (0, 1), (1, 0.5)])
def test_a_categorical_treatments_own_numbers_are_its_levels(low, high):
    frame = table().assign(t=lambda f: np.where(f["t"] > 0, high, low))
    data = of(frame, (), categorical="t")
    summary = summarize(module := fitted(data), data)
    ends = [frame[frame["t"] == level][:1] for level in (low, high)]
    effect = summary.effect(*ends).value
    for pair in ((low, high), (str(low), str(high)), [end["t"] for end in ends]):
        torch.testing.assert_close(summary.effect(*pair).value, effect)
    torch.testing.assert_close(summary.effect(0, 1).value.abs(), effect.abs())
    torch.testing.assert_close(module(frame["t"]), module(frame))
    with pytest.raises(ValueError, match=r"lacks: \['7'\]"):
        summary.effect(low, 7)


@may_warn("instrument is weak")
def test_rows_of_indicators_still_serve_for_several_levels():
    data = of(
        table().assign(t=lambda f: np.digitize(f["t"], [-1, 1]), z=lambda f: f["z"].round()),
        (),
        categorical=["t", "z"],
    )
    summary = summarize(fitted(data), data)
    torch.testing.assert_close(summary.effect([0, 0], [0, 1]).value, summary.effect(0, 2).value)


def test_an_effect_between_frames_needs_the_same_covariates():
    frame = table()
    summary, before = summarize(fitted(data := of(frame)), data), frame[:2]
    effect = summary.effect(before, before.assign(t=before["t"] + 1)).value
    torch.testing.assert_close(effect, summary.params[:1].expand(2))
    with pytest.raises(ValueError, match="differ in their covariates"):
        summary.effect(before, before.assign(age=9.0))


def test_missing_covariates_are_filled_from_the_training_rows_and_marked():
    frame = table(8).assign(age=[1, 2, None, 6, 3, 3, None, 3], region=[None, *"abbbabb"])
    with pytest.raises(ValueError, match=r"drop_missing=True.*impute_covariates=True"):
        of(frame)
    data = of(frame, impute_covariates=True, test_data=frame.assign(age=99.0))
    assert data.columns["x"] == ["age", "age missing", "income", "region=b", "region missing"]
    new = frame[:1].assign(age=np.nan, income=np.nan)
    assert data.encode(new)["x"][0].tolist() == pytest.approx([3, 1, frame["income"].mean(), 1, 1])
    with pytest.raises(ValueError, match=r"column 'z' \(8 rows\).*drop_missing=True\).$"):
        of(frame.assign(z=np.nan), impute_covariates=True)


@pytest.mark.parametrize("arrays", [False, True])
def test_a_fit_fills_other_data_by_its_own_means(arrays):
    def build(frame):
        if not arrays:
            return of(frame, NAMES[:2], impute_covariates=True)
        columns = (frame[names].to_numpy() for names in ("t", "y", "z", NAMES[:2]))
        return IVDataModule(*columns, impute_covariates=True)

    frame = table()
    frame.loc[::5, "age"] = np.nan
    module = fit(SMMLitModule(linear(4)), build(frame), max_steps=2)
    later = frame.assign(age=frame["age"] + 5)
    filled = [
        later["t"],
        later["age"].fillna(frame["age"].mean()),
        later["age"].isna(),
        later["income"],
    ]
    expected = module.model(torch.tensor(np.column_stack(filled)).float())
    torch.testing.assert_close(torch.cat(trainer().predict(module, build(later))), expected)
    given = (later["t"].to_numpy(), later[NAMES[:2]].to_numpy()) if arrays else (later,)
    torch.testing.assert_close(module(*given), expected)
