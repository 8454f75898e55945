"""From a fit to a decision."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import cut_short, fit, linear, may_warn
from linearmodels.iv import IV2SLS
from matplotlib.figure import Figure
from torch import nn

from smm_lightning import FitWarning, IVDataModule, KernelSMMLitModule, StandardizedMLP, summarize
from smm_lightning.inference.policy import best_places
from smm_lightning.plots import plot_policy

# One worker runs them all, so the shared fits are made once.
pytestmark = pytest.mark.xdist_group("policy")
ROLES = {"treatment": "t", "outcome": "y", "instruments": "z"}


class Interacted(nn.Linear):
    def __init__(self, covariates=1):
        super().__init__(2 * covariates + 1, 1)

    def forward(self, t, x):
        return super().forward(torch.cat([t, x, t * x], 1))


def offers(n=3000, seed=0):
    """The offer's effect is x."""
    random = np.random.default_rng(seed)
    (x, u, e), z = random.normal(size=(3, n)), random.integers(2, size=n)
    t = (2 * z - 1 + 0.7 * u > 0).astype(float)
    return pd.DataFrame({"t": t, "y": t * x + u + 0.3 * e, "z": z, "x": x})


def prices(n=3000):
    """Sales are 10 + 2x − t, for x of 0 or 1."""
    random = np.random.default_rng(0)
    (z, u), x = random.normal(size=(2, n)), random.integers(2, size=n)
    t = 5 + z + 0.5 * u
    return pd.DataFrame({"t": t, "y": 10 + 2 * x - t + u, "z": z, "x": x})


def summary_of(frame, model, covariates="x", errors="auto", **options):
    data = IVDataModule.from_dataframe(frame, **ROLES, covariates=covariates, **options)
    torch.manual_seed(0)
    return summarize(fit(KernelSMMLitModule(model()), data), data, errors=errors)


@pytest.fixture(scope="module", params=[Interacted, StandardizedMLP])
def offered(request):
    return summary_of(offers(), request.param)


@pytest.fixture(scope="module")
def priced():
    return summary_of(prices(), lambda: linear(2))


def net_of_cost(t, y):
    return y - 0.5 * t


def test_the_offer_goes_to_those_whose_effect_exceeds_its_cost(offered):
    new = pd.DataFrame({"x": [-1.0, 0.1, 0.9, 2.0]})
    assert offered.best_treatment([0, 1], new, reward=net_of_cost).tolist() == [[0], [0], [1], [1]]
    assert offered.best_treatment([0, 1], reward=net_of_cost).tolist() == [[0]]


@pytest.mark.parametrize("against", [None, 0])
def test_a_learnt_rules_interval_holds_its_value(offered, against):
    def rule(x):
        return offered.best_treatment([0, 1], x, reward=net_of_cost)

    x = torch.randn(50_000, 1)
    value = (rule(x) * (x - 0.5)).mean() - (-0.25 if against is None else 0)
    found = offered.policy_value(rule, against=against, reward=net_of_cost)
    assert 0 < found.low < value < found.high


def test_one_treatment_for_all_against_another_is_their_effect(offered):
    found, effect = offered.policy_value(1, against=0), offered.effect(0, 1)
    assert found.value.item() == pytest.approx(
        effect.value.item(), abs=0.1 * effect.std_error.item()
    )
    assert found.std_error.item() == pytest.approx(effect.std_error.item(), rel=0.1)


@may_warn("restriction is rejected")
def test_a_rule_that_has_followed_noise_claims_no_gain():
    claims = []
    for seed in range(8):
        rows = offers(1500, seed).assign(y=lambda f: f["y"] - f["t"] * f["x"])
        x = np.random.default_rng(100 + seed).normal(size=(1500, 15))
        data = IVDataModule(rows["t"], rows["y"], rows["z"], x)
        found = summarize(fit(KernelSMMLitModule(Interacted(15)), data), data)
        gain = found.policy_value(lambda x, found=found: found.best_treatment([0, 1], x), against=0)
        claims.append((gain.value / gain.std_error).item())
    assert abs(np.mean(claims)) < 0.8


def test_without_held_out_rows_a_rule_and_a_ranking_are_refused():
    found = summary_of(offers(500), Interacted, val_fraction=0)
    for ask in (lambda: found.policy_value(lambda x: x > 0), found.targeting):
        with pytest.raises(ValueError, match="val_fraction above zero"):
            ask()


def test_a_budget_goes_to_the_largest_effects_and_is_not_spent_at_a_loss(offered):
    x = torch.linspace(-2, 2, 101)[:, None]
    assert offered.best_treatment([0, 1], x, budget=0.2).flatten().tolist() == [0] * 81 + [1] * 20
    assert offered.best_treatment([0, 1], x, budget=0.9).equal(offered.best_treatment([0, 1], x))
    with pytest.raises(ValueError, match="below the least candidate"):
        offered.best_treatment([0, 1], x, budget=-0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_budgets_choice_is_the_best_of_all_that_keep_it(seed):
    torch.manual_seed(seed)
    doses = torch.arange(3.0)[:, None]
    # Each further dose adds less, and some rows are alike.
    values = torch.randint(-1, 4, (6, 3)).double().sort(descending=True).values.cumsum(1)
    every = torch.cartesian_prod(*[torch.arange(3)] * 6)
    best = values.gather(1, every[every.sum(1) <= 4].T).sum(0).max()
    places = best_places(values, doses, 4 / 6)
    assert places.sum() <= 4
    assert values.gather(1, places[:, None]).sum() == best


def test_an_array_is_valued_as_the_rule_that_gives_it(offered):
    by_rule, by_array = (
        offered.policy_value(policy, against=0) for policy in (lambda x: x > 0, offers()["x"] > 0)
    )
    assert (by_array.value, by_array.high) == (by_rule.value, by_rule.high)


@pytest.mark.parametrize("ask", [lambda x: x["x"] > 0, lambda x: x.x > 0, lambda x: x[:, "x"] > 0])
def test_a_column_that_is_asked_for_by_name_is_shown_by_its_place(priced, ask):
    with pytest.raises(ValueError, match=r"For 'x', write x\[:, 0\]"):
        priced.policy_value(ask)
    with pytest.raises(ValueError, match=r"For 'x', write x\[:, 0\]"):
        priced.best_treatment([4, 5], reward=lambda t, y, x: y * ask(x))


def test_profit_under_log_log_demand_sees_each_products_cost():
    random = np.random.default_rng(0)
    (z, u, e), cost = random.normal(size=(3, 4000)), random.choice([0.9, 1.2], 4000)
    t = 0.7 + 0.2 * z + 0.1 * u
    frame = pd.DataFrame({"t": t, "y": 3 - 2 * t + 0.5 * u + 0.5 * e, "z": z, "x": cost})
    found, grid = summary_of(frame, lambda: linear(2)), np.log(np.arange(1.5, 2.7, 0.3))

    def profit(t, y, x):
        return (t.exp() - x) * y.exp()

    best = found.best_treatment(grid, [0.9, 1.2], reward=profit).exp()
    assert best.flatten().tolist() == pytest.approx([1.8, 2.4])
    # The mean of exp(noise) is exp(1/4), and the price in the data moves with that noise.
    earned = ((np.exp(t) - cost) * np.exp(frame["y"])).mean()
    gain = (np.exp(3.25) / (4 * cost)).mean() - earned
    value = found.policy_value(lambda x: (2 * x).log(), reward=profit)
    assert 0 < value.low < gain < value.high
    curve = plot_policy(found, grid, profit, ax=Figure().subplots()).lines[0].get_ydata()
    assert curve == pytest.approx((np.exp(grid) - 1.05) * np.exp(3.25 - 2 * grid), rel=0.04)


def test_a_third_argument_with_a_default_keeps_it(priced):
    def profit(t, y, cost=2.0):
        return (t - cost) * y

    assert priced.best_treatment([5, 6], [0], reward=profit).item() == 6


def test_a_price_for_each_segment_and_its_revenue_against_that_in_the_data(priced):
    grid, frame = np.arange(3, 7.01, 0.5), prices()
    assert priced.best_treatment(grid, [0, 1], reward=torch.mul).tolist() == [[5], [6]]
    found = priced.policy_value(lambda x: 5 + x, reward=torch.mul)
    assert found.low < ((5 + frame["x"]) ** 2 - frame["t"] * frame["y"]).mean() < found.high


def test_treatments_beyond_the_instruments_reach_get_a_warning(priced, recwarn):
    priced.policy_value(5.5)
    assert not recwarn
    for ask in (lambda: priced.policy_value(12), lambda: priced.best_treatment([0, 5], [0, 1])):
        with pytest.warns(FitWarning, match="instruments reach, on 100%"):
            ask()


def test_reach_is_judged_at_each_rows_covariates():
    frame = prices().assign(t=lambda f: f["t"] + 10 * f["x"])
    with pytest.warns(FitWarning, match="instruments reach, on [45].%"):
        summary_of(frame, lambda: linear(2)).policy_value(5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": lambda t, y: (y - 6).log()}, "not finite"),
        ({"reward": lambda t, y: t[:, 0] * y}, "one value for each row"),
        ({"against": [4, 5]}, "one treatment for all"),
        ({"against": lambda x: x[:7]}, "one for each row"),
        ({"against": lambda x: x.repeat(1, 2)}, "Rows of t need shape"),
    ],
)
def test_a_wrong_reward_or_policy_is_refused(priced, options, message):
    with pytest.raises(ValueError, match=message):
        priced.policy_value(5, **options)


@pytest.fixture(scope="module")
def arms():
    random = np.random.default_rng(0)
    (u, x), z = random.normal(size=(2, 2000)), random.integers(3, size=2000)
    t, names = np.where(u > 1, 2, z), np.array(["<b>", "b", "c$"])
    frame = pd.DataFrame({"t": names[t], "z": names[z], "x": x, "y": (t == 1) + u + x})
    return summary_of(frame.assign(t=frame["t"].replace({"b": "<i>b</i>"})), lambda: linear(3))


def test_a_category_is_chosen_and_valued_by_its_labels(arms):
    assert arms.best_treatment(["<b>", "<i>b</i>", "c$"], [0.0]).tolist() == [[1, 0]]
    found = arms.policy_value(lambda x: ["<i>b</i>"] * len(x), against="<b>")
    assert found.low < 1 < found.high
    assert len(arms.compare()) == 6


def test_names_stay_text_in_a_notebook(arms):
    class Page(HTMLParser):
        tags, text = set(), ""

        def handle_starttag(self, tag, _):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text += data

    (page := Page()).feed(arms._repr_html_() + arms.effect("<b>", "c$")._repr_html_())
    assert page.tags == {"p", "table", "tr", "th", "td"}
    assert "t=<i>b</i>" in page.text
    assert "First-stage F" in page.text


def test_the_plot_shows_each_candidates_value(priced, arms):
    ax = plot_policy(priced, [6.0, 4.0, 5.0], torch.mul, ax=Figure().subplots())
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[4, 28], [5, 30], [6, 30]]), abs=0.5)
    ax = plot_policy(arms, ["c$", "<b>"], ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["c$", "<b>"]


@pytest.mark.parametrize("model", [Interacted, StandardizedMLP])
@cut_short
def test_the_comparison_is_that_of_linearmodels_on_the_same_rows(model):
    frame = offers(1000).assign(
        t=lambda f: 3 * f["t"], firm=np.arange(1000) % 50, w=1 + np.arange(1000) % 3, one=1
    )
    options = {"val_fraction": 0} if model is Interacted else {}
    summary = summary_of(frame, model, errors="sandwich", weight="w", cluster="firm", **options)
    found = summary.compare()
    for name, roles in {
        "least squares": (frame[["one", "x", "t"]], None, None),
        "two-stage least squares": (frame[["one", "x"]], frame["t"], frame["z"]),
    }.items():
        theirs = IV2SLS(frame["y"], *roles, weights=frame["w"]).fit(
            cov_type="clustered", clusters=frame["firm"]
        )
        expected = 3 * theirs.params["t"], 3 * theirs.std_errors["t"]
        assert tuple(found.loc[name])[:2] == pytest.approx(expected, rel=1e-5)
    assert found.loc["this fit", "estimate"] == pytest.approx(summary.effect(0, 3).value.item())
