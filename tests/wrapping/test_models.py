"""One contract for every kind of model: a right gradient, and a fit that beats least squares."""

import logging

import pytest
import torch
import zoo
from helpers import MODULES, cut_short, fit, may_warn, mlp
from lightning.pytorch import Callback
from torch import nn

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.wrapping.networks import clone

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*is deprecated")


class FirstGradient(Callback):
    """Keeps the networks as they are before the first step, and the model's gradient."""

    def on_train_batch_start(self, trainer, module, batch, index):
        self.model, self.adversary = clone(module.model), clone(module.instrument_net)
        self.batch, self.gradient = batch, None

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if self.gradient is None:
            self.gradient = [p.grad.clone() for p in module.model.parameters() if p.requires_grad]


def model_loss(model, adversary, batch, epsilon):
    """The terms of O(f, h) in f, for one moving column and by finite differences alone."""
    t, x = batch["t"], [batch["x"][:, 0]] if "x" in batch else []
    h = adversary(torch.cat([batch["z"], *(v[:, None] for v in x)], 1))

    def product(shift):
        return ((batch["y"] - model(t + shift, *x).reshape(batch["y"].shape)) * h).sum(1).mean()

    step = torch.zeros_like(t)
    step.flatten(1)[:, 0] = epsilon**0.5
    return (product(step) + product(-step)) / 2, product(0)


@pytest.mark.parametrize("name", zoo.MODELS)
@cut_short
@may_warn("have had no", "instrument is weak")
def test_the_parameter_gradient_is_right(name, monkeypatch):
    # With this probe the antithetic Laplacian is the second difference along the first column.
    def first_column(like):
        return torch.eye(4).to(like)[0].expand(len(like), 4).reshape(like.shape)

    monkeypatch.setattr("smm_lightning.training.objective.probe_signs", lambda *_: first_column)
    rows = zoo.rows_for(name, 40, dtype=torch.float64)
    model = zoo.MODELS[name]()
    seen = FirstGradient()
    if name == "dropout" or "spectral" in name:
        model.eval()
    adversary = mlp(4 + ("x" in rows), 6, rows["y"].shape[1])
    module = SMMLitModule(
        model, adversary, epsilon=0.016, standardize=False, warm_start=False, adapt_lr=False
    )
    data = IVDataModule(**rows, val_fraction=0)
    fit(module, data, callbacks=[seen], max_steps=1, precision="64-true")
    assert (module.plan.model.laplacian == "none") == (name in ("linear", "in-place ReLU"))

    def loss(size, direction):
        moved = clone(seen.model)
        for p, d in zip((p for p in moved.parameters() if p.requires_grad), direction, strict=True):
            p.data += size * d
        return model_loss(moved, seen.adversary, seen.batch, 0.016)[
            module.plan.model.laplacian == "none"
        ]

    direction = [torch.randn_like(g) for g in seen.gradient]
    numeric = (loss(1e-6, direction) - loss(-1e-6, direction)) / 2e-6
    analytic = sum((g * d).sum() for g, d in zip(seen.gradient, direction, strict=True))
    assert analytic.item() == pytest.approx(numeric.item(), rel=1e-6)


def fit_case(name):
    marks = [] if name in ("LayerNorm", "dropout") else [pytest.mark.slow]
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", [fit_case(name) for name in zoo.MODELS])
@pytest.mark.parametrize("kind", MODULES)
@may_warn("have had no")
def test_the_fit_beats_least_squares(kind, name):
    model, test = zoo.MODELS[name](), zoo.rows_for(name, 500, seed=1)
    module = kind(model, stages=1, max_iter=80) if kind is KernelSMMLitModule else kind(model)
    data = IVDataModule(**zoo.rows_for(name, 1000), batch_size=100)
    # These take more steps to converge. A project's own Adam has a tenth of the default rate.
    takes_longer = name in ("LightningModule", "spectral norm", "legacy spectral norm")
    limit = {} if kind is KernelSMMLitModule or takes_longer else {"max_steps": 200}
    fit(module, data, check_val_every_n_epoch=25, **limit)
    prediction = module(test["t"], test.get("x")).reshape(test["f_true"].shape)
    assert (prediction - test["f_true"]).square().mean() < 0.25


def fit_one_step(name, model=None, **options):
    module = SMMLitModule(model or zoo.MODELS[name](), **options)
    return fit(module, IVDataModule(**zoo.rows_for(name, 60)), max_steps=1)


@pytest.mark.parametrize("mode", ["exact", "hutchinson"])
@pytest.mark.parametrize("name", ["BatchNorm", "LayerNorm", "transformer", "Hardsigmoid"])
def test_an_explicit_mode_that_cannot_be_right_is_refused(name, mode):
    with pytest.raises(ValueError, match=r"cannot be right.*antithetic"):
        fit_one_step(name, laplacian=mode)


@pytest.mark.parametrize("name", ["linear", "dropout", "CNN", "LSTM", "compiled"])
@cut_short
@may_warn("instrument is weak")
def test_an_explicit_mode_that_is_right_is_used(name):
    assert fit_one_step(name, laplacian="exact").plan.model.laplacian == "exact"


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("LSTM", lambda: zoo.Recurrent(batch_first=False)),
        ("linear", lambda: zoo.stack(nn.BatchNorm1d(12, track_running_stats=False))),
        ("linear", lambda: zoo.stack(nn.Softmax(0))),
    ],
)
def test_coupled_rows_are_refused(name, make):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit_one_step(name, make())


@cut_short
@may_warn("instrument is weak")
def test_the_automatic_choice_is_logged(caplog):
    logger = logging.getLogger("lightning.pytorch.smm_lightning")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.DEBUG, logger.name):
        fit_one_step("LayerNorm")
    logger.removeHandler(caplog.handler)
    assert 'chose "antithetic"' in caplog.text


@pytest.mark.parametrize("kind", MODULES)
@cut_short
@may_warn("instrument is weak")
def test_a_compiled_model_runs_compiled_also_inside_a_compiled_module(kind):
    calls = []

    def backend(graph, inputs):
        return lambda *values: calls.append(1) or graph(*values)

    class Count(Callback):
        def on_train_batch_start(self, *_):
            calls.clear()

    model = torch.compile(zoo.stack(nn.SiLU()), backend=backend)
    module = kind(model, max_iter=2) if kind is KernelSMMLitModule else kind(model)
    data = IVDataModule(**zoo.rows_for("linear", 60), val_fraction=0)
    torch.compiler.reset()
    fit(torch.compile(module, backend="eager"), data, max_steps=2, callbacks=[Count()])
    assert calls


@cut_short
@may_warn("have had no", "instrument is weak")
def test_frozen_and_unused_weights_stay_as_they_are():
    frozen, unused = zoo.frozen(), zoo.Unused()
    before = [frozen[0].weight.clone(), unused.spare.weight.clone()]
    fit_one_step("linear", frozen), fit_one_step("linear", unused)
    assert torch.equal(before[0], frozen[0].weight)
    assert torch.equal(before[1], unused.spare.weight)
