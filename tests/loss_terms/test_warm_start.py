"""The start and the last step of a network whose treatment is high-dimensional."""

import pytest
import torch
from helpers import fit, mlp

from smm_lightning import IVDataModule, SMMLitModule
from smm_lightning.data.batch import as_batch
from smm_lightning.data.ranks import ALONE
from smm_lightning.model_selection.rescaling import rescale
from smm_lightning.model_selection.score import HeldOutRows
from smm_lightning.objectives.basis import scoring_basis


def shown(n):
    """t shows the cause along one direction, and the confounder along another."""
    generator = torch.Generator().manual_seed(0)
    (z, u), noise = (
        torch.randn(2, n, 1, generator=generator),
        torch.randn(n, 40, generator=generator),
    )
    t = torch.cat([z.expand(n, 20), u.expand(n, 20)], 1) + 0.3 * noise
    return {"t": t, "y": z + u, "z": z, "f_true": z}


def test_the_start_does_not_teach_a_confounder_that_the_treatment_shows():
    rows = shown(2000)
    module = SMMLitModule(mlp(40, 16, 1))
    fit(module, IVDataModule(**rows), max_steps=500, check_val_every_n_epoch=999)
    # Least squares on y has an error of 1.
    assert (module(rows["t"]) - rows["f_true"]).square().mean() < 0.1
    assert module.model[-1].weight.ne(module.record.progress["best"][-2]).any()


@pytest.mark.parametrize("slope", [0.6, 1.0, 1.5])
def test_held_out_moments_set_a_networks_scale_and_level(slope):
    rows, model = shown(4000), torch.nn.Sequential(mlp(40, 30, 1, activation=torch.nn.Identity))
    module = fit(SMMLitModule(model), IVDataModule(**rows), max_steps=1)
    (first, _, last), batch, design = model[0], as_batch(rows), module.plan.design
    with torch.no_grad():
        first.weight.zero_()[0, :20], last.weight.zero_()[0, 0] = 1 / 20, slope
        first.bias.zero_(), last.bias.fill_(slope - 1)
    held_out = HeldOutRows(
        module.moment(),
        design,
        batch,
        lambda: scoring_basis(design, batch, parametric=False),
        ALONE,
    )
    rescale(held_out, list(model.parameters()))
    assert [last.weight[0, 0].item(), last.bias.item()] == pytest.approx([1, 0], abs=0.05)
