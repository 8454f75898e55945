"""A file gives the columns and values of the frame that it was written from."""

import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from smm_lightning import IVDataModule

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z", "val_fraction": 0}
DOSES = ["none", "low", "medium", "high"]


def table(random, n=120):
    """The first rows have gaps, so that a first file may have nothing else."""
    frame = pd.DataFrame(random.normal(size=(n, 3)), columns=list("tyz"))
    late = np.arange(n) >= 20
    return frame.assign(
        count=random.integers(-5, 10**6, n),
        gaps=np.where(late, random.normal(size=n), np.nan),
        flag=random.random(n) < 0.5,
        city=np.sort(random.choice(["Bern", "Genève", "NA", "Zug"], n)),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(10**4, size=n), "h"),
        grade=np.where(late, random.integers(3, size=n), np.nan),
        dose=pd.Categorical.from_codes(random.integers(4, size=n), DOSES, ordered=True),
        region=pd.Categorical(random.integers(1, 5, n)),
        price=[
            Decimal(int(v)) / 4 if on else None
            for v, on in zip(random.integers(9, size=n), late, strict=True)
        ],
        vector=list(random.normal(size=(n, 3))),
        firm=pd.array([None, *(2**60 + i % 30 for i in range(n - 1))], "Int64"),
    )


EVERYWHERE = ["count", "gaps", "flag", "city", "day", "grade"]
FORMATS = {
    "parquet": (lambda f, p: f.to_parquet(p), [*EVERYWHERE, "dose", "region", "price", "vector"]),
    "csv": (lambda f, p: f.to_csv(p), [*EVERYWHERE, "price"]),
    "tsv": (lambda f, p: f.to_csv(p, sep="\t", decimal=","), EVERYWHERE),
    "xlsx": (lambda f, p: f.to_excel(p), EVERYWHERE),
    "dta": (lambda f, p: f.to_stata(p, version=118), [*EVERYWHERE, "dose"]),
}


def everything(data):
    """Return all rows in the order of t, with each cluster known by its first row."""
    batches = list(data.train_dataloader())
    rows = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
    rows = {name: values[rows["t"][:, 0].argsort()] for name, values in rows.items()}
    if "cluster" in rows:
        rows["cluster"] = (rows["cluster"][:, None] == rows["cluster"]).int().argmax(1)
    return rows


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("suffix", [*FORMATS, "large"])
def test_any_format_and_any_cut_give_the_frames_rows(suffix, seed, monkeypatch):
    if suffix == "large":
        suffix = "parquet"
        monkeypatch.setattr("smm_lightning.readers.source.MEMORY_VALUES", 0)
        monkeypatch.setattr("smm_lightning.readers.parquet.PART_VALUES", 300)
    random, (save, covariates) = np.random.default_rng(seed), FORMATS[suffix]
    cluster = ["firm"] if suffix in ("parquet", "csv") else []
    frame = table(random)[["t", "y", "z", *covariates, *cluster]]
    ends = [0, *[10] * (seed > 0), *sorted(random.integers(11, 120, seed)), 120]
    Path("rows").mkdir()
    for index in range(len(ends) - 1):
        save(frame[ends[index] : ends[index + 1]], f"rows/{index}.{suffix}")
    options = {"covariates": covariates, "cluster": cluster, "categorical": "grade"}
    options |= {"drop_missing": True, "impute_covariates": seed % 2 == 1}
    expected = IVDataModule.from_dataframe(frame, **ROLES, **options)
    found = IVDataModule.from_files("rows", **ROLES, **options)
    assert found.columns == expected.columns
    torch.testing.assert_close(everything(found), everything(expected), check_dtype=False)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("library", ["pandas", "polars", "polars' Parquet"])
def test_each_type_has_its_columns(library):
    frame = table(np.random.default_rng(0))
    covariates = ["dose", "price", "vector", "day"]
    options = {**ROLES, "covariates": covariates, "cluster": "firm", "drop_missing": True}
    given = frame
    if library != "pandas":
        given = pl.from_pandas(frame.drop(columns="region")).cast({"dose": pl.Enum(DOSES)})
        given.write_parquet("rows.parquet")
    data = IVDataModule.from_dataframe(given, **options)
    if "Parquet" in library:
        data = IVDataModule.from_files("rows.parquet", **options)
    names = "dose=low dose=medium dose=high price vector[0] vector[1] vector[2] day"
    assert data.columns["x"] == names.split()
    rows, kept = everything(data), frame[20:].sort_values("t")
    days = (kept["day"] - kept["day"].min().floor("D")) / pd.Timedelta(days=1)
    doses = kept["dose"].cat.codes.to_numpy()[:, None] == [1, 2, 3]
    expected = np.c_[doses, kept["price"].astype(float), np.stack(kept["vector"]), days]
    np.testing.assert_allclose(rows["x"], expected)
    assert len(rows["cluster"].unique()) == 30


TIMES = {
    "dates": ([datetime.date(2020, 1, d) for d in (3, 1, 31)], [2, 0, 30]),
    "times": ([datetime.time(h) for h in (6, 12, 18)], [0.25, 0.5, 0.75]),
    "durations": ([datetime.timedelta(hours=h) for h in (0, 12, 48)], [0, 0.5, 2]),
    "zones": (
        pd.date_range("2020-01-01 01:00", periods=3, tz="Europe/Zurich").to_pydatetime().tolist(),
        [0, 1, 2],
    ),
}


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("name", TIMES)
def test_dates_and_times_are_days(name, make):
    values, days = TIMES[name]
    frame = make({"t": [1, 2, 3], "y": [1, 2, 4], "z": [0, 1, 1], "x": values})
    data = IVDataModule.from_dataframe(frame, **ROLES, covariates="x")
    assert data.encode(frame[1:])["x"][:, 0].tolist() == days[1:]


def test_lists_serve_as_treatment_and_instrument_and_must_be_equally_long():
    frame = pd.DataFrame({"t": [[1, 2], [3, 4]], "y": [1, 2], "z": [[0, 1, 2], [1, 1, 2]]})
    batch = next(iter(IVDataModule.from_dataframe(frame, **ROLES).predict_dataloader()))
    assert (batch["t"].tolist(), batch["z"].shape) == ([[1, 2], [3, 4]], (2, 3))
    with pytest.raises(ValueError, match="'t' holds lists of 1 to 2 values"):
        IVDataModule.from_dataframe(frame.assign(t=[[1], [3, 4]]), **ROLES)


def test_stata_years_are_numbers_and_each_labelled_code_is_a_level():
    frame, codes = table(np.random.default_rng(0))[list("tyz")], np.arange(120)

    def covariates(path):
        data = IVDataModule.from_files(path, **ROLES, covariates="k")
        return data.columns["x"], everything(data)["x"].max().item()

    years = pd.to_datetime((2000 + codes % 10).astype(str))
    frame.assign(k=years).to_stata("year.dta", convert_dates={"k": "ty"})
    assert covariates("year.dta") == (["k"], 2009)
    frame.assign(k=codes % 3).to_stata("twins.dta", value_labels={"k": {0: "z", 1: "b", 2: "b"}})
    assert covariates("twins.dta")[0] == ["k=b (1)", "k=b (2)"]
    for count in (3, 4):
        frame.assign(k=codes % count).to_stata(
            f"{count}.dta", value_labels={"k": dict(enumerate("abc"))}
        )
    assert (
        covariates(["3.dta", "4.dta"])[0]
        == covariates(["4.dta", "3.dta"])[0]
        == ["k=b", "k=c", "k=3"]
    )
