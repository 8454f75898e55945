"""Fits with fixed effects, against the same with an indicator for each level."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import cut_short, each_module, fit, linear, may_warn, mlp, trainer
from lightning.pytorch import Callback
from linearmodels.iv import IV2SLS
from sklearn.linear_model import LogisticRegression
from torch import nn

from smm_lightning import (
    FitWarning,
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    TabularMLP,
    load_summary,
    summarize,
)
from smm_lightning.inference.dependence import _autocorrelation

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": "x"}
SETS = ["store", "week"]


def panel(n=600, stores=60, weeks=8, seed=0, function=lambda t, income: -2 * t):
    """Both sets of effects move z, t and y. Least squares within levels is 0.6 too high."""
    random = np.random.default_rng(seed)
    store, week = np.arange(n) % stores, random.integers(weeks, size=n)
    income = random.normal(size=stores)[store]
    level = random.normal(size=stores)[store] + random.normal(size=weeks)[week]
    cost, shock, noise, x = random.normal(size=(4, n))
    z = cost + level
    t = 0.7 * z + 0.6 * shock
    y = function(t, income) + 0.5 * x + 3 * level + 0.8 * shock + 0.3 * noise
    columns = {"t": t, "y": y, "z": z, "x": x, "income": income, "week": week, "level": 3 * level}
    extras = {"store": [f"s{own}" for own in store], "w": random.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | extras)


def absorbing(frame, **options):
    return IVDataModule.from_dataframe(
        frame, **{**ROLES, "fixed_effects": SETS, "val_fraction": 0, **options}
    )


def line(data):
    return fit(KernelSMMLitModule(nn.LazyLinear(1), kernel="linear"), data)


def slope(module):
    return module.model.weight[0, 0].item()


def with_indicators(frame, weights=None, instruments=("z",)):
    indicators = pd.get_dummies(frame[SETS].astype(str), drop_first=True, dtype=float)
    exogenous = indicators.assign(x=frame["x"], constant=1.0)
    return IV2SLS(frame["y"], exogenous, frame["t"], frame[list(instruments)], weights=weights)


@pytest.mark.parametrize("weight", [None, "w"])
def test_a_line_is_two_stage_least_squares_with_indicators(weight):
    frame = panel()
    data = absorbing(frame, weight=weight)
    summary = summarize(line(data), data, errors="sandwich")
    peer = with_indicators(frame, weight and frame[weight]).fit(debiased=True)
    assert summary.params[:2].tolist() == pytest.approx(peer.params[["t", "x"]].tolist(), abs=1e-6)
    assert summary.std_errors[0] == pytest.approx(peer.std_errors["t"], rel=0.02)
    classical = with_indicators(frame, weight and frame[weight]).fit(
        cov_type="unadjusted", debiased=True
    )
    f = classical.first_stage.diagnostics.loc["t", "f.stat"]
    assert summary.first_stage_f == pytest.approx(f, rel=1e-4)


@may_warn("rejected")
def test_default_errors_are_those_of_the_same_fit_with_indicators():
    frame = panel(stores=150).assign(other=lambda rows: rows["z"].clip(0))
    roles = {**ROLES, "instruments": ["z", "other"], "val_fraction": 0}
    dense = IVDataModule.from_dataframe(
        frame, **{**roles, "covariates": ["x", *SETS]}, categorical=SETS
    )
    absorbed = absorbing(frame, **roles)
    own, other = (summarize(line(data), data, lags=0) for data in (absorbed, dense))
    assert own.params[0] == pytest.approx(other.params[0].item(), abs=1e-3)
    assert own.std_errors[0] == pytest.approx(other.std_errors[0].item(), rel=0.03)
    assert own.overid_pvalue == pytest.approx(other.overid_pvalue, abs=0.05)


def test_rounding_in_the_sums_of_absorbed_residuals_is_no_dependence():
    periods, noise = torch.arange(100).repeat_interleave(2), torch.randn(100, 1).double()
    absorbed = torch.cat([noise, -noise], 1).view(-1, 1)
    assert _autocorrelation(periods, absorbed + 1e-9) == (0, 0)
    assert _autocorrelation(periods, absorbed + 1)[0] == pytest.approx(1)


def test_effects_nested_in_the_clusters_cost_no_freedom():
    frame = panel(stores=200, weeks=1)
    data = absorbing(frame, cluster="store", fixed_effects="store")
    found = summarize(line(data), data, errors="sandwich").std_errors[0]
    peer = with_indicators(frame).fit(
        cov_type="clustered", clusters=pd.factorize(frame["store"])[0]
    )
    assert found == pytest.approx(peer.std_errors["t"], rel=1e-4)


def test_more_rows_than_the_sample_give_the_exact_estimate_beside_an_absorbed_covariate():
    frame = panel(40_000, 4000)
    data = absorbing(frame, covariates=["x", "income"], fixed_effects="store")
    module = line(data)
    values = frame[["t", "y", "z", "x"]]
    within = values - values.groupby(frame["store"]).transform("mean")
    exact = np.linalg.solve(
        within[["z", "x"]].T @ within[["t", "x"]], within[["z", "x"]].T @ within["y"]
    )
    with pytest.warns(FitWarning, match="infinite errors: income"):
        summary = summarize(module, data)
    assert slope(module) == pytest.approx(exact[0], abs=1e-6)
    assert summary.std_errors.isfinite().tolist() == [True, True, False, True]
    assert "absorb income" in " ".join(summary.notes)


@each_module
def test_both_modules_solve_a_line_with_their_defaults(kind):
    data = absorbing(panel(2000, 400), val_fraction=0.2)
    summary = summarize(fit(kind(nn.LazyLinear(1)), data), data)
    assert abs(summary.params[0] + 2) < 3 * summary.std_errors[0]
    assert summary.std_errors[0] < 0.05


def test_arrays_files_and_own_batches_give_the_frames_estimate(tmp_path, monkeypatch):
    frame = panel()
    expected = pytest.approx(slope(line(absorbing(frame))), abs=1e-6)
    rows = {name: torch.tensor(frame[[name]].to_numpy()) for name in "tyzx"}
    codes = torch.tensor(np.stack([pd.factorize(frame[name])[0] for name in SETS], 1))
    frame.to_csv(tmp_path / "rows.csv", index=False)
    frame.to_parquet(tmp_path / "rows.parquet")
    sources = [
        IVDataModule(**rows, fixed_effects=given, val_fraction=0)
        for given in (codes, frame[SETS], [frame["store"], frame["week"]], frame[SETS].to_numpy())
    ]
    sources.append(IVDataModule.from_files("rows.csv", **ROLES, fixed_effects=SETS, val_fraction=0))
    monkeypatch.setattr("smm_lightning.readers.source.MEMORY_VALUES", 0)
    sources.append(
        IVDataModule.from_files("rows.parquet", **ROLES, fixed_effects=SETS, val_fraction=0)
    )
    for given in (codes, {"store": codes[:, 0], "week": codes[:, 1]}):
        items = [
            {name: values[at] for name, values in rows.items()}
            | {"fixed_effects": torch.utils._pytree.tree_map(lambda own, at=at: own[at], given)}
            for at in range(len(frame))
        ]
        sources.append(torch.utils.data.DataLoader(items, 64, shuffle=True))
    for data in sources:
        module = line(data)
        assert slope(module) == expected
        assert summarize(module, data).params[0] == expected


def test_singletons_are_dropped_in_turn_and_counted():
    frame = panel()
    # The second row is alone in its week once the first, which is alone in its store, has gone.
    lone = frame[:2].assign(store=["new", "s0"], week=99, y=[5.0, -5.0])
    data = absorbing(pd.concat([frame, lone]))
    summary = summarize(line(data), data)
    assert summary.params[0] == pytest.approx(slope(line(absorbing(frame))), abs=1e-6)
    assert "Dropped 2 singletons" in " ".join(summary.notes)
    assert "600 rows" in str(summary)


def test_the_levels_effects_and_the_prediction_add_up_to_the_fit():
    frame = panel()
    module = line(data := absorbing(frame))
    effects = summarize(module, data).fixed_effects()
    fitted = module(frame.drop(columns=SETS)).detach().numpy()[:, 0]
    for name in SETS:
        fitted = fitted + effects.loc[name].loc[frame[name], "effect"].to_numpy()
    assert (frame["y"] - fitted - with_indicators(frame).fit().resids).abs().max() < 1e-4
    assert effects.loc["store", "rows"].tolist() == [10] * 60
    assert module(frame).mean().item() == pytest.approx(frame["y"].mean(), abs=1e-4)


def test_levels_that_dwarf_the_noise_cost_no_digits():
    frame = panel()
    data = absorbing(frame.assign(y=frame["y"] + 1e7 * frame["income"]))
    expected = slope(line(absorbing(frame)))
    assert summarize(line(data), data).params[0] == pytest.approx(expected, abs=1e-5)


def test_a_gross_outlier_within_a_level_is_refused_and_can_be_left_out():
    frame = panel()
    frame.loc[7, "y"] = 99999
    with pytest.raises(ValueError, match="gross outliers"):
        line(absorbing(frame))
    module = KernelSMMLitModule(nn.LazyLinear(1), kernel="linear", contamination=0.05)
    expected = slope(line(absorbing(frame.drop(index=7))))
    assert slope(fit(module, absorbing(frame))) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z": lambda rows: rows["income"]}, {}, "absorb the instrument 'z'"),
        ({"t": lambda rows: rows["level"]}, {}, "absorb the treatment 't'"),
        ({"store": range(600)}, {}, "Every row has a level"),
        ({"store": [None, *["a"] * 599]}, {}, "column 'store'"),
        ({}, {"link": "log"}, "cannot be absorbed under a link"),
    ],
)
def test_what_cannot_be_absorbed_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(KernelSMMLitModule(linear(2), **options), absorbing(panel().assign(**change)))


def elasticity(t, income):
    return (-2 + 0.7 * income) * t + 0.15 * t**2


@pytest.fixture(scope="module")
def network():
    """Five rows a store, and an effect that varies with what only stores differ in."""
    torch.manual_seed(0)
    frame = panel(4000, 800, function=elasticity)
    data = absorbing(frame, covariates=["x", "income"], val_fraction=0.2)
    module, run = SMMLitModule(TabularMLP(3)), trainer()
    run.fit(module, data)
    return frame, data, module, run, summarize(module, data)


def effect_error(module, frame):
    new = frame.assign(store="unseen", week=-1)
    found = (module(new) - module(new.assign(t=0.0))).detach().numpy()[:, 0]
    return np.mean((found - elasticity(frame["t"], frame["income"])) ** 2)


def assert_covers(found, truth, width):
    assert found.low <= truth <= found.high
    assert found.high - found.low < width


@pytest.mark.xdist_group("panel")
def test_a_network_learns_curves_and_effects_by_store_from_five_rows_a_level(network):
    frame, _, module, _, summary = network
    assert effect_error(module, frame) < 0.02
    slopes = -2 + 0.7 * frame["income"] + 0.3 * frame["t"]
    assert_covers(summary.average_derivative(), slopes.mean(), 0.2)
    rich = (frame["income"] > 0).to_numpy()
    assert_covers(summary.average_derivative(mask=rich), slopes[rich].mean(), 0.3)
    assert summary.best_linear_projection("income").value[0] == pytest.approx(0.7, abs=0.12)
    at_x = summary.effect(0.0, 1.0, pd.DataFrame({"x": [0.0], "income": [1.0]}))
    assert_covers(at_x, -1.15, 0.6)
    grid = torch.linspace(-1, 1, 5)
    curve = [
        (
            frame["y"] - elasticity(frame["t"], frame["income"]) + elasticity(t, frame["income"])
        ).mean()
        for t in grid.tolist()
    ]
    band = summary.band(grid)
    assert (
        (band.low.flatten() < torch.tensor(curve)) & (torch.tensor(curve) < band.high.flatten())
    ).all()


@pytest.mark.xdist_group("panel")
def test_a_networks_comparison_and_decisions_are_within_levels(network):
    frame, _, _, _, summary = network
    estimates = summary.compare()["estimate"]
    assert estimates["least squares"] - estimates["this fit"] == pytest.approx(0.56, abs=0.15)
    assert estimates["two-stage least squares"] == pytest.approx(estimates["this fit"], abs=0.15)
    others = frame["y"] - elasticity(frame["t"], frame["income"])
    gain = (0.5 * (others + elasticity(0.5, frame["income"])) - frame["t"] * frame["y"]).mean()
    assert_covers(summary.policy_value(0.5, reward=lambda t, y: t * y), gain, 1.0)


@pytest.mark.xdist_group("panel")
def test_a_networks_checkpoint_and_summary_are_stored(network, tmp_path):
    frame, data, module, run, summary = network
    run.save_checkpoint(tmp_path / "fit.ckpt")
    loaded = SMMLitModule.load_from_checkpoint(tmp_path / "fit.ckpt", model=TabularMLP(3))
    assert loaded(frame).equal(module(frame))
    (tmp_path / "summary.pkl").write_bytes(pickle.dumps(summary))
    for other in (load_summary(tmp_path / "summary.pkl"), summarize(loaded, data)):
        assert other.fixed_effects().equals(summary.fixed_effects())
        assert other.effect(0.0, 1.0).high == pytest.approx(summary.effect(0.0, 1.0).high)


@cut_short
@each_module
def test_training_alone_takes_the_effects_out(kind):
    frame = panel(3000, 600, function=elasticity)
    data = absorbing(frame, covariates=["x", "income"], val_fraction=0.2)
    module = fit(kind(TabularMLP(3, hidden=(32, 32)), sparse_iv=False), data)
    assert effect_error(module, frame) < 0.06


class Save(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 43:
            trainer.save_checkpoint("half.ckpt")


@cut_short
def test_a_fit_resumes_exactly():
    predictions = []
    for path in (None, "half.ckpt"):
        module = SMMLitModule(mlp(2, 8, 1), sparse_iv=False, seed=0)
        data = absorbing(panel(), batch_size=50)
        trainer(max_steps=60, callbacks=[Save()]).fit(module, data, ckpt_path=path)
        predictions.append(module(panel()))
    assert torch.equal(*predictions)


@cut_short
@may_warn("restriction is rejected")
@each_module
def test_a_dev_run_and_its_bootstrap_end(kind):
    data = absorbing(panel(), val_fraction=0.2)
    module = fit(kind(mlp(2, 4, 4, 1)), data, fast_dev_run=True)
    options = {"fast_dev_run": True}
    summary = summarize(module, data, bootstrap_draws=5, trainer_options=options, progress=False)
    assert summary.average_derivative().std_error.isfinite()


@cut_short
def test_a_classifier_may_model_a_binary_treatment():
    frame = panel(1500, 100)
    frame["y"] += 2 * frame["t"] + (frame["t"] > 0)
    data = absorbing(frame.assign(t=frame["t"] > 0), val_fraction=0.2)
    module = KernelSMMLitModule(TabularMLP(2, hidden=(8, 8)), treatment_model=LogisticRegression())
    assert_covers(summarize(fit(module, data, max_steps=1), data).effect(0, 1), 1.0, 1.0)
