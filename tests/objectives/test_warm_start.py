"""The start and the last step of a network whose treatment is high-dimensional."""

import pytest
import torch
from helpers import cut_short, fit, linear, mlp
from lightning.pytorch.callbacks import ModelCheckpoint

from smm_lightning import IVDataModule, SMMLitModule
from smm_lightning.data.batch import as_batch
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.ranks import ALONE
from smm_lightning.data.sample import Sample
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.warm_start import visible_share
from smm_lightning.training.rescaling import rescale
from smm_lightning.training.score import HeldOutRows


def shown(n):
    """t shows the cause along one direction, and the confounder along another."""
    generator = torch.Generator().manual_seed(0)
    z, u = torch.randn(2, n, 1, generator=generator)
    noise = torch.randn(n, 40, generator=generator)
    t = torch.cat([z.expand(n, 20), u.expand(n, 20)], 1) + 0.3 * noise
    return {"t": t, "y": z + u, "z": z, "f_true": z}


@cut_short
def test_the_start_does_not_teach_a_confounder_that_the_treatment_shows():
    rows = shown(2000)
    module = SMMLitModule(mlp(40, 16, 1))
    fit(module, IVDataModule(**rows), max_steps=500, check_val_every_n_epoch=999)
    # Least squares on y has an error of 1.
    assert (module(rows["t"]) - rows["f_true"]).square().mean() < 0.1
    assert module.model[-1].weight.ne(module.record.progress["best"][-2]).any()


@pytest.mark.parametrize("slope", [0.6, 1.0, 1.5])
@cut_short
def test_held_out_moments_set_a_networks_scale_and_level(slope):
    rows, model = shown(4000), torch.nn.Sequential(mlp(40, 30, 1, activation=torch.nn.Identity))
    module = fit(SMMLitModule(model), IVDataModule(**rows), max_steps=1)
    (first, _, last), batch, design = model[0], as_batch(rows), module.plan.design
    with torch.no_grad():
        first.weight.zero_()[0, :20], last.weight.zero_()[0, 0] = 1 / 20, slope
        first.bias.zero_(), last.bias.fill_(slope - 1)
    # The errors of these few held-out rows alone would be 0.1.
    problem = Problem(module.moment(), design, FitData(Sample.of(batch[100:]), None, ALONE))
    held_out = HeldOutRows(problem.moment, design, batch[:100], problem.scoring_basis, ALONE)
    rescale(problem, held_out, list(model.parameters()))
    assert [last.weight[0, 0].item(), last.bias.item()] == pytest.approx([1, 0], abs=0.05)


@pytest.mark.parametrize(("apart", "share"), [(1, 0), (0, 1)])
def test_the_start_uses_y_itself_where_the_instrument_can_undo_its_bias(apart, share):
    rows = shown(2000)
    t = rows["t"] if apart else rows["t"] + rows["t"].flip(1) + torch.randn(2000, 40)
    z, weight = rows["z"].double(), torch.full((2000,), 1 / 2000).double()
    found = visible_share(t.double(), z, z, rows["y"] - z, weight)
    assert found == pytest.approx(share, abs=0.05)


@cut_short
def test_a_monitor_chooses_only_among_rescaled_weights(monkeypatch):
    monkeypatch.setattr("smm_lightning.training.schedule.WARM_UP_HALF_LIFE", 10)
    monkeypatch.setattr("smm_lightning.training.schedule.GAME_PATIENCE", 1)
    saver = ModelCheckpoint(".", monitor="val_score")
    fit(
        SMMLitModule(mlp(40, 16, 1)),
        IVDataModule(**shown(2000)),
        max_steps=200,
        callbacks=[saver],
        enable_checkpointing=True,
    )
    saved = torch.load(saver.best_model_path)
    (first, *_, last, _) = saved["smm_lightning"]["progress"]["best"]
    assert saved["state_dict"]["model.0.weight"].equal(first)
    assert not saved["state_dict"]["model.2.weight"].equal(last)


@cut_short
def test_a_linear_head_on_a_wide_embedding_is_regularised():
    rows = shown(1500)
    rows["t"] = torch.nn.functional.normalize(
        rows["t"] @ torch.randn(40, 150) + torch.randn(1500, 150)
    )
    module = fit(
        SMMLitModule(linear(150)), IVDataModule(**rows), max_steps=400, check_val_every_n_epoch=999
    )
    # Least squares on the true function itself leaves 0.156.
    assert (module(rows["t"]) - rows["f_true"]).square().mean() < 0.2
