"""Scores, their projection, and the effects that lead a network's summary."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from helpers import confounded, cut_short, fit, linear, may_warn, mlp

from smm_lightning import (
    IVDataModule,
    KernelSMMLitModule,
    SMMLitModule,
    StandardizedMLP,
    TabularMLP,
    summarize,
)
from smm_lightning.inference.headline import headline
from smm_lightning.inference.query import Query
from smm_lightning.plots import plot_effects

# One worker runs them all, so the shared fit is made once.
pytestmark = pytest.mark.xdist_group("scores")


def offers(n=2000):
    random = np.random.default_rng(0)
    age, other, taste, noise = random.normal(size=(4, n))
    z, town = random.integers(2, size=n), random.choice(list("abc"), n)
    t = (random.random(n) < 0.15 + 0.65 * z + 0.14 * np.tanh(taste)) * 1.0
    y = t * (1 + age) + other + taste + 0.3 * noise
    frame = pd.DataFrame({"t": t, "y": y, "z": z, "age": age, "other": other, "town": town})
    return frame.assign(shop=np.arange(n) // 10, share=random.uniform(0.5, 2, n))


def summary_of(frame, model, covariates=("age", "other", "town"), errors="auto", **options):
    roles = {"treatment": "t", "outcome": "y", "instruments": "z", **options}
    data = IVDataModule.from_dataframe(frame, covariates=list(covariates), **roles)
    return summarize(fit(KernelSMMLitModule(model), data), data, errors=errors)


@pytest.fixture(scope="module")
def summary():
    torch.manual_seed(0)
    return summary_of(
        offers(), StandardizedMLP(), errors="sandwich", cluster="shop", weight="share"
    )


def test_scores_follow_each_rows_effect_and_average_to_the_estimate(summary):
    frame, scores = offers(), summary.scores(0, 1).numpy()
    assert np.average(scores, weights=frame.share) == pytest.approx(
        summary.effect(0, 1).value.item()
    )
    assert np.polyfit(frame.age, scores, 1) == pytest.approx([1, 1], abs=0.2)
    assert scores.std() / len(scores) ** 0.5 == pytest.approx(summary.effect(0, 1).std_error, 0.2)
    assert summary.scores().numpy() == pytest.approx(scores)


def test_the_projection_is_a_weighted_and_clustered_regression_of_the_scores(summary):
    frame, found = offers(), summary.best_linear_projection(["age", "town"], 0, 1)
    design = frame[["age"]].assign(b=frame.town == "b", c=frame.town == "c", one=1).astype(float)
    theirs = sm.WLS(summary.scores().numpy(), design, frame.share).fit(
        cov_type="cluster", cov_kwds={"groups": frame.shop, "use_correction": False}
    )
    assert found.to_frame().index.tolist() == ["age", "town=b", "town=c", "constant"]
    assert found.value.tolist() == pytest.approx(theirs.params.tolist(), abs=1e-6)
    assert found.std_error.tolist() == pytest.approx(theirs.bse.tolist(), rel=0.01)
    assert found.pvalue < 1e-6 < 0.01 < summary.best_linear_projection([1, "town"]).pvalue
    assert "No variation: p = 0.000" in str(found)


def test_bad_arguments_are_refused(summary):
    with pytest.raises(ValueError, match=r"'height' is not a covariate.*age"):
        summary.best_linear_projection("height")
    with pytest.raises(ValueError, match="collinear"):
        summary.best_linear_projection(["age", 0])
    for arguments in ((0,), (0, [1, 1])):
        with pytest.raises(ValueError, match="one treatment each"):
            summary.scores(*arguments)


def test_a_binary_treatment_leads_the_summary_with_its_effect(summary):
    row, effect = summary.to_frame().loc["effect[t]"], summary.effect(0, 1)
    assert [row.estimate, row.low] == pytest.approx([effect.value.item(), effect.low.item()])
    assert str(summary).splitlines()[3].split()[:2] == ["effect[t]", f"{row.estimate:.4g}"]


def test_the_effect_is_drawn_against_a_number_and_a_category(summary):
    ax = plot_effects(summary, "age")
    age, effect = ax.lines[0].get_data()
    assert np.abs(np.asarray(effect) - 1 - np.asarray(age)).mean() < 0.25
    assert (ax.get_xlabel(), len(ax.collections)) == ("age", 1)
    assert [label.get_text() for label in plot_effects(summary, "town").get_xticklabels()] == [
        *"abc"
    ]


@may_warn("restriction is rejected")
def test_a_line_has_scores_that_show_what_it_leaves_out_and_a_dropped_row_has_none():
    frame = offers()
    frame.loc[7, "y"] = np.nan
    summary = summary_of(frame, linear(3), ("age", "other"), drop_missing=True)
    scores = summary.scores()
    assert scores.isnan().nonzero().tolist() == [[7]]
    assert scores.nanmean() == pytest.approx(summary.params[0])
    assert summary.best_linear_projection().value.tolist() == pytest.approx([1, 0, 1], abs=0.25)


def test_rows_beyond_the_sample_have_the_same_scores():
    data = IVDataModule(**confounded(1500))
    module = fit(KernelSMMLitModule(mlp(1, 16, 1)), data)
    whole = summarize(module, data).scores()
    with patch("smm_lightning.data.sample.SUMMARY_ROWS", 500):
        streamed = summarize(module, data).scores()
    assert torch.corrcoef(torch.stack([whole, streamed]))[0, 1] > 0.95


@cut_short
@may_warn("do not identify")
def test_each_level_is_compared_with_the_first_while_a_dose_keeps_its_values():
    random, n = np.random.default_rng(1), 3000
    offer, (push, taste) = random.integers(3, size=n), random.normal(size=(2, n))
    arm, dose = np.where(taste > 1, 0, offer), push + taste
    y = np.array([0, 1, -1])[arm] * dose**2 / 2 + dose + taste
    frame = pd.DataFrame({"dose": dose, "y": y, "push": push})
    frame["arm"], frame["offer"] = (np.array(list("abc"))[v] for v in (arm, offer))
    roles = {"treatment": ["arm", "dose"], "instruments": ["offer", "push"]}
    summary = summary_of(frame, StandardizedMLP(), (), **roles)
    table = summary.to_frame()
    assert table.index.tolist() == ["effect[arm=b]", "effect[arm=c]", "average derivative[dose]"]
    assert table.estimate.tolist() == pytest.approx([1, -1, 1], abs=0.3)
    assert summary.scores().mean(0).tolist() == pytest.approx(table.estimate.tolist())


def test_indicators_of_every_level_are_compared_with_the_first():
    found = headline(torch.eye(3).repeat(4, 1), 1, {}, Query(None), high_dimensional=False)
    assert [e.names for e in found] == [["effect[1]"], ["effect[2]"]]
    assert found[1].query.t.tolist() == [[[1, 0, 0], [0, 0, 1]]]


def test_a_treatment_that_the_model_looks_up_gets_each_codes_effect():
    z, taste = torch.randint(3, (3000, 1)), torch.randn(3000, 1)
    t = z.where(taste < 1, 0)
    data = IVDataModule(t, torch.tensor([0.0, 2, -1])[t] + taste, z)
    model = torch.nn.Sequential(torch.nn.Embedding(3, 8), torch.nn.Flatten(), mlp(8, 8, 1))
    module = fit(KernelSMMLitModule(model, gamma_t=float("inf"), gamma_y=1.0), data)
    table = summarize(module, data).to_frame()
    assert table.index.tolist() == ["effect[0=1]", "effect[0=2]"]
    assert table.estimate.tolist() == pytest.approx([2, -1], abs=0.2)


def test_by_default_the_projection_allows_for_leverage_and_finds_the_same():
    data = IVDataModule.from_dataframe(
        offers(), treatment="t", outcome="y", instruments="z", covariates=["age", "other"]
    )
    module = fit(SMMLitModule(TabularMLP()), data)
    found, textbook = (
        summarize(module, data, errors=errors).best_linear_projection("age")
        for errors in ("auto", "sandwich")
    )
    assert found.pvalue < 1e-6
    assert ((found.low < textbook.low) & (found.std_error < 1.1 * textbook.std_error)).all()
