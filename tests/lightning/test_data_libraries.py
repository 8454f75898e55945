"""Loaders of Hugging Face `datasets` and of LitData. Each test skips without its library."""

import pytest
from helpers import confounded, each_module, fit, linear, two_stage
from torch.utils.data import DataLoader

from smm_lightning import summarize

ROWS = confounded(600)


def assert_finds_the_slope(kind, loader):
    result = summarize(fit(kind(linear()), loader, max_epochs=3), loader)
    assert result.params[0].item() == pytest.approx(two_stage(ROWS)[0].item(), abs=0.03)
    assert 0.02 < result.std_errors[0] < 0.06


@each_module
@pytest.mark.parametrize("streamed", [False, True])
def test_hugging_face_datasets(kind, streamed):
    datasets = pytest.importorskip("datasets")
    table = datasets.Dataset.from_dict({name: v[:, 0].tolist() for name, v in ROWS.items()})
    table = table.to_iterable_dataset(3).shuffle(0) if streamed else table
    assert_finds_the_slope(kind, DataLoader(table.with_format("torch"), 100))


@each_module
def test_litdata(kind, tmp_path):
    litdata = pytest.importorskip("litdata")
    cache = litdata.streaming.Cache(str(tmp_path / "rows"), chunk_size=200)
    for index in range(600):
        cache[index] = {name: values[index] for name, values in ROWS.items()}
    cache.done()
    cache.merge()
    rows = litdata.StreamingDataset(str(tmp_path / "rows"), shuffle=True)
    assert_finds_the_slope(kind, litdata.StreamingDataLoader(rows, batch_size=100))
