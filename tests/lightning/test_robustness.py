import pytest
import torch
import torchattacks
from helpers import (
    confounded,
    cut_short,
    datamodule,
    fit,
    linear,
    loader,
    mlp,
    trainer,
    vector,
)
from lightning.pytorch.callbacks import LambdaCallback

from smm_lightning import FGSMRobustness, IVDataModule, SMMLitModule


def curve(model, rows, stage="test", **options):
    callback = FGSMRobustness((0, 0.1, 0.5), **options)
    data = IVDataModule(**rows, val_data=rows, test_data=rows)
    getattr(trainer(callbacks=[callback]), stage)(SMMLitModule(model), data, verbose=False)
    return callback.results


def wide_rows():
    return {"t": 5 * torch.randn(60, 3), "y": 30 * torch.randn(60, 1), "z": torch.randn(60, 1)}


@pytest.mark.parametrize("stage", ["validate", "test"])
@pytest.mark.parametrize("attack", ["fgsm", "pgd"])
@pytest.mark.parametrize("target", ["y", "f_true"])
def test_a_linear_models_curve_has_a_closed_form(stage, attack, target):
    rows, model = wide_rows(), linear(3)
    rows[target] = torch.randn(60, 1)
    with torch.no_grad():
        miss, reach = (model(rows["t"]) - rows[target]).abs(), model.weight.abs().sum()
    expected = {s: float((miss + s * reach).square().mean()) for s in (0, 0.1, 0.5)}
    assert curve(model, rows, stage, attack=attack) == pytest.approx(expected, rel=1e-5)


def test_fgsm_matches_torchattacks():
    rows, model = wide_rows(), mlp(3, 16, 1)
    assert curve(model, rows, attack=torchattacks.FGSM) == pytest.approx(
        curve(model, rows), rel=1e-6
    )


@pytest.mark.parametrize("attack", [torchattacks.BIM, torchattacks.PGD])
def test_iterated_torchattacks_reach_our_pgd(attack):
    rows, model = wide_rows(), mlp(3, 16, 1)
    ours, theirs = curve(model, rows, attack="pgd"), curve(model, rows, attack=attack)
    assert theirs[0.5] - theirs[0] == pytest.approx(ours[0.5] - ours[0], rel=0.02)


@pytest.mark.parametrize("attack", ["fgsm", "pgd", torchattacks.FGSM])
def test_attacks_stay_in_bounds(attack):
    rows = {"t": torch.linspace(0.9, 1, 20), "y": -torch.ones(20), "z": torch.randn(20)}
    model = linear()
    model.weight.data.fill_(1), model.bias.data.zero_()
    assert curve(model, rows, attack=attack, bounds=(0, 1))[0.5] == pytest.approx(4)


def test_mode_and_gradients_are_left_alone():
    model = torch.nn.Sequential(mlp(1, 8, 8), torch.nn.Dropout(), linear(8))
    model[2].eval()
    marker = LambdaCallback(
        on_validation_start=lambda *_: setattr(model[2].weight, "grad", torch.ones(1, 8))
    )
    validation = trainer(callbacks=[marker, FGSMRobustness()])
    validation.validate(SMMLitModule(model), loader(confounded(40)), verbose=False)
    assert [layer.training for layer in model] == [True, True, False]
    assert model[0][0].weight.grad is None
    assert torch.equal(model[2].weight.grad, torch.ones(1, 8))


@cut_short
def test_it_runs_in_fit_only_on_request_and_changes_nothing():
    callbacks = [FGSMRobustness((0.1,), during_fit=asked) for asked in (False, True)]
    fits = [
        fit(SMMLitModule(mlp(1, 8, 1)), datamodule(), callbacks=[c], max_epochs=2)
        for c in callbacks
    ]
    assert [list(callback.results) for callback in callbacks] == [[], [0.1]]
    assert torch.equal(vector(fits[0]), vector(fits[1]))
