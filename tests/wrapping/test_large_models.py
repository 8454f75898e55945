"""Models that only just fit on their device."""

import gc
import os

import pytest
import torch
from helpers import (
    assert_same_weights,
    confounded,
    cut_short,
    datamodule,
    each_module,
    fit,
    linear,
    may_warn,
    mlp,
    slow,
    trainer,
    vector,
)
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.checkpoint import checkpoint

from smm_lightning import (
    FGSMRobustness,
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    summarize,
)
from smm_lightning.training.objective import MicroBatch


class Reader(nn.Module):
    """A table that makes the model large, a block, and a head. It notes how it is called."""

    calls = frozenset()

    def __init__(self, head=None, rows=20_000, checkpoints=False):
        super().__init__()
        self.block, self.head = mlp(8, 8), mlp(9, 16, 1) if head is None else head
        self.table, self.checkpoints = nn.Embedding(rows, 8).requires_grad_(False), checkpoints

    def forward(self, t, x):
        hidden = self.table(x[:, 0].long())
        if self.checkpoints and torch.is_grad_enabled() and self.training:
            hidden = checkpoint(self.block, hidden.requires_grad_(), use_reentrant=True)
        else:
            hidden = self.block(hidden)
        Reader.calls |= {(len(t), hidden.dtype)}
        return self.head(torch.cat([t, hidden], 1))


def items(n=600, batch_size=24):
    return IVDataModule(**confounded(n), x=torch.arange(n) % 5, batch_size=batch_size)


def slope(module):
    return module(torch.tensor([-1.0, 1.0]), torch.zeros(2)).diff(dim=0).item() / 2


def probe():
    model = Reader(linear(9))
    model.block.requires_grad_(False)
    return model


@pytest.mark.parametrize("make", [Reader, probe], ids=["network", "linear head"])
@pytest.mark.parametrize(
    ("kind", "precision", "dtype"),
    [
        (SMMLitModule, 32, torch.float32),
        (SMMLitModule, "bf16-mixed", torch.bfloat16),
        (KernelSMMLitModule, 32, torch.float32),
    ],
)
@cut_short
@may_warn("not identified")
def test_no_call_is_larger_or_more_precise_than_the_steps(kind, precision, dtype, make):
    Reader.calls, data = frozenset(), items()
    module = kind(make(), **({"stages": 1, "max_iter": 20} if kind is KernelSMMLitModule else {}))
    attack = FGSMRobustness((0.1,), during_fit=True)
    fit(
        module,
        data,
        max_steps=150,
        precision=precision,
        callbacks=[attack],
        check_val_every_n_epoch=4,
    )
    assert max(rows for rows, _ in Reader.calls) == 24
    assert {found for _, found in Reader.calls} == {dtype}
    assert module.plan.model.parametric == (make is probe)
    assert slope(module) == pytest.approx(2, abs=0.3)
    assert summarize(module, data).average_derivative().value.item() == pytest.approx(2, abs=0.2)
    assert max(rows for rows, _ in Reader.calls) == 24


@cut_short
def test_small_models_keep_their_long_calls_and_their_float64():
    assert fit(
        SMMLitModule(linear()), datamodule(), max_steps=1, precision="bf16-mixed"
    ).plan.model.precise
    assert (
        fit(SMMLitModule(StandardizedMLP()), datamodule(), max_steps=1).plan.model.max_rows is None
    )


@cut_short
def test_statistics_are_taken_over_many_calls():
    model = nn.Sequential(nn.BatchNorm1d(1), StandardizedMLP(1))
    data = datamodule(val_fraction=0, batch_size=20)
    fit(SMMLitModule(model), data, max_steps=1, precision="bf16-mixed")
    assert model[0].running_mean.item() == pytest.approx(confounded()["t"].mean().item(), abs=1e-3)
    assert model[1].input_scale.item() == pytest.approx(1, abs=0.01)


@cut_short
def test_the_guard_on_covariates_tells_a_line_from_a_curve_in_low_precision():
    class PartlyLinear(nn.Module):
        def __init__(self):
            super().__init__()
            self.curve, self.line = mlp(1, 8, 1), linear(2)

        def forward(self, t, x):
            return self.curve(t) + self.line(x)

    data = IVDataModule(**confounded(), x=torch.randn(400, 2), batch_size=100)
    for model, guarded in ((PartlyLinear(), True), (StandardizedMLP(), False)):
        plan = fit(SMMLitModule(model), data, max_steps=1, precision="bf16-mixed").plan.design
        assert (plan.covariates is not None) == guarded


@pytest.mark.parametrize(
    ("trainable", "words", "held", "saved"), [(True, 1, 8, 7), (True, 6, 8, 7), (False, 1, 1, 1)]
)
@cut_short
def test_few_copies_of_the_weights_are_held_and_saved(trainable, words, held, saved):
    model = Reader(rows=50_001)
    size = model.table.requires_grad_(trainable).weight.nbytes

    class Count(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 55:
                gc.collect()
                tensors = [o for o in gc.get_objects() if type(o) in (torch.Tensor, nn.Parameter)]
                sizes = {
                    t.untyped_storage().data_ptr(): t.untyped_storage().nbytes()
                    for t in tensors
                    if t.numel() >= size / 4
                }
                self.copies = sum(size <= nbytes < 1.01 * size for nbytes in sizes.values())
                trainer.save_checkpoint("fit.ckpt")
                trainer.should_stop = True

    data = IVDataModule(**confounded(600), x=torch.randint(5, (600, words)), batch_size=24)
    module = fit(SMMLitModule(model), data, callbacks=[count := Count()])
    assert bool(module.plan.model.representations) == (words > 1)
    assert count.copies == held
    assert round(os.path.getsize("fit.ckpt") / size) == saved


@cut_short
def test_a_reentrant_checkpoint_over_a_frozen_table_trains_as_without_it():
    plain, recomputed = (
        fit(SMMLitModule(Reader(checkpoints=on)), items(), max_steps=30) for on in (False, True)
    )
    assert_same_weights(plain, recomputed, 1e-5)
    assert (vector(recomputed.model.block) - vector(mlp(8, 8))).abs().max() > 0.01


@each_module
@cut_short
def test_a_parameter_without_a_gradient_is_named(kind):
    model = Reader()
    model.block.register_forward_hook(lambda layer, inputs, output: output.detach())
    with pytest.warns(FitWarning, match=r"had no gradient.*: block\.0\.weight, block\.0\.bias\."):
        fit(
            kind(model, **({"max_iter": 1} if kind is KernelSMMLitModule else {})),
            items(),
            max_steps=2,
        )


@pytest.mark.parametrize("part", [slow("all"), "backbone"])
def test_weights_in_bfloat16_train_resume_and_predict(part):
    def run(path=None):
        model, saver = Reader(rows=5), ModelCheckpoint(".", "{step}", every_n_train_steps=130)
        for layers in (model,) if part == "all" else (model.table, model.block):
            layers.bfloat16()
        module, options = SMMLitModule(model), {"callbacks": [saver], "enable_checkpointing": True}
        trainer(max_steps=200, precision="bf16-mixed", **options).fit(
            module, items(), ckpt_path=path
        )
        return module

    module = run()
    assert module.model.block[0].weight.dtype == torch.bfloat16
    assert slope(module) == pytest.approx(2, abs=0.3)
    assert summarize(module, items()).average_derivative().value.item() == pytest.approx(2, abs=0.2)
    assert_same_weights(run("step=130.ckpt"), module)


@cut_short
@may_warn("The instruments explain", "instrument is weak")
def test_one_sided_steps_of_a_wide_treatment_have_the_smoothed_moment_as_their_mean():
    class Look(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            game = module.engine
            rows = game.design.convert(game.data.train.rows[:4])
            draws = [
                game.with_transport.evaluate(
                    MicroBatch(rows=rows, phase="moments", step=0, seed=(seed,))
                ).psi.value
                for seed in range(400)
            ]
            exact = game.moment.with_traits(laplacian="exact").evaluate(rows.batch)
            self.miss = (torch.stack(draws).mean(0) - exact).abs().max()
            self.smoothing = (exact - game.moment.residual(rows.batch)).abs().min()

    class Bowl(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = mlp(20, 4, 1)

        def forward(self, t):
            return 0.01 * self.body(t) + t.square().sum(1, keepdim=True)

    z, u = torch.randn(2, 300, 20).double()
    data, look = IVDataModule(z + u, u[:, 0], z), Look()
    fit(SMMLitModule(Bowl(), epsilon=0.3), data, max_steps=1, precision="64-true", callbacks=[look])
    assert look.miss < 0.2 * look.smoothing
