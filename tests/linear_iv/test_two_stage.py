"""Two-stage least squares from sums over batches, against dense formulas and `linearmodels`."""

import numpy as np
import pytest
import torch
from helpers import each_module, fit, linear
from linearmodels.iv import IV2SLS
from torch.utils.data import BatchSampler, DataLoader, SequentialSampler, TensorDataset

from benchmarks.diagnostics import kinds_of, recorded
from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.sample import Sample
from smm_lightning.data.stream import Reader, Stream
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import with_constant


def in_batches(rows, size=7):
    stream = Stream(
        [part.as_mapping() for part in rows.split(size)], Reader(lambda b: b, None), Ranks()
    )
    return Sample(rows[:5], False, len(rows), stream=stream)


@pytest.mark.parametrize("ways", [0, 1, 2], ids=["robust", "clustered", "two-way"])
def test_sums_over_batches_give_the_estimate_and_covariance_of_linearmodels(ways):
    n, normal = 400, lambda width: torch.randn(400, width).double()
    z, x, u = normal(3), normal(2), normal(1)
    t = z[:, :2] + z[:, 2:] + x + u
    cluster = torch.randint(30, (n, ways)).squeeze(1) if ways else None
    rows = Batch(
        t,
        t.sum(1, True) + x[:, :1] + u * (1 + z[:, :1].abs()),
        z,
        x,
        0.5 + torch.rand(n).double(),
        None,
        cluster,
    )
    iv = LinearIV(in_batches(rows), lambda b: Columns(b.y, b.t, b.z, with_constant(b.x)))
    arrays = [v.numpy() for v in (rows.y, with_constant(x), t, z)]
    options = {"cov_type": "clustered", "clusters": cluster.numpy()} if ways else {}
    expected = IV2SLS(*arrays, weights=rows.weight.numpy()).fit(**options)
    variance = iv.covariance(lambda y, t, z: z @ iv.weights * (y - t @ iv.slopes))
    np.testing.assert_allclose(iv.slopes[:, 0], expected.params.iloc[-2:])
    np.testing.assert_allclose(variance, expected.cov.iloc[-2:, -2:])
    np.testing.assert_allclose(iv.predict(t, with_constant(x)), expected.fitted_values)


def faint(n, strength):
    z, u, e = torch.randn(3, n, 1, generator=torch.Generator().manual_seed(1)).double()
    t = strength * z + u
    return {"t": t, "y": 2 * t + u + 0.2 * e, "z": z}


def by_batch_sampler(rows):
    dataset = TensorDataset(*rows.values())
    return DataLoader(dataset, batch_sampler=BatchSampler(SequentialSampler(dataset), 200, False))


@pytest.mark.parametrize(
    "source", [lambda rows: IVDataModule(**rows, val_fraction=0), by_batch_sampler]
)
def test_a_summary_takes_f_and_the_anderson_rubin_set_from_all_rows(source, monkeypatch):
    rows = faint(6000, 0.07)
    module = fit(KernelSMMLitModule(linear(), kernel="linear"), data := source(rows))
    whole = summarize(module, data)
    expected = whole.weak_iv_set()
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", 600)
    sampled = summarize(module, data)
    explained = torch.corrcoef(torch.cat([rows["t"], rows["z"]], 1).T)[0, 1].item() ** 2
    assert sampled.first_stage_f == pytest.approx(explained / (1 - explained) * 5998)
    assert sampled.robust_first_stage_f == pytest.approx(whole.robust_first_stage_f)
    np.testing.assert_allclose(sampled.weak_iv_set(), expected)
    assert "sample of 600" in str(sampled).replace("\n", " ")
    assert not kinds_of(sampled.warnings)["weak"]


@each_module
@pytest.mark.parametrize(("strength", "weak"), [(0.0, True), (0.07, False)])
def test_a_fit_judges_the_instrument_on_all_rows(kind, strength, weak, monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SAMPLE_ROWS", 300)
    with recorded() as said:
        fit(kind(linear()), IVDataModule(**faint(6000, strength), val_fraction=0), max_steps=1)
    assert kinds_of(said)["weak"] == weak
