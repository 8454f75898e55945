"""Folders, globs and URLs give each row once."""

import logging
import os
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from smm_lightning import IVDataModule

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z", "val_fraction": 0}
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=list("tyz"))


def write(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        FRAME.to_parquet(path)


def rows(paths):
    return sum(len(b["t"]) for b in IVDataModule.from_files(paths, **ROLES).train_dataloader())


@pytest.mark.parametrize(
    "pattern", ["a", "a/", "a/*", "a/**", "~/a", "file://{}/a", "file://{}/a/*"]
)
def test_linked_partitions_and_parts_without_a_suffix_count_and_leftovers_do_not(
    pattern, monkeypatch, caplog
):
    write(
        "a/year=1/0.parquet", "a/year=1/000001_0", "elsewhere/0.parquet", "a/_temporary/0/0.parquet"
    )
    os.symlink(os.path.abspath("elsewhere"), "a/year=2")
    for name in ("_SUCCESS", ".0.parquet.crc", "year=1/empty.parquet"):
        Path("a", name).touch()
    monkeypatch.setenv("HOME", os.getcwd())
    caplog.set_level(logging.INFO, "lightning.pytorch")
    assert rows(pattern.format(os.getcwd())) == 150
    assert "Read 150 rows of 3 files" in caplog.text


def test_a_file_counts_once_however_it_is_reached():
    write("a/v3/0.parquet", "a/_temporary/0.parquet")
    os.symlink("v3", "a/latest")
    assert rows(["a", "a/v3/../v3/0.parquet", "a/**/*.parquet"]) == 50


def test_any_file_system_serves():
    for part in ("k=01/0.parquet", "k=02/0.parquet", "_temporary/0.parquet"):
        with fsspec.open(f"memory://rows/{part}", "wb") as file:
            FRAME.to_parquet(file)
    FRAME.to_csv("memory://rows/k=03/0.csv")
    data = IVDataModule.from_files("memory://rows", **ROLES, covariates="k")
    assert next(iter(data.predict_dataloader()))[1][::50, 0].tolist() == [1, 2, 3]
    assert rows("memory://rows/*/*.parquet") == 100
    fsspec.filesystem("memory").rm("/rows", recursive=True)


@pytest.mark.parametrize("pattern", ["a", "a/data", "a/**/*.parquet"])
@pytest.mark.parametrize(
    ("log", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_a_table_with_a_log_is_refused(log, kind, pattern):
    write("a/data/0.parquet", f"a/{log}")
    with pytest.raises(ValueError, match=f"{kind} table.*from_dataframe"):
        rows(pattern)


def test_files_that_are_left_out_are_named():
    write("a/0.parquet")
    FRAME.to_csv("a/000001_0")
    with pytest.warns(UserWarning, match="such as a/000001_0"):
        assert rows("a") == 50
    assert rows(["a/0.parquet", "a/000001_0"]) == 100


class Versioned(MemoryFileSystem):
    """As on S3, the second argument of `cat_file` is a version."""

    protocol = "versioned"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("versioned://"))

    def cat_file(self, path, version_id=None, start=None, end=None):
        assert version_id is None
        return super().cat_file(path, start, end)


def test_parquet_is_read_from_a_store_with_versions():
    fsspec.register_implementation("versioned", Versioned, clobber=True)
    frame = pd.DataFrame({"t": range(40), "y": range(40), "z": [0, 1] * 20})
    Versioned().pipe_file("/versions/a.parquet", frame.to_parquet())
    roles = {"treatment": "t", "outcome": "y", "instruments": "z"}
    assert len(IVDataModule.from_files("versioned://versions/a.parquet", **roles)._table) == 40
