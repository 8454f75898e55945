"""Sending an offer, ranking whom to send it to, and the page that reports both."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, linear, may_warn
from matplotlib.figure import Figure

from smm_lightning import IVDataModule, KernelSMMLitModule, StandardizedMLP, load_summary, summarize
from smm_lightning.inference.targeting import _spans
from smm_lightning.plots import plot_targeting

pytestmark = pytest.mark.xdist_group("sending")
KIND = "<i>$kind$</i>"
KINDS = pd.DataFrame({KIND: ["new", "old"], "age": 0.0})


def encouraged(n=6000, effects=(4.0, 2.0)):
    """New users gain more by taking up the offer, and seldom do: sending is worth 0.6 and 1.6."""
    random = np.random.default_rng(0)
    (new, offer), chance = random.integers(2, size=(2, n)), random.random(n)
    used = offer * (chance < np.where(new, 0.15, 0.8))
    spent = np.where(new, *effects) * used - chance + 0.5 * random.normal(size=n)
    columns = {"offer": offer, "used": used, "spent": spent, "age": random.normal(size=n)}
    return pd.DataFrame(columns | {KIND: np.where(new, "new", "old")})


def summary_of(frame, model, **options):
    torch.manual_seed(0)
    data = IVDataModule.from_dataframe(
        frame,
        treatment="used",
        outcome="spent",
        instruments="offer",
        covariates=[KIND, "age"],
        **options,
    )
    return summarize(fit(KernelSMMLitModule(model()), data), data)


@pytest.fixture(scope="module")
def uptake():
    return summary_of(encouraged(), StandardizedMLP)


def assert_holds(found, truth, width):
    assert ((found.low < torch.tensor(truth)) & (torch.tensor(truth) < found.high)).all()
    assert (found.high - found.low < width).all()


def test_sending_ranks_the_segments_the_other_way_than_taking_up(uptake):
    sending = uptake.intention_to_treat()
    assert_holds(uptake.effect(0, 1, KINDS), [4.0, 2.0], 2.0)
    assert_holds(sending.effect(0, 1, KINDS), [0.6, 1.6], 0.6)
    assert sending.best_treatment([0, 1], KINDS, budget=0.5).tolist() == [[0], [1]]
    assert uptake.best_treatment([0, 1], KINDS, budget=0.5).tolist() == [[1], [0]]
    assert_holds(sending.policy_value(encouraged()[KIND] == "old", against=0), 0.8, 0.3)
    assert sending.scores().mean() == pytest.approx(sending.effect(0, 1).value.item())


@may_warn("restriction is rejected")
def test_the_printed_summary_names_both_effects(uptake):
    for found in (uptake, summary_of(encouraged(), lambda: linear(3))):
        (line,) = (own for own in str(found).splitlines() if own.startswith("sending[offer]"))
        assert float(line.split()[1]) == pytest.approx(1.1, abs=0.08)
    assert "effect[used]" in str(uptake)
    assert "sending[" not in str(uptake.intention_to_treat())


def test_those_who_take_up_an_offer_do_not_count_as_wrong_rows(uptake):
    assert uptake.intention_to_treat().compare()["estimate"].tolist() == pytest.approx(
        [1.1] * 3, abs=0.08
    )


def test_the_summary_of_sending_is_stored(uptake, tmp_path):
    sending = uptake.intention_to_treat()
    (tmp_path / "sending.pkl").write_bytes(pickle.dumps(sending))
    assert load_summary(tmp_path / "sending.pkl").to_frame().equals(sending.to_frame())


@may_warn("restriction is rejected")
def test_a_cost_that_is_set_moves_sales_by_its_pass_through(monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", 1000)
    z, u, e = torch.randn(3, 3000, 1)
    data = IVDataModule(0.5 * z + u, y := -2 * (0.5 * z + u) + u + 0.1 * e, z)
    sending = summarize(fit(KernelSMMLitModule(linear()), data), data).intention_to_treat()
    found, slope = sending.average_derivative(), np.polyfit(z[:, 0], y[:, 0], 1)[0]
    assert found.value.item() == pytest.approx(slope, abs=0.005)
    assert found.std_error.item() == pytest.approx(3000**-0.5, rel=0.15)
    assert not sending.scores().isnan().any()


def test_without_validation_data_a_ranking_is_judged_on_rows_that_were_set_aside():
    found = summary_of(encouraged(3000), StandardizedMLP, val_fraction=0)
    assert found.best_treatment([0, 1], KINDS, reward=lambda t, y: y - 3 * t).tolist() == [[1], [0]]
    assert 300 < found.intention_to_treat().targeting().rows < 1000


def test_targeting_finds_the_ranking_and_its_size(uptake):
    found = uptake.intention_to_treat().targeting()
    # The top half is 0.5 above the mean, and the share q > 1/2 is (1 − q) / 2q above it.
    assert_holds(found.rate, 0.5 * np.log(2), 0.3)
    assert abs(found.calibration.value - 1) < 3 * found.calibration.std_error < 0.5
    curve = found.to_frame()
    truth = 1.6 * curve.index.to_numpy().clip(max=0.5) + 0.6 * (curve.index.to_numpy() - 0.5).clip(
        0
    )
    assert ((curve["low"] < truth) & (truth < curve["high"])).all()
    ax = plot_targeting(uptake.intention_to_treat(), ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[1:] == pytest.approx(curve["estimate"].to_numpy())


def test_a_line_ranks_nothing():
    found = summary_of(encouraged(2000, (2.0, 2.0)), lambda: linear(3)).targeting()
    assert found.rate.value == pytest.approx(0, abs=1e-12)
    assert found.calibration.std_error.isinf()


def test_tied_rows_share_their_ranks():
    predicted, shares = torch.tensor([1.0, 3.0, 1.0, 2.0]), torch.tensor([0.1, 0.2, 0.3, 0.4])
    above, up_to = _spans(predicted, shares, torch.zeros(()))
    assert above.tolist() == pytest.approx([0.6, 0.0, 0.6, 0.2])
    assert up_to.tolist() == pytest.approx([1.0, 0.2, 1.0, 0.6])


def test_the_page_needs_no_other_file_and_keeps_names_as_text(uptake, tmp_path):
    class Page(HTMLParser):
        def __init__(self):
            super().__init__()
            self.tags, self.sources, self.text = set(), [], ""

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)
            self.sources += [value for name, value in attributes if name in ("src", "href")]

        def handle_data(self, data):
            self.text += data

    text = uptake.to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8") == text
    (page := Page()).feed(text)
    assert not page.tags & {"i", "script", "link"}
    assert len(page.sources) == 7
    assert all(source.startswith("data:image/png") for source in page.sources)
    for words in (
        KIND,
        "sending[offer]",
        "two-stage least squares",
        "First-stage F",
        "calibration",
    ):
        assert words in page.text
