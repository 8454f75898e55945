"""The user's own learner, as `treatment_model=`."""

import numpy as np
import pytest
import torch
from helpers import assert_same_weights, cut_short, each_module, fit, linear, may_warn, mlp, trainer
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor
from torch import nn

from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, SMMLitModule, summarize
from smm_lightning.data.batch import as_batch


def hidden_signal(n):
    """No curve or tree finds what z does to t."""
    z, x, u = torch.rand(n, 1), torch.randn(n, 1), torch.randn(n, 1)
    t = 1.5 * (3000 * z).sin() + x + u
    return {"t": t, "y": t + x + 2 * u, "z": z, "x": x}, u


def waves(columns):
    return np.column_stack([np.sin(3000 * columns[:, 0]), columns[:, 1:]])


class Waves(nn.Module):
    def __init__(self):
        super().__init__()
        self.line = nn.Linear(2, 1)

    def forward(self, z, x):
        return self.line(torch.cat([(3000 * z).sin(), x], 1))


def pipeline(last=LinearRegression):
    return make_pipeline(FunctionTransformer(waves), last())


def conditional(module, rows):
    return module.plan.design.convert(as_batch(rows)).conditional


def correlation(a, b):
    return torch.corrcoef(torch.cat([a, b], 1).T)[0, 1].item()


@pytest.mark.parametrize(("kind", "make"), [(SMMLitModule, pipeline), (KernelSMMLitModule, Waves)])
@may_warn("instrument is weak")
def test_it_finds_an_instrument_that_the_default_cannot(kind, make):
    rows, learner = hidden_signal(1500)[0], make()
    before, data = repr(vars(learner)), IVDataModule(**rows)
    module = fit(kind(mlp(2, 16, 1), treatment_model=learner), data, max_epochs=60)
    change = module(rows["t"] + 1, rows["x"]) - module(rows["t"], rows["x"])
    assert change.mean().item() == pytest.approx(1, abs=0.15)
    found = summarize(module, data).average_derivative()
    assert found.low < 1 < found.high < 1.3
    assert repr(vars(learner)) == before


@cut_short
def test_no_row_is_predicted_by_a_copy_that_has_seen_it_or_its_cluster():
    (z, u), cluster = torch.randn(2, 300, 1).repeat_interleave(3, 1), torch.arange(900) // 3
    rows = {"t": 2 * z + u, "y": u, "z": z, "cluster": cluster}
    module = SMMLitModule(mlp(1, 8, 1), treatment_model=KNeighborsRegressor(1))
    mean = conditional(fit(module, IVDataModule(**rows), max_steps=1), rows).mean
    assert correlation(mean, z) > 0.8
    assert abs(correlation(mean, u)) < 0.2


@cut_short
@may_warn("instrument is weak")
def test_rows_beyond_the_sample_get_its_predictions_too(monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SAMPLE_ROWS", 400)
    rows, u = hidden_signal(3000)
    module = SMMLitModule(mlp(2, 8, 1), treatment_model=pipeline())
    assert (
        correlation(conditional(fit(module, IVDataModule(**rows), max_steps=1), rows).v, u) > 0.97
    )


@cut_short
def test_a_classifier_gives_the_mean_of_its_classes_and_gets_the_weights():
    z, weight = torch.randn(2000, 1), torch.ones(2000)
    t = 5 + 2 * torch.bernoulli((2 * z).sigmoid())
    weight[:500], t[:500] = 1e-6, 5.0
    rows = {"t": t, "y": t, "z": z, "weight": weight}
    module = SMMLitModule(mlp(1, 8, 1), treatment_model=LogisticRegression())
    units = fit(module, IVDataModule(**rows), max_steps=1).plan.design.units
    mean = conditional(module, rows).mean * units.t_scale + units.t_mean
    assert (mean - 5 - 2 * (2 * z).sigmoid()).abs().mean() < 0.1


@pytest.mark.parametrize("make", [pipeline, Waves])
@cut_short
@may_warn("instrument is weak")
def test_a_checkpoint_holds_no_learner_and_resumes_exactly_with_it(make):
    data = IVDataModule(**hidden_signal(400)[0], batch_size=80)

    def run(epochs, path=None, given=True):
        torch.manual_seed(0)
        module = SMMLitModule(mlp(2, 8, 1), treatment_model=make() if given else None)
        fitting = trainer(max_epochs=epochs)
        fitting.fit(module, data, ckpt_path=path, weights_only=True)
        fitting.save_checkpoint(f"{epochs}.ckpt")
        return module

    run(2)
    assert_same_weights(run(4, "2.ckpt"), run(4))
    with pytest.raises(ValueError, match=r"Pass treatment_model=\.\.\. again"):
        run(4, "2.ckpt", given=False)
    loaded = SMMLitModule.load_from_checkpoint("4.ckpt", model=mlp(2, 8, 1), weights_only=True)
    assert summarize(loaded, data).average_derivative().std_error < 0.3
    assert not [name for name in loaded.state_dict() if "line" in name]


@each_module
@pytest.mark.parametrize("learner", ["forest", LinearRegression, np.sin])
def test_what_is_no_learner_is_refused_at_once(kind, learner):
    with pytest.raises(TypeError, match="treatment_model must be"):
        kind(linear(), treatment_model=learner)


class Faulty:
    def __init__(self, predict):
        self.predict = predict

    def fit(self, inputs, target):
        return self


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (Faulty(lambda inputs: np.full(len(inputs), np.nan)), "Faulty.*NaN"),
        (Faulty(lambda inputs: inputs), r"Faulty.*shape \(\d+, 2\)"),
        (Faulty(lambda inputs: inputs[:1, 0]), r"Faulty.*shape \(1, 1\)"),
        (LogisticRegression(), "LogisticRegression.*classifier, and t is continuous"),
        (nn.Linear(2, 3), r"Linear.*shape \(\d+, 3\)"),
        (nn.Linear(7, 1), "treatment_model, a Linear"),
    ],
)
def test_a_learner_that_fails_is_named_before_the_first_step(learner, message):
    fitting, module = trainer(max_steps=1), SMMLitModule(mlp(2, 8, 1), treatment_model=learner)
    with pytest.raises(ValueError, match=message):
        fitting.fit(module, IVDataModule(**hidden_signal(200)[0]))
    assert fitting.global_step == 0


@may_warn("instrument is weak")
def test_a_learner_that_a_parametric_model_has_no_use_for_is_reported():
    module = KernelSMMLitModule(nn.Linear(2, 1), treatment_model=pipeline())
    with pytest.warns(FitWarning, match="treatment_model was not used"):
        fit(module, IVDataModule(**hidden_signal(200)[0]))


def binary_table(n):
    """Every column is 0 or 1, so each row occurs many times. The effect is 0.1."""
    x, z = (torch.rand(n, 3) < 0.5).float(), (torch.rand(n, 1) < 0.5).float()
    u = 2 * torch.rand(n, 1) - 1
    t = (torch.rand(n, 1) < 0.35 + 0.3 * z + 0.33 * u).float()
    y = (torch.rand(n, 1) < 0.35 + 0.1 * t + 0.05 * x[:, :1] + 0.33 * u).float()
    return {"t": t, "y": y, "z": z, "x": x}


@pytest.mark.parametrize("collapsed", [False, True])
@cut_short
@may_warn("restriction is rejected")
def test_folds_do_not_tell_a_flexible_learner_the_treatment_of_repeated_rows(collapsed):
    rows = binary_table(6000)
    data = IVDataModule(**rows)
    if collapsed:
        cells, counts = torch.cat(list(rows.values()), 1).unique(dim=0, return_counts=True)
        data = IVDataModule(*cells.split([1, 1, 1, 3], 1), weight=counts, frequency_weights=True)
    module = SMMLitModule(mlp(4, 8, 1), treatment_model=DecisionTreeRegressor())
    fit(module, data, max_steps=1)
    effects = summarize(module, data).compare()["estimate"]
    assert effects["this fit"] == pytest.approx(effects["two-stage least squares"], abs=0.02)


class OnTorch:
    def fit(self, inputs, target):
        self.line = nn.Linear(inputs.shape[1], 1).double()
        optimizer = torch.optim.SGD(self.line.parameters(), 0.2)
        for _ in range(30):
            optimizer.zero_grad()
            (
                self.line(torch.tensor(inputs))[:, 0] - torch.tensor(target)
            ).square().mean().backward()
            optimizer.step()

    def predict(self, inputs):
        return self.line(torch.tensor(inputs)).detach().numpy()


@pytest.mark.parametrize(
    "learner",
    [
        StackingRegressor([("line", LinearRegression())]),
        OnTorch(),
        make_pipeline(FunctionTransformer(), LinearRegression()),
    ],
    ids=["stacking", "on torch", "pipeline"],
)
@cut_short
def test_any_estimator_learns_from_the_rows_that_have_the_weight(learner):
    z, weight = torch.randn(1000, 2), torch.ones(1000)
    t = z[:, :1] + 0.1 * torch.randn(1000, 1)
    weight[:500], t[:500] = 1e-6, z[:500, 1:]
    rows = {"t": t, "y": t, "z": z, "weight": weight}
    module = SMMLitModule(mlp(1, 8, 1), treatment_model=learner)
    fit(module, IVDataModule(**rows), max_steps=1)
    assert correlation(conditional(module, rows).mean, z[:, :1]) > 0.99


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.reader = nn.Sequential(nn.Embedding(5000, 32), nn.Linear(32, 16))
        self.head = mlp(17, 16, 1)

    def forward(self, t, ids):
        return self.head(torch.cat([t, self.reader(ids).mean(1)], 1))


@cut_short
@may_warn("instrument is weak")
def test_its_predictions_are_found_again_when_features_are_read_in_another_precision():
    z, u = torch.rand(400, 1), 0.3 * torch.randn(400, 1)
    rows = {"t": (3000 * z).sin() + u, "y": u, "z": z, "x": {"ids": torch.randint(5000, (400, 8))}}
    learner = make_pipeline(FunctionTransformer(lambda v: waves(v)[:, :1]), LinearRegression())
    module = SMMLitModule(Text(), treatment_model=learner)
    fit(module, IVDataModule(**rows, batch_size=64), max_steps=1, precision="bf16-mixed")
    read = module.representation()(as_batch(rows))
    assert correlation(conditional(module, read).v, u) > 0.97
