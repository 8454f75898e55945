"""A summary stands by itself, and knows which rows its fit has seen."""

import logging

import numpy as np
import pytest
import torch
from helpers import (
    confounded,
    cut_short,
    datamodule,
    each_module_slowly,
    fit,
    linear,
    may_warn,
    mlp,
)

from benchmarks.ordinary_designs import few_rows
from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, summarize
from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.inference.bootstrap import _reweighted
from smm_lightning.moments import BoundedMoment
from smm_lightning.nuisance.learner import Learner
from smm_lightning.wrapping.calling import Caller


@pytest.mark.parametrize(
    "options", [{}, {"bootstrap_draws": 5, "trainer_options": {"max_steps": 5}, "progress": False}]
)
@pytest.mark.parametrize(
    "make",
    [
        lambda: SMMLitModule(mlp(1, 8, 1)),
        lambda: KernelSMMLitModule(linear(), moment_fn=BoundedMoment()),
    ],
)
@cut_short
@may_warn("restriction is rejected")
def test_more_training_changes_no_answer(make, options):
    module, rows = fit(make(), datamodule(), max_steps=30), confounded()
    early, late = (summarize(module, datamodule(), **options) for _ in range(2))

    def answers(summary):
        found = summary.effect(0, 1), summary.average_derivative()
        return [v.item() for e in found for v in (e.value, e.std_error)]

    expected = answers(early)
    fit(module, IVDataModule(**{**rows, "y": -9 * rows["y"]}), max_steps=60)
    assert module(torch.ones(1, 1)).item() < 1
    assert answers(late) == answers(early) == expected


@cut_short
@may_warn("instrument is weak")
def test_printing_only_formats(monkeypatch):
    data = IVDataModule(**{**confounded(), "z": torch.randn(400), "x": torch.randn(400, 2)})
    summary = summarize(fit(SMMLitModule(mlp(3, 8, 1)), data, max_steps=5), data, errors="sandwich")
    monkeypatch.setattr(Caller, "_adapted", lambda *_: pytest.fail("the model was called"))
    monkeypatch.setattr(Learner, "fit", lambda *_: pytest.fail("a regression was fitted"))
    assert "average derivative" in repr(summary)
    assert "Anderson–Rubin set" in repr(summary)


def test_the_bootstrap_varies_a_cell_as_its_units_vary():
    counts = torch.tensor([1.0, 25.0]).repeat(2000)
    rows = as_batch({**confounded(4000), "frequency_weight": counts})
    factors = (_reweighted(rows, np.random.default_rng(0)).weight / counts).view(-1, 2)
    assert factors.mean(0).tolist() == pytest.approx([1, 1], abs=0.06)
    assert factors.std(0).tolist() == pytest.approx([1, 0.2], rel=0.1)


@each_module_slowly
def test_sparse_iv_needs_no_other_addition(kind):
    module = kind(mlp(9, 8, 1), control_function=False, own_gradient=False)
    limit = {"max_steps": 500} if kind is SMMLitModule else {}
    fit(module, IVDataModule(**few_rows(300, 2)), check_val_every_n_epoch=1000, **limit)
    assert "started from a sparse IV regression." in module.record.extras["start_note"]


@pytest.mark.parametrize(
    ("make", "rows", "reason"),
    [
        (lambda f: KernelSMMLitModule(f, kernel="linear"), 400, "a linear kernel"),
        (lambda f: SMMLitModule(f, linear()), 400, "a parametric instrument_net"),
        (SMMLitModule, 60, "fewer than 50 rows"),
        (lambda f: SMMLitModule(f, keep_best=False), 400, "keep_best=False"),
        (SMMLitModule, 400, "too short"),
        (lambda f: SMMLitModule(f, sparse_iv=False), 400, None),
    ],
)
@cut_short
@may_warn("restriction is rejected")
def test_the_log_and_the_notes_say_why_there_was_no_start(make, rows, reason, caplog):
    caplog.set_level(logging.DEBUG, "lightning.pytorch")
    module = fit(make(mlp(1, 8, 1)), data := datamodule(rows), max_steps=2)
    for text in (caplog.text, " ".join(summarize(module, data).notes)):
        assert reason in text if reason else "sparse IV" not in text


def test_the_bootstrap_keeps_a_second_clustering_beside_windows_of_time():
    store, week = torch.cartesian_prod(torch.arange(5), torch.arange(12)).T
    t = torch.zeros(60, 1)
    rows = Batch(t, t, t, cluster=torch.stack([store, week], 1), time=week / 3)
    weight = _reweighted(rows, np.random.default_rng(0)).weight.view(5, 4, 3)
    assert weight.equal(weight[:, :, :1].expand(5, 4, 3))
    assert len(weight.unique()) == 20
    assert torch.linalg.matrix_rank(weight[:, :, 0]) == 1
