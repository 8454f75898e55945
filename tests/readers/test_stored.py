"""Parquet files that are too large for memory. The limits are lowered, so that few rows are."""

import copy
import gc
import pickle
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_same_weights, confounded, cut_short, fit, linear, mlp, trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, summarize
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.stored import StoredTable
from smm_lightning.data.stream import Reader, Stream
from smm_lightning.data.table import Table

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z"}
ALL = {
    **ROLES,
    "covariates": ["shop", "year"],
    "weight": "w",
    "cluster": "firm",
    "drop_missing": True,
}


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    monkeypatch.setattr("smm_lightning.readers.source.MEMORY_VALUES", 0)
    monkeypatch.setattr("smm_lightning.readers.parquet.PART_VALUES", 2000)
    monkeypatch.setattr("smm_lightning.data.stored._BUCKET_BYTES", 20_000)


def write(frame, ends=(100, 2200)):
    Path("rows").mkdir()
    for index, (start, end) in enumerate(zip((0, *ends), (*ends, None), strict=True)):
        frame[start:end].to_parquet(f"rows/{index}.parquet")
    Path("rows/_SUCCESS").touch()
    return frame


def sorted_frame(n=3000):
    frame = pd.DataFrame({name: v[:, 0].numpy() for name, v in confounded(n).items()})
    frame = frame.sort_values("z", ignore_index=True)
    shop = np.array(["a", "b", "c"])[np.arange(n) * 3 // n]
    return frame.assign(
        shop=shop,
        year=2000 + np.arange(n) % 7 / 3,
        w=1 + np.arange(n) % 3,
        firm=[f"f{i % 50}" for i in range(n)],
    )


def test_categories_weights_clusters_and_missing_values_are_as_for_a_frame():
    frame = sorted_frame()
    frame.loc[::17, "y"], frame.loc[5::19, "shop"], frame.loc[:120, "firm"] = np.nan, None, None
    write(frame)
    with pytest.warns(UserWarning, match="Dropped 43. of 3,000 rows"):
        stored = IVDataModule.from_files("rows", **ALL, val_fraction=0)
    with pytest.warns(UserWarning, match="Dropped"):
        held = IVDataModule.from_dataframe(frame, **ALL, val_fraction=0)
    assert isinstance(stored.train_dataloader().rows.table, StoredTable)
    assert stored.columns == held.columns
    ours, theirs = (
        summarize(fit(KernelSMMLitModule(linear(4), kernel="linear"), d), d) for d in (stored, held)
    )
    torch.testing.assert_close(ours.params, theirs.params, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(ours.std_errors, theirs.std_errors, rtol=1e-6, atol=1e-6)
    means = [s.predict(0.0, mask=(frame["shop"] == "b").to_numpy()).value for s in (ours, theirs)]
    torch.testing.assert_close(*means, rtol=1e-5, atol=1e-5)


def test_ranks_get_equal_numbers_of_well_mixed_batches_and_each_row_once():
    frame, found = write(sorted_frame()), []
    data = IVDataModule.from_files("rows/*.parquet", **ROLES, batch_size=100)
    for rank in range(2):
        data.trainer = SimpleNamespace(global_rank=rank, world_size=2, lightning_module=None)
        found.append([batch["z"] for batch in (*data.train_dataloader(), *data.val_dataloader())])
    assert len(found[0]) == len(found[1])
    assert max(z.mean().abs() for z in found[0] + found[1]) < 0.4
    assert torch.cat(found[0] + found[1]).flatten().sort().values.tolist() == frame["z"].tolist()


@cut_short
def test_a_resume_is_exact_and_reads_no_used_batch(monkeypatch):
    write(sorted_frame())

    def run(path=None):
        saver = ModelCheckpoint(".", "{step}", every_n_train_steps=70)
        module = SMMLitModule(mlp(1, 8, 1))
        data = IVDataModule.from_files("rows", **ROLES, batch_size=30)
        trainer(max_steps=90, callbacks=[saver], enable_checkpointing=True).fit(
            module, data, ckpt_path=path
        )
        return module

    unbroken, sizes, take = run(), [], StoredTable.take
    monkeypatch.setattr(
        StoredTable, "take", lambda table, rows: sizes.append(len(rows)) or take(table, rows)
    )
    assert_same_weights(run("step=70.ckpt"), unbroken)
    assert sizes.count(30) == 20


def test_predictions_keep_the_files_order_and_test_files_their_rows():
    frame = write(sorted_frame())
    data = IVDataModule.from_files(
        "rows", **ROLES, covariates="shop", test_path="rows/0.parquet", predict_path="rows"
    )
    assert sum(len(batch["x"]) for batch in data.test_dataloader()) == 100
    module = SMMLitModule(linear(3))
    torch.testing.assert_close(
        torch.cat(trainer().predict(module, data)), module(**data.encode(frame))
    )


def test_a_partitioned_folder_gives_its_column():
    sorted_frame().to_parquet("parts", partition_cols=["shop"])
    assert IVDataModule.from_files("parts", **ROLES, covariates="shop").columns["x"] == [
        "shop=b",
        "shop=c",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [np.nan] * 2 + [1.0] * 2998}, r"column 'y' \(2 rows\).*drop_missing"),
        ({"z": 1.0}, "instrument 'z' is constant"),
        ({"w": -1.0}, "weight is negative"),
    ],
)
def test_bad_values_are_refused(change, message):
    write(sorted_frame().assign(**change))
    with pytest.raises(ValueError, match=message):
        IVDataModule.from_files("rows", **ROLES, weight="w")


def test_files_that_differ_or_are_absent_are_named():
    write(sorted_frame())[:9].drop(columns="y").to_parquet("rows/3.parquet")
    with pytest.raises(ValueError, match=r"'y' is missing from rows.3\.parquet"):
        IVDataModule.from_files("rows", **ROLES)
    with pytest.raises(FileNotFoundError, match="no Parquet"):
        IVDataModule.from_files("nowhere/*.parquet", **ROLES)


def test_rows_are_shuffled_in_prepare_data_into_a_file_without_a_name(monkeypatch, capsys):
    write(sorted_frame())
    Path("scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", "scratch")
    data = IVDataModule.from_files("rows", **ROLES, cluster="firm")
    assert (data._table.file, data.columns["t"]) == (None, ["t"])
    shutil.rmtree("rows")
    data.prepare_data()
    assert "Shuffling" in capsys.readouterr().err
    assert data._table.file
    assert not list(Path("scratch").iterdir())


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda data: pickle.loads(pickle.dumps(data))]
)
def test_a_copy_outlives_its_original(duplicate):
    write(sorted_frame())
    data = IVDataModule.from_files("rows", **ROLES, covariates="shop")
    expected, other = next(iter(data.train_dataloader())), duplicate(data)
    assert len(pickle.dumps(data)) < 10_000
    del data
    gc.collect()
    torch.testing.assert_close(next(iter(other.train_dataloader())), expected)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux")
def test_another_rank_of_the_node_reads_the_first_ones_file():
    write(sorted_frame())
    first, second = (IVDataModule.from_files("rows", **ROLES)._table for _ in range(2))
    offers = [(first.write().address(), first.dtype), None]
    second.parts = None
    second.share(
        SimpleNamespace(gather=lambda _: [((offers[0][0][0], "another node"), None), *offers])
    )
    torch.testing.assert_close(second.take(np.arange(9)), first.take(np.arange(9)))


@pytest.mark.parametrize("size", [1, 4])
def test_a_rank_reads_only_its_own_share(size, monkeypatch):
    write(sorted_frame())
    loader, read = IVDataModule.from_files("rows", **ROLES, batch_size=256).train_dataloader(), []
    loader.rows.table.write()
    original = StoredTable._read_into
    monkeypatch.setattr(
        StoredTable, "_read_into", lambda *a: read.append(len(a[3])) or original(*a)
    )
    assert len(next(iter(replace(loader, world_size=size)))["t"]) == sum(read) == 256
    read.clear()
    streams = [Stream(loader, Reader(dict, None), Ranks(rank, size)) for rank in range(size)]
    found = torch.cat([batch.z for stream in streams for batch in stream])
    # Each stream first looks at one row.
    assert len(found.unique()) == sum(read) - size == 2400


def test_columns_of_a_memory_map_are_pickled_as_views():
    np.save("rows.npy", np.random.default_rng(0).normal(size=(5000, 4)))
    whole = np.load("rows.npy", mmap_mode="r")
    table = Table(
        {"t": whole[10:, 0], "y": whole[:9:-1, 1], "z": whole[10:, 2:]},
        drop_missing=False,
        where="",
    )
    packed = pickle.dumps(table)
    assert len(packed) < 2000
    torch.testing.assert_close(
        pickle.loads(packed).take(np.arange(4990)), table.take(np.arange(4990))
    )
