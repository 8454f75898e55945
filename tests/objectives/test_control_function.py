"""The control function, its test, and the model's own gradient."""

import pytest
import torch
from helpers import (
    assert_has_moved,
    assert_same_weights,
    confounded,
    cut_short,
    datamodule,
    each_module,
    each_module_slowly,
    fit,
    may_warn,
    mlp,
    slow,
    trainer,
    vector,
)
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from benchmarks import stress_designs
from benchmarks.random_designs import RandomDesign
from smm_lightning import (
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    summarize,
)
from smm_lightning.data.batch import as_batch
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.objectives.own_gradient import OwnGradient
from smm_lightning.training.objective import MicroBatch


def fitted(kind, rows, model=None, *, data_options=None, limits=None, **options):
    module = kind(model or StandardizedMLP(1, hidden=(24, 24)), **options)
    data = IVDataModule(**rows, **(data_options or {}))
    fit(module, data, check_val_every_n_epoch=10**6, **(limits or {}))
    return module, summarize(module, data)


def error(module, rows):
    return (module(rows["t"], rows.get("x")) - rows["f_true"]).square().mean().item()


@pytest.mark.parametrize("sparse_iv", [True, False])
@each_module_slowly
@may_warn("The instruments explain")
def test_curved_confounding_invents_no_effect(kind, sparse_iv):
    rows = stress_designs.no_effect(8000, 1)
    model = StandardizedMLP(1, hidden=(24, 24))
    # A new network is nearly zero, and would be right without training.
    model.layers[-1].bias.data.fill_(1.0)
    assert (model(rows["t"]) - rows["f_true"]).square().mean() > 0.2
    module, summary = fitted(kind, rows, model, sparse_iv=sparse_iv)
    # Least squares has an error of 1.1 here, and a linear control function 0.3.
    assert error(module, rows) < 0.05
    assert summary.control_function
    assert "Control function: used" in str(summary)


@pytest.mark.parametrize("val_fraction", [0.2, slow(0)])
@each_module_slowly
def test_a_wrong_control_function_is_rejected(kind, val_fraction):
    rows = stress_designs.scaled(4000, 1)
    split = {"val_fraction": val_fraction}
    module, summary = fitted(kind, rows, data_options=split, sparse_iv=False)
    # The control function has an error of 0.5 here.
    assert error(module, rows) < 0.08
    assert not summary.control_function
    assert "Control function: rejected" in str(summary)


@each_module_slowly
def test_a_start_lets_the_confounding_vary_with_the_instrument(kind):
    rows = stress_designs.scaled(4000, 1)
    assert error(fitted(kind, rows)[0], rows) < 0.02


class Table(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(100, 4), mlp(5, 16, 1)

    def forward(self, t, x):
        return self.head(torch.cat([t, self.table(x[:, 0])], 1))


@pytest.mark.slow
@each_module
def test_the_own_gradient_learns_ids_from_the_moments_alone(kind):
    rows, item = confounded(4000), torch.randint(100, (4000, 1))
    level = torch.randn(100)[item]
    rows = {**rows, "x": item, "y": rows["y"] + level, "f_true": 2 * rows["t"] + 1 + level}
    module, summary = fitted(kind, rows, Table(), control_function=False)
    assert error(module, rows) < 0.15
    assert not summary.control_function


def test_several_outcomes_and_treatments_with_weights():
    z, u = torch.randn(2, 3000, 2)
    t = z + u
    truth = torch.stack([t[:, 0].abs() + t[:, 1], t[:, 1].sin()], 1)
    rows = {"t": t, "y": truth + u.sum(1, keepdim=True), "z": z, "f_true": truth}
    module, _ = fitted(KernelSMMLitModule, {**rows, "weight": torch.rand(3000)}, mlp(2, 24, 2))
    assert error(module, rows) < 0.05


@pytest.mark.parametrize(("used", "source"), [(True, "control function"), (False, "model's own")])
@cut_short
def test_a_shape_that_the_instrument_cannot_pin_is_reported(used, source):
    with pytest.warns(FitWarning, match=f"little more than a slope.*{source}"):
        fitted(
            SMMLitModule,
            stress_designs.tian_c(3000, 1),
            limits={"max_steps": 150},
            keep_best=False,
            control_function=used,
        )


@cut_short
def test_an_untested_control_function_is_reported():
    with pytest.warns(FitWarning, match="ended before it was tested"):
        fitted(SMMLitModule, confounded(), limits={"max_steps": 60})


@each_module_slowly
@cut_short
def test_a_fit_resumes_exactly_from_every_phase(kind):
    # A round of the kernel solver is then an epoch, of 16 batches.
    options, every, steps = (
        ({}, 70, 980) if kind is SMMLitModule else ({"max_iter": 20, "stages": 20}, 16, 272)
    )

    def run(path=None):
        module = kind(mlp(1, 16, 1), seed=0, sparse_iv=False, **options)
        saver = ModelCheckpoint(".", "{step}", every_n_train_steps=every, save_top_k=-1)
        saving = {} if path else {"enable_checkpointing": True, "callbacks": [saver]}
        data = IVDataModule(**stress_designs.scaled(4000, 1), val_fraction=0)
        trainer(max_steps=steps, **saving).fit(module, data, ckpt_path=path, weights_only=True)
        return module

    unbroken, first = run(), {}
    for step in range(4 * every, steps, every):
        stopping = torch.load(f"step={step}.ckpt")["smm_lightning"]["progress"]["stopping"]
        first.setdefault(stopping["phase"], f"step={step}.ckpt")
    assert {"control", "moments"} < set(first)
    assert_has_moved(unbroken.model, mlp(1, 16, 1))
    for path in first.values():
        resumed = run(path)
        assert_same_weights(resumed, unbroken)
        torch.testing.assert_close(
            resumed.record.progress["live"], unbroken.record.progress["live"], rtol=0, atol=0
        )


@cut_short
def test_the_own_gradient_has_the_smoothed_moment_and_the_transport_metric():
    class Look(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            game, model = module.engine, module.model
            rows = game.design.convert(as_batch(batch))
            (own,) = (term for term in game.terms if isinstance(term, OwnGradient))
            part = game.with_transport.evaluate(
                MicroBatch(rows=rows, phase="moments", step=0, seed=(0,))
            )
            self.found = own.loss(part, part.psi.total(), part.plain) / own.share

            def jet(t):
                t = t.clone().requires_grad_()
                slope = torch.autograd.grad(model(t).sum(), t, create_graph=True)[0]
                return model(t), slope, torch.autograd.grad(slope.sum(), t)[0]

            size, unit = 0.3 * game.design.units.t_scale**2, game.traits.moment_scale
            f, _, bend = jet(rows.batch.t)
            metric = size * (jet(own.rows.batch.t)[1] / unit).square().mean()
            drawn = game.design.draw_seeded(rows, mix_seed(0, -2), game.ranks)
            psi = (rows.batch.y - f - size * bend / 2) / unit
            self.expected = (
                psi / (0.2 + metric) * (game.design.treatment_model.reference - model(drawn)) / unit
            )

    look, data = Look(), IVDataModule(**confounded(dtype=torch.float64))
    options = {"epsilon": 0.3, "reg": 0.2, "laplacian": "exact", "control_function": False}
    fit(
        SMMLitModule(mlp(1, 8, 1), **options),
        data,
        max_steps=1,
        precision="64-true",
        callbacks=[look],
    )
    torch.testing.assert_close(look.found, look.expected[:, 0])


@pytest.mark.parametrize("used", [False, True])
@cut_short
def test_the_users_instrument_net_is_trained_and_counts(used):
    found = []
    for seed in (1, 2):
        module = SMMLitModule(mlp(1, 8, 1), mlp(1, 8, 1, seed=seed), control_function=used, seed=0)
        found.append(vector(fit(module, datamodule(), max_steps=40).model))
        assert not torch.equal(vector(module.instrument_net), vector(mlp(1, 8, 1, seed=seed)))
    assert not torch.allclose(*found, atol=1e-4)


@pytest.mark.parametrize("number", range(6))
def test_random_designs_meet_the_moment_restriction(number):
    rows = RandomDesign(number)(20_000, 0)
    u = torch.cat([rows["z"], rows.get("x", rows["z"])], 1)
    moments = (rows["y"] - rows["f_true"]) * torch.cat([u, u.abs()], 1)
    assert (moments.mean(0) / moments.std(0)).abs().max() * 20_000**0.5 < 4


@pytest.mark.parametrize(("levels", "covariates"), [(2, 0), slow(3, 0), (2, 4)])
@may_warn("instrument takes only")
def test_an_instrument_with_few_values_does_not_fail_the_pooled_test(levels, covariates):
    class Spy(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            self.function = module.engine.selector.control_function

    z, u = torch.randint(levels, (1000, 1)).float(), torch.randn(1000, 1)
    t = z + u + 0.3 * torch.randn(1000, 1)
    y = t + u + 0.3 * torch.randn(1000, 1)
    x = torch.randn(1000, covariates) if covariates else None
    module, seen = SMMLitModule(mlp(1 + covariates, 8, 1)), Spy()
    fit(module, IVDataModule(t, y, z, x), callbacks=[seen])
    assert seen.function.pooled_z_score(1000) < 2.3
    assert module.record.test_result == "accepted"


@may_warn("The instruments explain", "instrument is weak")
def test_confounding_may_vary_with_the_instrument_of_any_treatment():
    design = RandomDesign(130)
    assert (len(design.treatments), design.confounding) == (5, "changing sign")
    rows = design(design.rows, 100_260)
    module = SMMLitModule(StandardizedMLP(5))
    fit(module, IVDataModule(**rows, seed=130))
    # Training that takes this confounding for curves in t ends above 0.04.
    assert error(module, rows) < 0.015


# Weights that gain by chance, or by following the confounding, have errors of 0.03, 2 and 0.011.
@pytest.mark.parametrize(("number", "bound"), [(9, 0.015), (44, 0.05), slow(334, 0.002)])
@may_warn("The instruments explain")
def test_a_gain_that_the_moments_do_not_confirm_leaves_the_start_in_place(number, bound):
    design = RandomDesign(number)
    rows = design(design.rows, 100_000 + 2 * number)
    torch.manual_seed(number)
    data = IVDataModule(**rows, seed=number)
    module = fit(SMMLitModule(StandardizedMLP(rows["t"].shape[1])), data)
    assert error(module, design(5000, 100_001 + 2 * number)) < bound
