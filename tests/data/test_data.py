import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from helpers import confounded

from smm_lightning import IVDataModule, datasets
from smm_lightning.data.permutation import Permutation

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z"}


def joined(batches, name="t"):
    return torch.cat([batch[name] for batch in batches])


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame])
def frame(request):
    def make(**changes):
        columns = {"t": [1, 2, 3, 4], "y": [0.5, 1.5, 2.0, 4.0], "z": [True, False, True, False]}
        return request.param({**columns, "city": ["b", "a", "c", "a"], **changes})

    return make


def test_the_split_is_a_seeded_partition_and_epochs_reshuffle():
    rows = np.arange(103.0)
    data, twin = (IVDataModule(rows, rows, rows, batch_size=10, seed=3) for _ in range(2))
    train = data.train_dataloader()
    first, second, held_out = joined(train), joined(train), joined(data.val_dataloader())
    assert sorted(torch.cat([first, held_out]).flatten().tolist()) == rows.tolist()
    assert len(held_out) == 21
    assert not torch.equal(first, second)
    assert torch.equal(first, joined(twin.train_dataloader()))


@pytest.mark.parametrize("n", [1, 7, 70_001])
def test_permutations_visit_each_row_once(n):
    assert np.array_equal(np.sort(Permutation(n, 5)(np.arange(n))), np.arange(n))


def test_memory_maps_are_not_copied_by_pickling(tmp_path):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(100_000, 1)))
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    packed = pickle.dumps(IVDataModule(rows, rows, rows))
    assert len(packed) < 10_000
    assert np.array_equal(joined(pickle.loads(packed).predict_dataloader()), rows)


def test_frames_keep_the_order_given_and_encode_new_rows_alike(frame):
    data = IVDataModule.from_dataframe(frame(age=[9, 8, 7, 6]), **ROLES, covariates=["city", "age"])
    assert data.columns["x"] == ["city=b", "city=c", "age"]
    assert joined(data.predict_dataloader(), "x").tolist() == [
        [1, 0, 9],
        [0, 0, 8],
        [0, 1, 7],
        [0, 0, 6],
    ]
    assert joined(data.predict_dataloader(), "z").flatten().tolist() == [1, 0, 1, 0]
    assert data.encode(frame(city=["c"] * 4, age=[1] * 4))["x"].tolist() == [[0, 1, 1]] * 4
    with pytest.raises(ValueError, match=r"lacks: \['d'\]"):
        data.encode(frame(city=["d"] * 4, age=[1] * 4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": ["1,5", "2", "3,25", "4"]}, "'t' holds numbers stored as text, such as '1,5'"),
        ({"t": ["1", "2", "n/a", "4"]}, "numbers stored as text, such as 'n/a'"),
        ({"t": ["$1", "$2", "$3", "$1"]}, "numbers stored as text"),
        ({"y": [1.0, None, float("inf"), 2.0]}, r"column 'y' \(2 rows\).*drop_missing"),
        ({"y": ["a", "b", "a", "b"]}, "must be numeric"),
        ({"z": ["a", None, "b", "a"]}, r"column 'z' \(1 row\)"),
        ({"z": [3, 3, 3, 3]}, "'z' is constant"),
        ({"z": ["a"] * 4}, "constant"),
    ],
)
def test_bad_columns_are_named(frame, changes, message):
    with pytest.raises(ValueError, match=message):
        IVDataModule.from_dataframe(frame(**changes), **ROLES)


def test_missing_and_repeated_columns_are_named(frame):
    with pytest.raises(ValueError, match=r"'cty' is missing.*Did you mean 'city'"):
        IVDataModule.from_dataframe(frame(), **ROLES, covariates="cty")
    with pytest.raises(ValueError, match="'t' is named twice"):
        IVDataModule.from_dataframe(frame(), **ROLES, covariates="t")


def test_dropping_missing_rows_is_an_option(frame):
    data = IVDataModule.from_dataframe(frame(y=[1.0, None, 2.0, 3.0]), **ROLES, drop_missing=True)
    assert joined(data.predict_dataloader()).flatten().tolist() == [1, 3, 4]


def test_declared_categories_may_look_like_numbers():
    frame = pd.DataFrame({"t": [1, 2, 3], "y": [1, 2, 4], "z": pd.Categorical(["1", "2", "3"])})
    assert IVDataModule.from_dataframe(frame, **ROLES).columns["z"] == ["z=2", "z=3"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": torch.zeros(9)}, "t has 10, y has 9"),
        ({"x": torch.tensor([[0, torch.nan]]).repeat(10, 1)}, r"x column 1 \(10 rows\)"),
        ({"z": torch.ones(10)}, "instrument z is constant"),
        ({"t": np.array(["1,5"] * 10)}, "t holds text"),
        ({"weight": -torch.ones(10)}, "negative in 10 rows"),
        ({"val_fraction": 1.0}, "val_fraction"),
        ({"batch_size": 0}, "batch_size"),
        ({"val_data": (torch.ones(3, 2), torch.ones(3), torch.ones(3))}, "Rows of t have shape"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        IVDataModule(**{**confounded(10), **changes})


def digits(n, seed):
    return datasets.digit_iv(n, torch.eye(10), torch.arange(10), pictured="tz", seed=seed)


@pytest.mark.parametrize(
    "design",
    [
        datasets.network_iv,
        datasets.simple_iv,
        datasets.adversarial_iv,
        datasets.heteroskedastic_iv,
        datasets.demand,
        digits,
    ],
)
def test_designs_are_seeded_and_confounded_with_a_valid_instrument(design):
    rows = design(20_000, seed=1)
    assert torch.equal(rows["y"], design(20_000, seed=1)["y"])
    assert not torch.equal(rows["y"], design(20_000, seed=2)["y"])

    def correlation(name):
        columns = torch.cat([rows["y"] - rows["f_true"], rows[name]], 1)
        return torch.corrcoef(columns.T)[0, 1:].nan_to_num().abs().max()

    assert correlation("z") < 0.03 < 0.1 < correlation("t")


def test_corruption_replaces_the_share_asked_for():
    clean, dirty = (datasets.simple_iv(200, corrupted=share) for share in (0, 0.1))
    assert (clean["t"] != dirty["t"]).sum() == 20
    assert torch.equal(clean["y"], dirty["y"])
