"""Training for a stated attack."""

from unittest.mock import patch

import pytest
import torch
from helpers import (
    assert_same_weights,
    confounded,
    cut_short,
    datamodule,
    each_module,
    each_module_slowly,
    fit,
    linear,
    may_warn,
    mlp,
    trainer,
    two_stage,
    vector,
)
from torch import nn

from smm_lightning import FGSMRobustness, IVDataModule, SMMLitModule, summarize
from smm_lightning.maths.attacks import signed_step
from smm_lightning.maths.derivatives import rademacher
from smm_lightning.objectives.attack import AttackPenalty


def fragile(n, seed):
    """The last 8 columns are faint copies of the first, on which a fit can lean at no cost."""
    rows = confounded(n, seed)
    t = rows["t"]
    return {**rows, "t": torch.cat([t, 0.03 * t.expand(n, 8)], 1), "f_true": 2 * t + 1}


def test_a_step_has_the_full_strength_and_one_sense_for_a_whole_row():
    slope = torch.randn(200, 2, 3)
    senses = (signed_step(slope, 0.25, rademacher) / slope.sign()).flatten(1)
    assert (senses == senses[:, :1]).all()
    assert senses.unique().tolist() == [-0.25, 0.25]


@each_module_slowly
def test_least_squares_for_an_attack_is_a_ridge_regression(kind):
    rows, strength, weight = confounded(2000), 1.0, 0.5
    t, y = (rows[name].double()[:, 0] - rows[name].mean() for name in "ty")
    expected = (t @ y / len(t)) / (t.square().mean() + weight * strength**2)
    options = {"objective": "least_squares", "attack_strength": strength, "attack_weight": weight}
    module = fit(kind(linear(), **options), IVDataModule(**rows, val_fraction=0))
    assert module.model.weight.item() == pytest.approx(expected.item(), abs=0.03)


@each_module_slowly
def test_a_network_holds_under_pgd_and_under_torchattacks(kind):
    attacks = ["pgd", pytest.importorskip("torchattacks").BIM]
    data, test, errors = IVDataModule(**fragile(1000, 0)), fragile(500, 1), {}
    for strength in (0.0, 0.2):
        model = mlp(9, 16, 1, seed=1)
        model[0].weight.data[:, 1:] *= 10
        module = kind(model, attack_strength=strength)
        fit(module, data, check_val_every_n_epoch=1000, max_steps=1500 if strength else 200)
        for attack in attacks:
            robustness = FGSMRobustness((0.2,), attack=attack)
            trainer(callbacks=[robustness]).test(module, iter([test]), verbose=False)
            errors[strength, attack] = robustness.results[0.2]
    # The true function itself has 0.16.
    assert all(errors[0.2, attack] < 1.2 < errors[0.0, attack] / 4 for attack in attacks)


@pytest.mark.parametrize("laplacian", ["antithetic", "exact", "hutchinson", "none"])
@cut_short
@may_warn("more treatments")
def test_a_step_takes_one_more_pass_along_the_models_own_slope(laplacian):
    calls, seen, attacked = {0.0: 0, 0.1: 0}, [], AttackPenalty.attacked

    def spy(term, rows, slope, *rest):
        if slope is None:
            return attacked(term, rows, slope, *rest)
        with torch.enable_grad():
            t = rows.t.clone().requires_grad_()
            (own,) = torch.autograd.grad(term.moment.caller.network.forward(t).sum(), t)
        seen.append(torch.cosine_similarity(own, slope).abs().median())
        return attacked(term, rows, slope, *rest)

    class Counted(SMMLitModule):
        def training_step(self, *arguments):
            strength = self.settings.attack_strength
            hook = self.model.register_forward_hook(
                lambda *_: calls.update({strength: calls[strength] + 1})
            )
            with hook:
                return super().training_step(*arguments)

    rows = confounded()
    data = IVDataModule(**{**rows, "t": torch.cat([rows["t"], torch.randn(400, 2)], 1)})
    with patch.object(AttackPenalty, "attacked", spy):
        for strength in calls:
            module = Counted(mlp(3, 16, 1), attack_strength=strength, laplacian=laplacian)
            fit(module, data, max_steps=10)
    assert calls[0.1] == calls[0.0] + 10
    assert len(seen) == 10
    assert min(seen) > 0.99


@each_module_slowly
def test_the_summary_is_of_the_causal_function_and_says_so(kind):
    rows = confounded(1000)
    data = IVDataModule(**rows, val_fraction=0)
    module = fit(kind(linear(), attack_strength=1.0), data)
    biased, summary = vector(module.model), summarize(module, data)
    assert biased[0] < 1.85
    assert summary.params == pytest.approx(two_stage(rows), abs=0.03)
    assert "biased on purpose" in " ".join(summary.notes)
    assert torch.equal(vector(module.model), biased)


@each_module
@cut_short
def test_a_fit_for_an_attack_resumes_exactly(kind):
    def make():
        return kind(mlp(1, 16, 1), attack_strength=0.2)

    fit(make(), datamodule(), max_epochs=1).trainer.save_checkpoint("part.ckpt")
    trainer(max_epochs=2).fit(resumed := make(), datamodule(), ckpt_path="part.ckpt")
    assert_same_weights(resumed, fit(make(), datamodule(), max_epochs=2))


@each_module
def test_a_treatment_that_no_attack_can_move_is_refused(kind):
    class Label(nn.Linear):
        def forward(self, t):
            return super().forward((t > 0).float())

    with pytest.raises(ValueError, match="leave attack_strength out"):
        fit(kind(Label(1, 1), gamma_t=float("inf"), gamma_y=1.0, attack_strength=0.1), datamodule())
    for options in ({"attack_strength": -1}, {"attack_weight": 0}):
        with pytest.raises(ValueError, match="attack_"):
            kind(linear(), **options)
