"""The sparse IV regression by itself."""

import pytest
import torch
from helpers import cut_short, fit, independent, mlp, steps

from benchmarks import experiments, ordinary_designs
from benchmarks.designs import middle
from benchmarks.estimators import error, two_stage
from benchmarks.stress_designs import design, scaled, sharp
from smm_lightning import IVDataModule, SMMLitModule
from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.maths.panel import Panel
from smm_lightning.start import sparse_iv
from smm_lightning.start.nuisances import fit_nuisances
from smm_lightning.start.search import ALWAYS, Search
from smm_lightning.start.sparse_iv import Baseline, fit_sparse_iv
from smm_lightning.start.terms import Dictionary, Factor, has_role, is_causal


def sparse_iv_of(rows, **options):
    """Return f as a function of t and x, with the regression."""
    rows = {role: rows[role] for role in ("t", "y", "z", "x", "cluster") if role in rows}
    model = mlp(sum(rows[role].shape[1] for role in "tx" if role in rows), 8, 8, 1)
    plan = fit(SMMLitModule(model), IVDataModule(**rows, val_data=rows), max_steps=1).plan
    dictionary = Dictionary(plan.design, plan.design.convert(as_batch(rows)), rows["y"].double())
    f = fit_sparse_iv(dictionary, **options).only(is_causal)
    return lambda t, x: f(dictionary.inputs(Batch(t, t, rows["z"][: len(t)], x))), f


@pytest.mark.parametrize("controlled", [False, True])
@cut_short
def test_a_linear_truth_gets_lines_alone(controlled):
    rows = ordinary_designs.few_rows(300, 0)
    predict, f = sparse_iv_of(rows, controlled=controlled)
    assert all(factor.shape == "line" for term in f.coefficients for factor in term)
    assert error(predict, rows) < 1.3 * error(two_stage(rows), rows)


@pytest.mark.parametrize("controlled", [False, True])
@cut_short
def test_an_effect_that_varies_is_found_beside_a_large_baseline(controlled):
    rows = experiments.econml_driv(3000, 0)
    assert error(sparse_iv_of(rows, controlled=controlled)[0], rows) < 0.25


@pytest.mark.parametrize("idle", [0, 1, 20])
@cut_short
def test_the_control_function_hides_no_effect_of_a_segment_where_few_take_up(idle):
    torch.manual_seed(11)
    (new, z), chance = torch.randint(2, (2, 3000, 1)).float(), torch.rand(3000, 1)
    t, x = z * (chance < 0.8 - 0.65 * new), torch.cat([new, torch.randn(3000, idle)], 1)
    y = (2 + 2 * new) * t - chance + 0.5 * torch.randn(3000, 1)
    predict = sparse_iv_of({"t": t, "y": y, "z": z, "x": x}, controlled=True)[0]
    kinds, one = torch.arange(2.0)[:, None] * torch.eye(1, 1 + idle), torch.ones(2, 1)
    effects = predict(one, kinds) - predict(0 * one, kinds)
    assert effects[:, 0].tolist() == pytest.approx([2, 4], abs=0.7)


@cut_short
def test_the_curves_that_centre_t_are_no_factors_of_f():
    x, (z, u) = torch.randn(500, 2), torch.randn(2, 500, 1)
    rows = {"t": z + u + x[:, :1], "y": u, "z": z, "x": x}
    dictionary = sparse_iv_of(rows, controlled=True)[1].dictionary
    curve, t = Factor("usual", 0, "smooth"), Factor("t", 0)
    search = Search(dictionary, dictionary.term((curve, t), dictionary.sample).sum(1, keepdim=True))
    search.offer({(): ALWAYS, (curve,): ALWAYS})
    found = search.grow([()], [t])
    assert not any(has_role(term, "t") and has_role(term, "usual") for term in found.coefficients)


@cut_short
def test_a_product_of_covariates_is_found_though_neither_acts_alone():
    x, (z, u) = torch.randn(1000, 4), torch.randn(2, 1000, 1)
    rows = design(z + u, z, z + u + x[:, :1] * x[:, 3:], u + 0.3 * torch.randn(1000, 1), x)
    assert error(sparse_iv_of(rows, controlled=True)[0], rows) < 0.02


@pytest.mark.parametrize(("make", "controlled"), [(scaled, False), (ordinary_designs.reach, True)])
@cut_short
def test_confounding_that_is_no_function_of_v_does_not_bend_it(make, controlled):
    rows = make(4000, 0)
    assert error(sparse_iv_of(rows, controlled=controlled)[0], rows) < 0.025


@pytest.mark.parametrize("seed", [12, 16])
@cut_short
def test_slight_evidence_against_the_control_function_does_not_cost_a_sharp_curve(seed):
    rows = sharp(2000, seed)
    assert error(sparse_iv_of(rows, controlled=True)[0], middle(rows)) < 0.2


@cut_short
def test_a_curve_that_the_instruments_see_is_refuted_by_them():
    rows = ordinary_designs.censored(4000, 0)
    assert error(sparse_iv_of(rows, controlled=True)[0], rows) < 0.012


@pytest.mark.parametrize("controlled", [False, True])
@cut_short
def test_an_effect_in_steps_is_found_beside_a_level_in_steps(controlled):
    rows = steps(4000)
    assert error(sparse_iv_of(rows, controlled=controlled)[0], rows) < 0.03 * rows["effect"].var()


@cut_short
def test_rows_far_out_among_collinear_covariates_do_not_make_it_diverge():
    size, (z, u) = torch.rand(3000, 1), torch.randn(2, 3000, 1)
    x = size + 0.01 * torch.randn(3000, 3)
    x[:6] *= torch.tensor([[0.0, 1, 1], [1, 9, 1], [1, 1, 9]]).repeat(2, 1)
    t, effect = 0.5 * z + u, 1.0 + (size > 0.5) + size**2
    rows = {**design(t, z, effect * t, 0.02 * u, x), "effect": effect}
    others = {role: values[6:] for role, values in rows.items()}
    assert error(sparse_iv_of(rows, controlled=False)[0], others) < 0.02


@cut_short
def test_the_level_in_x_stays_within_its_range_on_the_sample():
    x, (z, u) = torch.randn(1000, 2), torch.randn(2, 1000, 1)
    level = x[:, :1] * x[:, 1:]
    f = sparse_iv_of(design(z + u, z, z + u + level, 0.3 * u, x), controlled=True)[1]
    t, new = torch.zeros(3, 1), torch.tensor([[1.0, 1], [30, 30], [-30, 30]])
    found = Baseline.of(f).at([Batch(t, t, t, new)]).flatten().tolist()
    assert found == pytest.approx([1, level.max().item(), level.min().item()], rel=0.06)


@cut_short
def test_a_spread_of_t_that_follows_the_level_in_x_makes_no_curve():
    x, (z, u, e) = torch.randn(6000, 6), torch.randn(3, 6000, 1)
    spread = 0.3 + (x[:, :1] > 0.5) + (x[:, 1:2] > 0.5) + (x[:, 2:3] > 0.5)
    t = z + spread * u
    rows = design(t, z, t + 4 * spread, u + e, x)
    predict, _ = sparse_iv_of(rows, controlled=False)
    low, centre, high = (predict(0 * t + value, x).mean().item() for value in (-2, 0, 2))
    assert [centre - low, high - centre] == pytest.approx([2, 2], abs=0.1)


def test_rows_are_weighted_by_their_noise_though_it_has_heavy_tails():
    x = torch.randn(4000, 5, dtype=torch.float64)
    noise = torch.distributions.StudentT(2.5).sample((4000, 1)).double() * (
        0.5 + 1.5 * (x[:, :1] > 0)
    )
    parts = {role: torch.randn_like(noise) for role in ("usual", "moved", "residual")}
    sampling = independent(4000)
    precision = fit_nuisances(
        noise, {"x": x, **parts}, sampling, Panel(None, sampling.weight)
    ).precision
    assert 6 < precision[x[:, 0] < 0].mean() / precision[x[:, 0] > 0].mean() < 24


@cut_short
def test_a_control_function_that_fails_its_test_late_is_dropped_too(monkeypatch):
    def late(search):
        found = search.fit()
        if not search.two_stage:
            found.coefficients[Factor("mean", 0, "smooth"),] = torch.zeros(8, 1).double()
        return found

    monkeypatch.setattr(sparse_iv, "_with_broad_effects", late)
    rows = ordinary_designs.few_rows(300, 0)
    predict, f = sparse_iv_of(rows, controlled=True)
    assert not any(has_role(term, "mean") for term in f.coefficients)
    assert error(predict, rows) < 1.3 * error(two_stage(rows), rows)
