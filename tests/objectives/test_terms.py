"""Both solvers call the same loss terms."""

import pytest
import torch
from helpers import confounded, cut_short, datamodule, each_module, fit, linear, mlp
from lightning.pytorch import Callback
from torch import nn

from smm_lightning import IVDataModule, KernelSMMLitModule
from smm_lightning.maths.vectors import assign, flatten, unflatten
from smm_lightning.objectives.loss_term import LossTerm, LossTerms
from smm_lightning.training import solver
from smm_lightning.training.loss_terms import loss_terms


class Ridge(LossTerm):
    """Pulls the predictions toward zero."""

    def loss(self, part, psi, plain):
        return (part.rows.batch.y / self.scale - plain).square().sum(1) / 2


@each_module
def test_a_new_term_needs_only_its_line_in_the_table(kind, monkeypatch):
    def with_ridge(problem, *arguments):
        term = Ridge()
        term.scale = problem.moment.scale
        return LossTerms([*loss_terms(problem, *arguments), term])

    monkeypatch.setattr(solver, "loss_terms", with_ridge)
    module = kind(linear(), objective="least_squares")
    fit(module, datamodule(2000, val_fraction=0, batch_size=500))
    # Least squares alone has a slope of 2.5.
    assert module.model.weight.item() == pytest.approx(1.25, abs=0.05)


class PartlyLinear(nn.Module):
    def __init__(self):
        super().__init__()
        self.curve, self.line = mlp(1, 4, 4, 1), linear()

    def forward(self, t, x):
        return self.curve(t) + self.line(x)


@pytest.mark.parametrize("phase", ["control", "test", "moments"])
@cut_short
def test_the_gradient_for_lbfgs_is_that_of_the_loss_with_all_terms(phase):
    class Look(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            stages, parameters = module.engine, module.engine.weights.parameters
            stages.selector.stopping.phase = phase
            stages._reweight()
            stages._loss_and_gradient()
            for term in stages.terms:
                term.refresh(phase)
            start = flatten(parameters) + 0.1
            direction, found = torch.randn_like(start), []
            for size in (0, 1e-5, -1e-5):
                assign(parameters, unflatten(start + size * direction, parameters))
                found.append(stages._loss_and_gradient())
            self.slopes = found[0][1] @ direction, (found[1][0] - found[2][0]) / 2e-5
            self.terms = {type(term).__name__ for term in stages.terms}

    rows, x, look = confounded(), torch.randn(400, 1), Look()
    data = IVDataModule(rows["t"] + x**2, rows["y"] + 3 * x**2, rows["z"], x)
    module = KernelSMMLitModule(
        PartlyLinear(), attack_strength=0.2, extra_loss=lambda model, _: model.line.weight**2
    )
    fit(module, data, max_steps=1, precision="64-true", callbacks=[look])
    assert len(look.terms) == 6
    torch.testing.assert_close(*look.slopes, rtol=1e-3, atol=0)
