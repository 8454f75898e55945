"""The default interval on designs where the textbook's fails."""

import math
import pickle

import numpy as np
import pytest
import torch
from helpers import fit, may_warn
from torch import nn

from benchmarks import coverage_designs as designs
from smm_lightning import IVDataModule, KernelSMMLitModule, summarize
from smm_lightning.maths.kernels import canonical_order


def fitted(design, seed=0, val_fraction=0, **options):
    frame, roles, _ = design(np.random.default_rng(seed), **options)
    data = IVDataModule.from_dataframe(frame, **roles, val_fraction=val_fraction, seed=seed)
    return frame, fit(KernelSMMLitModule(nn.LazyLinear(1), kernel="linear"), data), data


def test_many_judges_give_the_jackknifes_estimate():
    frame, module, data = fitted(designs.judges, 1)
    summary, t = summarize(module, data), frame.t - frame.t.mean()
    others = (t.groupby(frame.z).transform("sum") - t) / (t.groupby(frame.z).transform("size") - 1)
    expected = np.cov(others, frame.y)[0, 1] / np.cov(others, t)[0, 1]
    assert module.model.weight.item() > expected + 0.04
    for own in (summary, pickle.loads(pickle.dumps(summary))):
        assert own.params[0].item() == pytest.approx(expected, abs=0.004)
        assert own.effect(0, 1).value.item() == pytest.approx(own.params[0].item())
        assert own.effect(0, 1).low.item() == pytest.approx(own.conf_int()[0, 0].item())
    gain, interval = summary.policy_value(1.0, against=0.0), summary.conf_int()[0]
    assert [gain.low.item(), gain.high.item()] == pytest.approx(interval.tolist(), abs=0.003)
    assert "lean toward least squares" in summary.notes[0]
    textbook = summarize(module, data, errors="sandwich")
    assert textbook.params[0].item() == pytest.approx(module.model.weight.item())


def test_no_event_among_the_offered_is_no_proof_of_harm():
    _, module, data = next(
        found
        for seed in range(30)
        if not (found := fitted(designs.rare_events, seed))[0].query("z == 1").y.any()
    )
    assert summarize(module, data, errors="sandwich").conf_int()[0, 1] < 0
    assert summarize(module, data).conf_int()[0, 1] > 0.02


def test_store_effects_that_are_clustered_by_store_keep_their_errors():
    errors = summarize(*fitted(designs.store_effects)[1:]).std_errors[1:30]
    assert errors.min() > 0.8 * (2 * 2 / 40) ** 0.5


def test_the_only_offered_cluster_is_never_held_out():
    for seed in range(8):
        data = fitted(designs.offered_clusters, seed, val_fraction=0.5, offered=1)[2]
        assert not any(batch["z"].any() for batch in data.val_dataloader())


@may_warn("instrument is weak")
def test_an_instrument_of_pure_noise_gives_no_bounds():
    summary = summarize(*fitted(designs.weak, instruments=1, f=1)[1:])
    tables = summary.to_frame().iloc[0], summary.compare().iloc[1]
    for found in (*tables, summary.effect(0, 1), summary.policy_value(1.0)):
        assert (float(found.low), float(found.high)) == (-math.inf, math.inf)


@may_warn("restriction is rejected")
def test_more_instruments_than_clusters_can_be_tested():
    assert summarize(*fitted(designs.many_instruments, invalid=20)[1:]).overid_pvalue < 1e-4
    assert summarize(*fitted(designs.many_instruments)[1:]).overid_pvalue > 0.05


def test_points_in_blocks_get_the_same_answers(monkeypatch):
    summary, x = summarize(*fitted(designs.ordinary)[1:]), torch.randn(50, 1)
    expected = summary.predict(x, x).to_frame()
    monkeypatch.setattr("smm_lightning.inference.analysis.BLOCK_POINTS", 16)
    np.testing.assert_allclose(summary.predict(x, x).to_frame(), expected, rtol=1e-5)


def test_two_clusters_are_refused():
    with pytest.raises(ValueError, match="fewer than 3 clusters"):
        summarize(*fitted(designs.offered_clusters, offered=1, clusters=2)[1:])


def test_the_order_of_levels_has_nothing_to_do_with_their_treatments():
    levels, t = torch.eye(40), torch.randn(40, 1)
    assert canonical_order(levels, t).equal(canonical_order(levels, -t))


@may_warn("instrument is weak")
def test_a_policys_interval_is_as_lopsided_as_its_effects():
    summary = summarize(*fitted(designs.weak, 1, instruments=1, f=8)[1:])
    gain, effect = summary.policy_value(1.0, against=0.0), summary.effect(0, 1)
    assert effect.value - effect.low > 1.5 * (effect.high - effect.value)
    assert gain.low.item() == pytest.approx(effect.low.item(), rel=0.02)
    assert gain.high.item() == pytest.approx(effect.high.item(), rel=0.02)


def test_a_rows_whole_cluster_is_left_out_of_its_instrument():
    random = np.random.default_rng(0)
    case = np.repeat(np.arange(1200), 4)
    judge, u = case % 100, random.normal(size=1200)[case]
    t = random.normal(size=100)[judge] + u + 0.1 * random.normal(size=4800)
    z = np.eye(100)[judge, 1:]
    data = IVDataModule(t, u - t, z, cluster=case, val_fraction=0)
    module = fit(KernelSMMLitModule(nn.Linear(1, 1), kernel="linear"), data)
    others = np.bincount(judge, t)[judge] - np.bincount(case, t)[case]
    expected = np.cov(others, u - t)[0, 1] / np.cov(others, t)[0, 1]
    assert module.model.weight.item() > expected + 0.06
    assert summarize(module, data).params[0].item() == pytest.approx(expected, abs=0.004)
