"""Effects, bands, weak-instrument sets and links."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    confounded,
    cut_short,
    datamodule,
    each_module_slowly,
    fit,
    linear,
    may_warn,
    mlp,
    two_stage,
)
from linearmodels.datasets import card
from scipy import optimize, stats
from torch import nn

from benchmarks import stress_designs
from benchmarks.intervals import experiment
from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, StandardizedMLP, summarize


def summarised(module, data, errors="auto", **limits):
    return summarize(fit(module, data, **limits), data, errors=errors)


def holds(estimate, truth, errors=3.0):
    return bool(((estimate.value - truth).abs() < errors * estimate.std_error).all())


@cut_short
@may_warn("restriction is rejected")
def test_the_score_removes_the_bias_of_least_squares():
    rows = confounded(4000)
    summary = summarised(
        KernelSMMLitModule(mlp(1, 8, 1), objective="least_squares"),
        IVDataModule(**rows),
        max_epochs=1,
    )
    slope, effect = summary.average_derivative(), summary.effect(-1, 1)
    # The network's own slope is 2.5, and two-stage least squares has an error of 1.02 / √4000.
    assert slope.value.item() == pytest.approx(two_stage(rows)[0].item(), abs=0.02)
    assert 0.0161 < slope.std_error.item() < 1.5 * 0.0161
    assert holds(effect, 4.0)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.fixture
def torch_repeats_warnings():
    torch.set_warn_always(True)
    yield
    torch.set_warn_always(False)


@pytest.mark.filterwarnings("error:The given NumPy array is not writable")
@pytest.mark.usefixtures("torch_repeats_warnings")
@pytest.mark.parametrize("view", [read_only, np.flip])
def test_arrays_from_a_frame_or_in_reverse_are_read_like_any_other(view):
    data = IVDataModule(**confounded(300))
    module = fit(KernelSMMLitModule(nn.Linear(1, 1)), data)
    summary, given = summarize(module, data), view(np.linspace(-1, 1, 5))
    same = torch.tensor(given.tolist(), dtype=torch.float64)
    assert module(given).equal(module(same))
    assert summary.predict(given).value.equal(summary.predict(same).value)
    found = summary.policy_value(0.5, reward=lambda t, y: view(np.array(view(3 * y.numpy()))))
    assert found.value.item() == pytest.approx(3 * summary.policy_value(0.5).value.item())


@cut_short
@may_warn("restriction is rejected")
def test_a_band_corrects_a_wrong_control_function(monkeypatch):
    monkeypatch.setattr(
        "smm_lightning.training.selector.ModelSelector._control_is_over", lambda *_: False
    )
    data, grid = IVDataModule(**stress_designs.scaled(4000, 1)), torch.linspace(-3, 3, 25)
    module = KernelSMMLitModule(
        StandardizedMLP(hidden=(16,)), stages=1, max_iter=40, sparse_iv=False
    )
    summary = summarised(module, data)
    band, pointwise = summary.band(grid), summary.predict(grid)
    assert summary.control_function
    assert (module(grid)[:, 0] - grid.sin()).abs().max() > 0.6
    assert ((band.low < grid.sin()) & (grid.sin() < band.high)).all()
    assert (band.value - grid.sin()).abs().max() < 0.35
    assert ((band.high - band.low) / (pointwise.high - pointwise.low)).min() > 1.25
    assert (band.high - band.low).median() < 1.2


def test_a_subgroup_has_its_own_effect():
    rows = experiment(6000, 0)
    rows["y"][:5] = math.nan
    data = IVDataModule(**rows, drop_missing=True)
    summary = summarised(KernelSMMLitModule(StandardizedMLP(hidden=(16,)), stages=1), data)
    high = rows["x"][:, 1] > 0
    assert holds(summary.effect(0, 1), 1.0)
    for mask, truth in ((high, 1.4), (~high.numpy(), 0.6)):
        found = summary.effect(0, 1, mask=mask)
        assert holds(found, truth)
        assert found.std_error < 0.12
    with pytest.raises(ValueError, match="each of the data's 6,000 rows"):
        summary.effect(0, 1, mask=high[1:])


def test_copies_within_clusters_add_no_certainty():
    rows, errors = confounded(1000), []
    module = fit(KernelSMMLitModule(mlp(1, 8, 1), stages=1), IVDataModule(**rows))
    copied = {name: values.repeat(4, 1) for name, values in rows.items()}
    for data in (rows, {**copied, "cluster": torch.arange(1000).repeat(4)}):
        errors.append(
            summarize(module, IVDataModule(**data, val_fraction=0)).average_derivative().std_error
        )
    assert errors[1].item() == pytest.approx(errors[0].item(), rel=0.2)


def test_several_outcomes_and_treatments_keep_their_order():
    z, u = torch.randn(2, 3000, 2)
    t, slopes = z + u, torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    data = IVDataModule(t, t @ slopes.T + u, z, torch.randn(3000, 1))
    summary = summarised(KernelSMMLitModule(mlp(3, 16, 2), stages=1), data)
    torch.testing.assert_close(
        summary.average_derivative().value.float(), slopes.flatten(), atol=0.1, rtol=0
    )
    for x in (None, [0.0]):
        effect = summary.effect(torch.zeros(2), torch.eye(2), x)
        torch.testing.assert_close(effect.value.float(), slopes.T, atol=0.25, rtol=0)


@cut_short
@may_warn("do not identify", "instrument is weak")
def test_an_instrument_that_identifies_nothing_gives_a_wide_interval():
    rows = {**confounded(2000), "z": torch.randn(2000, 1)}
    summary = summarised(KernelSMMLitModule(mlp(1, 8, 1), stages=1), IVDataModule(**rows))
    assert summary.average_derivative().std_error > 0.3
    assert summary.weak_iv_set()[-1][1] == math.inf


def test_a_lines_band_has_scheffes_width():
    summary = summarised(KernelSMMLitModule(linear()), datamodule(), "sandwich")
    band = summary.band(torch.linspace(-1.57, 1.57, 200).tan())
    width = ((band.high - band.value) / band.std_error)[0].item()
    assert width == pytest.approx(stats.chi2.ppf(0.95, 2) ** 0.5, rel=0.02)


@pytest.mark.parametrize("clustered", [False, True])
@may_warn("instrument is weak")
def test_the_anderson_rubin_set_matches_its_definition(clustered):
    frame = card.load().assign(group=lambda f: f["id"] // 50)
    z, x = ["nearc2", "nearc4"], ["exper", "expersq", "black", "smsa", "south"]
    roles = {"treatment": "educ", "outcome": "lwage", "instruments": z, "covariates": x}
    data = IVDataModule.from_dataframe(
        frame, **roles, cluster="group" if clustered else None, val_fraction=0
    )
    summary = summarised(KernelSMMLitModule(linear(6), kernel="linear"), data, "sandwich")
    covariates = frame[x].assign(one=1.0).to_numpy(float)
    both = frame[["lwage", "educ", *z]].to_numpy(float)
    rest = both - covariates @ np.linalg.lstsq(covariates, both)[0]

    def excess(beta):
        scores = pd.DataFrame(rest[:, 2:] * (rest[:, :1] - beta * rest[:, 1:2]))
        scores = (
            scores.groupby(frame["group"].to_numpy()).sum() if clustered else scores
        ).to_numpy()
        return scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0)) - stats.chi2.ppf(
            0.95, 2
        )

    (found,) = summary.weak_iv_set()
    assert found == pytest.approx(
        [optimize.brentq(excess, 0.16, end) for end in (-0.2, 1.5)], abs=1e-5
    )
    if not clustered:
        # The classical set, which ivmodels gives.
        assert found == pytest.approx((0.0864, 0.3164), abs=0.012)
        assert summary.effective_f == pytest.approx(9.643, abs=0.02)
        assert "Effective F: 9.6; 95% Anderson–Rubin set: 0.08" in str(summary)


class Interacting(nn.Module):
    def __init__(self, inside):
        super().__init__()
        self.level, self.slope, self.inside = linear(2), linear(2), inside

    def forward(self, t, x):
        return self.inside(self.level(x) + t * self.slope(x))


def conversions(n=6000):
    x, z, u = torch.randn(n, 2), torch.randint(2, (n, 1)).float(), 2 * torch.rand(n, 1) - 1
    t = (torch.rand(n, 1) < 0.25 + 0.5 * z + 0.24 * u).float()
    chances = [torch.sigmoid(-0.3 + 0.2 * x[:, :1] + 0.8 * level) for level in (t, 0, 1)]
    y = (torch.rand(n, 1) < chances[0] + 0.2 * u).float()
    return IVDataModule(t, y, z, x, val_fraction=0), (chances[2] - chances[1]).mean().item()


@each_module_slowly
def test_a_link_is_a_sigmoid_in_the_forward(kind):
    (data, truth), found = conversions(), []
    for inside, options in ((nn.Identity(), {"link": "logit"}), (torch.sigmoid, {})):
        module = kind(Interacting(inside), **options)
        summary = summarised(module, data, max_epochs=2)
        found.append(summary.effect(0, 1))
        assert summary.std_errors.isfinite().all()
        assert 0 < module(torch.tensor([50.0]), torch.zeros(1, 2)).item() <= 1
        assert ("no link" in str(summary)) != ("link" in options)
    assert holds(found[0], truth)
    assert found[0].value.item() == pytest.approx(found[1].value.item(), abs=0.003)


def test_a_networks_link_and_its_refusals():
    rows = confounded(2000)
    y = torch.poisson((0.3 * rows["t"]).exp() * 3)
    module = KernelSMMLitModule(StandardizedMLP(hidden=(8,)), link="log", stages=1)
    assert holds(
        summarised(module, IVDataModule(**{**rows, "y": y})).predict(1.0), 3 * math.exp(0.3)
    )
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit(SMMLitModule(linear(), link="logit"), datamodule())


def test_a_moment_fn_gets_a_note():
    module = KernelSMMLitModule(linear(), moment_fn=lambda prediction, y: y - 2 * prediction)
    assert "model's own output" in summarised(module, datamodule()).notes[0]


@may_warn("restriction is rejected")
def test_frames_go_in_and_come_out():
    """y is linear in a dose, of which the model is given only the sign."""
    rows = {name: values[:, 0].numpy() for name, values in confounded().items()}
    frame = pd.DataFrame(
        {**rows, "arm": np.where(rows["t"] > 0, "new", "old"), "city": list("abcd") * 100}
    )
    roles = {"treatment": "arm", "outcome": "y", "instruments": "z", "covariates": "city"}
    data, module = IVDataModule.from_dataframe(frame, **roles), KernelSMMLitModule(linear(4))
    summary = summarised(module, data)
    table, expected = summary.to_frame(), module(**data.encode(frame[:3]))[:, 0].tolist()
    assert list(table.columns) == ["estimate", "std_error", "low", "high"]
    assert summary.effect("new", "old").value.item() == pytest.approx(table["estimate"]["arm=old"])
    module.trainer.save_checkpoint("fit.ckpt")
    loaded = KernelSMMLitModule.load_from_checkpoint("fit.ckpt", model=linear(4))
    assert loaded(frame[:3])[:, 0].tolist() == pytest.approx(expected)
    for arguments in ([frame[:3]], [frame["arm"][:3], frame[["city"]][:3]]):
        assert summary.predict(*arguments).to_frame()["estimate"].tolist() == pytest.approx(
            expected, rel=1e-5
        )


def test_rows_beyond_the_sample_narrow_a_networks_interval(monkeypatch):
    rows, x = confounded(8000), torch.randn(8000, 1)
    data = IVDataModule(rows["t"], rows["y"] + x * rows["t"], rows["z"], x)
    module = fit(SMMLitModule(mlp(2, 16, 1)), data, max_steps=300)

    def estimates():
        summary = summarize(module, data)
        return summary.average_derivative(), summary.effect(0.0, 1.0)

    held = estimates()
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", 800)
    for whole, streamed in zip(held, estimates(), strict=True):
        assert streamed.std_error.item() == pytest.approx(whole.std_error.item(), rel=0.15)
        assert abs(streamed.value - whole.value) < 0.5 * whole.std_error
