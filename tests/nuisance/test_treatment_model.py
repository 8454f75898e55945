"""The fitted treatment model."""

from dataclasses import dataclass

import pytest
import torch
from helpers import confounded, cut_short, fit, independent, may_warn, mlp
from torch.nn import functional as F

from benchmarks import experiments
from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule
from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.maths.linalg import regress, with_constant
from smm_lightning.nuisance.learner import Learner
from smm_lightning.nuisance.regressor import Predictor, Regressor


def planned(t, z, x=None, **options):
    data = IVDataModule(t, torch.randn(len(t), 1), z, x, **options)
    model = mlp(t.shape[1] + (0 if x is None else x.shape[1]), 16, 4, 1)
    return fit(SMMLitModule(model), data, max_steps=1).plan.design


def seen_by(design, t, z, x=None, *, training=False):
    return design.convert(Batch(t, t, z, x), training=training)


def draws(design, rows):
    return design.draw(
        rows, torch.rand(len(rows.u), design.treatment_model.uniforms, dtype=torch.float64)
    )


def correlation(a, b):
    return torch.corrcoef(torch.cat([a, b], 1).T)[0, 1].item()


@pytest.mark.parametrize(
    "first_stage",
    [
        lambda z, x, u: z**2 + u,
        lambda z, x, u: 2 * z + (0.3 + z) * u,
        lambda z, x, u: z + x[:, 3:4].abs() + u,
        lambda z, x, u: z + (7 * x[:, :1]).sin() + u,
    ],
    ids=["curved", "varying scale", "one of many covariates", "ids"],
)
@cut_short
def test_v_recovers_the_confounder(first_stage):
    z, u = 3 * torch.rand(4000, 1), torch.randn(4000, 1)
    x = torch.cat([torch.randint(50, (4000, 1)), torch.randn(4000, 11)], 1)
    t = first_stage(z, x, u)
    assert correlation(seen_by(planned(t, z, x), t, z, x).conditional.v, u) > 0.97


@pytest.mark.parametrize("observe", [lambda s: (s > 0).float(), torch.relu, torch.round])
@cut_short
def test_draws_keep_to_the_values_and_the_mean_of_t(observe):
    z, u = torch.randn(2, 4000, 1)
    t = observe(z + u)
    design = planned(t, z)
    drawn = draws(design, seen_by(design, t, z))
    # A value that few rows share is kept only as a quantile.
    values, counts = t.unique(return_counts=True)
    assert torch.isin(values[counts > 40], drawn.float()).all()
    assert t.min() <= drawn.min() <= drawn.max() <= t.max()
    assert observe(drawn).equal(drawn) or observe is torch.round
    for side in (z > 0.5, z < -0.5):
        assert drawn[side].mean().item() == pytest.approx(t[side].mean().item(), abs=0.08)
    assert abs(correlation(drawn, u)) < 0.06


@pytest.mark.parametrize(
    "encode", [lambda j: F.one_hot(j, 150).float(), lambda j: j[:, None].float()]
)
@cut_short
@may_warn("instrument is weak")
def test_many_instruments_do_not_leak_a_rows_own_treatment(encode):
    judge, u = torch.randint(150, (1500,)), torch.randn(1500, 1)
    t, z = 0.7 * torch.randn(150, 1)[judge] + u, encode(judge)
    design = planned(t, z, val_data=(t[:300], t[:300], z[:300]))
    leaks = [
        correlation(seen_by(design, t, z, training=v).conditional.mean, u) for v in (False, True)
    ]
    assert leaks[0] - leaks[1] > 0.08
    assert abs(leaks[1]) < 0.08


def test_only_the_pull_of_instruments_beyond_the_treatments_is_left_out():
    z, u = torch.randn(1000, 20).double(), torch.randn(1000, 1).double()
    t = 0.6 * z + 0.7 * u + 0.3 * torch.randn(1000, 20)
    mean = Learner(instruments=20, quick=True).fit(z, t, independent(1000))[0]
    assert 0 <= mean.leverage(z).sum() <= 1.1
    alone = Learner(instruments=20, quick=True).fit(z, t[:, :1], independent(1000))[0]
    assert 10 < alone.leverage(z).sum() <= 20


@pytest.mark.parametrize("covariates", [0, 3])
@cut_short
def test_draws_do_not_depend_on_a_rows_own_treatment_where_z_repeats(covariates):
    z, taste = torch.randint(3, (3000, 1)).float(), torch.randn(3000, 1)
    t, x = z * (taste < 1), torch.randn(3000, covariates) if covariates else None
    design = planned(
        t, z, x, val_data=(t[:300], t[:300], z[:300], *([x[:300]] if covariates else []))
    )
    assert design.treatment_model.pool_means is not None
    rows = seen_by(design, t, z, x, training=True)
    drawn = torch.stack([draws(design, rows) for _ in range(50)]).mean(0)
    for level in (1, 2):
        takers, others = (drawn[(z == level) & (t == own)].mean() for own in (level, 0))
        assert takers.item() == pytest.approx(others.item(), abs=0.03)


@cut_short
@may_warn("more treatments")
def test_with_more_treatments_than_instruments_the_treatment_model_moves_along_their_axes_alone():
    z = torch.randn(1000, 1)
    t = z * torch.tensor([2.0, 2.0]) + torch.randn(1000, 2)
    design = planned(t, z)
    assert design.controlled
    assert not design.identified
    assert design.treatment_model.identified_axes.abs().flatten().tolist() == pytest.approx(
        [0.71, 0.71], abs=0.03
    )
    mean = seen_by(design, t, z, training=False).conditional.mean
    assert torch.linalg.svdvals(mean - mean.mean(0))[1] < 1e-6


@cut_short
def test_large_data_refines_the_treatment_model_beyond_its_sample(monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SAMPLE_ROWS", 300)
    z, u = 3 * torch.rand(30_000, 1), torch.randn(30_000, 1)
    design = planned(z**2 + u, z)
    mean = (
        seen_by(design, z**2 + u, z).conditional.mean * design.units.t_scale + design.units.t_mean
    )
    assert (mean - z**2).square().mean() < 0.002


@cut_short
def test_rows_are_set_aside_only_without_validation_data():
    rows = confounded(1000)
    batch = as_batch(rows)
    for fraction, aside in ((0.2, 0), (0, 200)):
        module = fit(
            SMMLitModule(mlp(1, 4, 1)), IVDataModule(**rows, val_fraction=fraction), max_steps=1
        )
        assert (module.plan.design.convert(batch).weight == 0).sum() == aside


@cut_short
def test_pictures_as_instruments_keep_their_residuals_size():
    """Pixels share one mean, so their columns are not centred."""
    z = torch.randn(2000, 1, 2, 2) + torch.tensor([[0.0, 30.0], [-30.0, 5.0]])
    u = torch.randn(2000, 1)
    t = z[:, 0, 0, :1] + u
    given = seen_by(design := planned(t, z), t, z, training=True).conditional
    assert (given.v * given.scale * design.units.t_scale).std().item() == pytest.approx(1, abs=0.05)


def test_the_treatment_model_goes_on_learning_beyond_its_sample():
    def block(n):
        u = torch.randn(n, 6).double()
        return u, u[:, :1] + u[:, 1:2].abs() + torch.randn(n, 1), torch.ones(n).double()

    (u, t, _), fresh = block(2000), torch.randn(5000, 6).double()
    first, later = (
        Learner(instruments=1, more_rows=more).fit(u, t, independent(2000))[0]
        for more in (None, lambda: (block(1000) for _ in range(400)))
    )
    errors = [
        (f(fresh) - fresh[:, :1] - fresh[:, 1:2].abs()).square().mean() for f in (first, later)
    ]
    assert errors[1] < errors[0] / 5


@dataclass(frozen=True)
class Quadratic(Predictor):
    coefficients: torch.Tensor

    def __call__(self, inputs, folds=None):
        return with_constant(torch.cat([inputs, inputs**2], 1)) @ self.coefficients


class QuadraticRegressor(Regressor):
    def fit(self, inputs, target, sampling):
        columns = with_constant(torch.cat([inputs, inputs**2], 1))
        return Quadratic(regress(target, columns, sampling.weight)), 0.0


def test_another_learner_serves_a_fit_and_goes_into_its_checkpoint(monkeypatch):
    monkeypatch.setattr("smm_lightning.planning.instruments.Learner", QuadraticRegressor)
    z, u = torch.randn(2, 1000, 1)
    t = z**2 + u
    module = fit(KernelSMMLitModule(mlp(1, 8, 1)), IVDataModule(t, t + u, z))
    assert (module(t) - t).square().mean() < 0.02
    module.trainer.save_checkpoint("fit.ckpt")
    loaded = KernelSMMLitModule.load_from_checkpoint(
        "fit.ckpt", model=mlp(1, 8, 1), weights_only=True
    )
    assert isinstance(loaded.plan.design.treatment_model.mean, Quadratic)
    assert correlation(seen_by(loaded.plan.design, t, z).conditional.v, u) > 0.99


@cut_short
def test_a_household_does_not_leak_a_rows_own_treatment():
    rows = experiments.households(4000, 0)
    t, z, x = (rows[role] for role in "tzx")
    design = planned(t, z, x, val_data=(t[:300], t[:300], z[:300], x[:300]))
    seen, left_out = (seen_by(design, t, z, x, training=v).conditional for v in (False, True))
    assert correlation(seen.usual, seen.v) > 0.2
    assert abs(correlation(left_out.usual, left_out.v)) < 0.06
    assert abs(correlation(left_out.usual, left_out.moved)) < 0.05


@cut_short
def test_what_z_changes_is_unrelated_to_steps_in_x_that_z_follows():
    x, (chance, u) = torch.randn(4000, 3), torch.randn(2, 4000, 1)
    step = (x[:, :1] > 0.3) * (x[:, 1:2] < 0).float()
    z = 2 * step + chance
    design = planned(t := z + 3 * step + u, z, x)
    moved = seen_by(design, t, z, x, training=True).conditional.moved
    assert correlation(moved, chance) > 0.93
    assert abs(correlation(moved, step)) < 0.1
    assert not design.treatment_model.determined


@cut_short
def test_an_instrument_whose_strength_varies_sharply_is_followed():
    x, (z, u) = 6 * torch.rand(3000, 1) - 3, torch.randn(2, 3000, 1)
    mean = z * (1 + 2 * (-6 * x**2).exp())
    design = planned(mean + u, z, x)
    found = seen_by(design, mean + u, z, x).conditional.mean * design.units.t_scale
    assert (found + design.units.t_mean - mean).square().mean() < 0.015


def test_hundreds_of_idle_covariates_hide_no_curve_and_follow_no_noise():
    u, noise = torch.randn(3000, 300).double(), torch.randn(2000, 1).double()
    mean = (3 + u[:, :1]) * u[:, 7:8].square() + 3 * u[:, 100:101]
    found = Learner(instruments=1, quick=True).fit(
        u[:2000], mean[:2000] + noise, independent(2000)
    )[0]
    # Over draws, this ranges from 0.047 to 0.058.
    assert (found(u[2000:]) - mean[2000:]).square().median() < 0.065
