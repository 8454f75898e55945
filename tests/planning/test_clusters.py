"""Clusters in the split, the plan and the warnings."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import confounded, cut_short, fit, linear, mlp, trained_on, trainer
from torch.utils.data import DataLoader

from benchmarks.estimators import error, two_stage
from benchmarks.ordinary_designs import panel, villages
from benchmarks.random_designs import RandomDesign
from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.data.batch import as_batch, concatenate
from smm_lightning.data.units import Units
from smm_lightning.inference.row_checks import undeclared_clusters
from smm_lightning.maths.variance import design_effect, pair_sum
from smm_lightning.objectives.design import Design


def sides(data):
    loaders = data.train_dataloader(), data.val_dataloader()
    return [concatenate(list(map(as_batch, loader))) for loader in loaders]


def shared(data, column=0):
    train, val = (set(side.cluster.view(len(side), -1)[:, column].tolist()) for side in sides(data))
    return len(train & val)


def test_clusters_are_held_out_whole_and_no_row_is_lost():
    rows = villages(1000, 0)
    data = IVDataModule(**{**rows, "cluster": np.array([f"v{c}" for c in rows["cluster"]])})
    train, val = sides(data)
    assert (shared(data), len(val)) == (0, 200)
    assert torch.equal(torch.cat([train.y, val.y]).sort(0).values, rows["y"].sort(0).values)


def test_of_two_clusterings_the_coarser_stays_whole():
    cluster = torch.stack([torch.arange(600) % 100, torch.arange(600) // 30], 1)
    assert shared(IVDataModule(**confounded(600), cluster=cluster), 1) == 0


@pytest.mark.parametrize(
    "rows",
    [panel(1200, 0), {**confounded(), "cluster": torch.arange(400) % 5}],
    ids=["an effect for each", "too few"],
)
def test_clusters_that_cannot_be_spared_are_split_by_row(rows):
    assert shared(IVDataModule(**rows)) >= 5


@pytest.mark.parametrize("validates", [False, True])
@cut_short
def test_any_loaders_clusters_are_set_aside_whole(validates):
    rows = villages(1000, 0)
    records = [{name: values[index] for name, values in rows.items()} for index in range(1000)]
    module = SMMLitModule(mlp(5, 8, 8, 1))
    loaders = [DataLoader(records[i::2], 100) for i in (0, 1)]
    trainer(max_steps=1).fit(module, *loaders[: 1 + validates])
    aside = (module.plan.design.convert(as_batch(rows)).weight == 0).view(50, 20).float().mean(1)
    assert aside.sort().values.tolist() == [0] * 40 + [1] * 10
    assert module.plan.design.effective_rows < 150


def test_villages_end_near_the_line_and_are_not_called_poor():
    rows, test = villages(2000, 0), villages(2000, 1)
    module = fit(KernelSMMLitModule(mlp(5, 24, 1)), data := IVDataModule(**rows))
    assert error(module, test) < 1.5 * error(two_stage(trained_on(module, data)), test)


def test_a_panel_is_not_called_poor():
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        fit(KernelSMMLitModule(mlp(150, 8, 1)), IVDataModule(**panel(1200, 0)))


def test_undeclared_clusters_are_named():
    rows = {name: values for name, values in villages(2000, 0).items() if name != "cluster"}
    with pytest.warns(FitWarning, match="takes 100 values.*cluster="):
        fit(KernelSMMLitModule(linear(5)), IVDataModule(**rows), max_steps=1)


def test_independent_rows_that_share_a_judge_are_not():
    designs = (d for d in map(RandomDesign, range(500, 800)) if d.instrument == "judges")
    batches = [as_batch(d(2000, 0)) for d in designs if d.cluster_size == 1 and not d.arms]
    said = [
        undeclared_clusters(
            SimpleNamespace(rows=rows, design=Design(Units.of(rows, standardize=True), 2000))
        )
        for rows in batches
    ]
    assert len(said) > 15
    assert sum(map(bool, said)) <= 0.1 * len(said)


def test_sums_over_clusters_match_their_definitions():
    scores, labels = torch.randn(30, 3).double() + 1, torch.arange(30) // 3
    products, same = scores @ scores.T, labels[:, None] == labels
    assert design_effect(scores, labels) == pytest.approx(products[same].sum() / products.trace())
    between = products.view(10, 3, 10, 3).sum((1, 3)).fill_diagonal_(0)
    assert pair_sum(scores, labels) == pytest.approx(
        (between.sum().item(), 2**0.5 * between.norm().item())
    )
