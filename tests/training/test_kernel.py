"""The kernel loop, against each estimator's closed form for a linear model."""

import dense
import pytest
import torch
from helpers import (
    assert_has_moved,
    assert_same_weights,
    confounded,
    cut_short,
    fit,
    linear,
    loader,
    mlp,
    two_stage,
    vector,
)
from torch import nn

from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.functional import kernel_smm_profile

N = 60
ROWS = confounded(N, dtype=torch.float64)
X = torch.cat([ROWS["t"], torch.ones(N, 1)], 1)
GRAM = dense.gram(ROWS["z"], 0.8)


def fitted(model, rows=ROWS, batch_size=25, **options):
    module = KernelSMMLitModule(model, **options)
    return fit(module, loader(rows, batch_size, shuffle=True), precision="64-true")


def minimiser(weights):
    return torch.linalg.solve(X.T @ weights @ X, X.T @ weights @ ROWS["y"])[:, 0]


def staged(variance, ridge, stages):
    """Iterate θ ← argmin ψᵀL(LVL/n + ridge·L)⁻¹Lψ, from the test's starting weights."""
    theta = vector(linear()).double()
    for _ in range(stages):
        spread = variance(theta)[:, None] * GRAM / N
        theta = minimiser(GRAM @ torch.linalg.inv(spread + ridge * torch.eye(N).double()))
    return theta


def spline_projection():
    z = ROWS["z"]
    knots = z.quantile(z.new_tensor([0.25, 0.5, 0.75]))
    basis = torch.cat([z ** torch.arange(4), (z - knots).relu() ** 3], 1)
    return basis @ torch.linalg.pinv(basis)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ("least_squares", lambda: minimiser(torch.eye(N).double())),
        ("mmr", lambda: minimiser(GRAM)),
        ("smd", lambda: minimiser(spline_projection())),
        ("vmm", lambda: staged(lambda theta: (ROWS["y"][:, 0] - X @ theta) ** 2, 0.002, 2)),
        ("smm", lambda: staged(lambda theta: (theta[0] ** 2).expand(N), 0.002 / 0.1, 2)),
    ],
)
@cut_short
def test_estimators_match_their_definitions(objective, expected):
    options = {"epsilon": 0.1, "reg": 0.002, "bandwidth": 0.8, "stages": 2}
    module = fitted(linear(), objective=objective, standardize=False, warm_start=False, **options)
    torch.testing.assert_close(vector(module.model), expected(), rtol=0, atol=1e-6)


class Curve(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.tensor([[0.5, 1.0], [0.2, 0.3], [1.0, 0.0]]))

    def forward(self, t):
        return self.theta[0] * torch.tanh(t) + self.theta[1] * t + self.theta[2]


@cut_short
def test_a_stage_minimises_the_profile_with_several_outcomes():
    rows = {**ROWS, "y": torch.cat([ROWS["y"], ROWS["t"].sin()], 1)}
    options = {"epsilon": 0.1, "reg": 0.002, "bandwidth": 0.8, "gamma_y": 2.0}
    extras = {"standardize": False, "warm_start": False, "laplacian": "exact", "stages": 1}
    model = fitted(Curve(), rows, **options, **extras).model
    value = kernel_smm_profile(model, *rows.values(), first_stage=Curve().double(), **options)
    assert torch.autograd.grad(value, model.theta)[0].abs().max() < 1e-6


@pytest.mark.parametrize("warm", [True, False])
def test_the_linear_kernel_is_two_stage_least_squares(warm):
    rows = {**ROWS, "z": torch.cat([ROWS["z"], 1e4 + 100 * torch.randn(N, 1)], 1)}
    torch.testing.assert_close(
        vector(fitted(linear(), rows, kernel="linear", warm_start=warm).model), two_stage(rows)
    )


def test_a_users_kernel_is_used():
    def own(a, b):
        return torch.exp(-torch.cdist(a, b).square() / 2 / 0.8**2)

    module = fitted(linear(), kernel=own, warm_start=False)
    assert_same_weights(module, fitted(linear(), bandwidth=0.8, warm_start=False), 1e-5)
    assert_has_moved(module, linear())


def test_a_binary_instrument_gives_the_wald_estimate():
    rows = {**ROWS, "z": ROWS["z"] > 0.5}
    module = fitted(linear(), rows, jackknife=False)
    torch.testing.assert_close(vector(module.model), two_stage(rows))


@cut_short
def test_neither_batch_size_nor_column_scale_matters():
    rows = {**ROWS, "z": torch.cat([ROWS["z"], torch.randn(N, 1)], 1)}
    scaled = {**rows, "z": rows["z"] * torch.tensor([1e-3, 1e5]) + 9}
    assert_same_weights(fitted(linear(), rows, 7), fitted(linear(), scaled, 60), 1e-7)
    options = {"stages": 1, "max_iter": 20}
    small, large = (fitted(mlp(1, 8, 1), rows, size, **options) for size in (7, 60))
    assert_same_weights(small, large)
    assert_has_moved(small, mlp(1, 8, 1))


def test_streaming_gives_the_same_as_holding_the_rows(monkeypatch):
    rows = confounded(14_000, dtype=torch.float64)
    options = {"standardize": False, "bandwidth": 1.0}
    held = fitted(linear(), rows, 5000, **options)
    monkeypatch.setattr("smm_lightning.data.sample.SAMPLE_ROWS", 3000)
    monkeypatch.setattr("smm_lightning.training.chunks.CACHE_VALUES", 0)
    assert_same_weights(held, fitted(linear(), rows, 5000, **options), 1e-5)


def test_a_costly_rank_cap_warns():
    with pytest.warns(FitWarning, match="max_rank=3"):
        fitted(linear(), max_rank=3)


def test_the_jackknife_removes_the_pull_toward_least_squares():
    shifts = []
    for seed in range(5):
        rows = confounded(1000, seed, torch.float64)
        both = [fitted(linear(), rows, 500, bandwidth=0.15, jackknife=on) for on in (False, True)]
        shifts.append(torch.stack([vector(m.model)[0] - two_stage(rows)[0] for m in both]))
    plain, jackknifed = torch.stack(shifts).mean(0)
    assert plain > 0.015
    assert jackknifed.abs() < plain / 2


def test_a_nonlinear_model_escapes_a_bad_start():
    from benchmarks.designs import Hinge
    from smm_lightning.datasets import heteroskedastic_iv

    model, rows = Hinge(), heteroskedastic_iv(1000)
    model.theta.data = torch.tensor([-6.6, -8.0, -4000.0, 1.7])
    fit(KernelSMMLitModule(model), IVDataModule(**rows, val_fraction=0))
    assert (model(rows["t"]) - rows["f_true"]).square().mean() < 1.5


def no_loss(model, batch):
    return 0 * model.weight.sum()


def test_an_extra_loss_keeps_the_jackknife():
    rows = confounded(1000, dtype=torch.float64)
    with_loss = fitted(linear(), rows, 500, bandwidth=0.15, extra_loss=no_loss)
    assert_same_weights(with_loss, fitted(linear(), rows, 500, bandwidth=0.15), 1e-5)


@pytest.mark.parametrize("held", [4000, 500], ids=["all rows", "a sample"])
def test_the_game_of_two_lines_is_solved_on_all_rows_before_its_first_step(held, monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SAMPLE_ROWS", held)
    rows = confounded(4000, dtype=torch.float64)
    rows["z"] = torch.cat([rows["z"], torch.randn(4000, 1) + rows["z"]], 1)
    module = fit(SMMLitModule(linear(), linear(2)), loader(rows), precision="64-true")
    torch.testing.assert_close(vector(module.model), two_stage(rows))
    assert module.trainer.global_step == 1


def test_one_pass_of_sums_solves_a_linear_model_with_covariates(monkeypatch):
    rows, x = confounded(3000, dtype=torch.float64), torch.randn(3000, 1).double()
    rows = {
        "t": rows["t"] + x**2,
        "y": torch.cat([rows["y"] + 3 * x**2, x - rows["t"]], 1),
        "z": rows["z"],
        "x": x,
    }
    monkeypatch.setattr("smm_lightning.data.sample.SAMPLE_ROWS", 1000)
    solved = fitted(linear(2, 2), rows, 1000, stages=2)
    # Any extra loss hands the same objective to L-BFGS.
    searched = fitted(linear(2, 2), rows, 1000, stages=2, extra_loss=no_loss)
    assert_same_weights(solved, searched, 1e-4)
    monkeypatch.setattr("smm_lightning.planning.model.is_linear", lambda *_: False)
    assert_same_weights(solved, fitted(linear(2, 2), rows, 1000, stages=2), 1e-6)
