"""Pickled summaries, of this release and of earlier ones."""

import json
import pickle
import pickletools
from pathlib import Path

import pytest
import released_16267b3 as latest
import torch
from helpers import ROOT, cut_short, datamodule, each_module, fit, linear, may_warn, mlp, steps

from smm_lightning import IVDataModule, KernelSMMLitModule, SMMLitModule, load_summary, summarize

FIXTURES = ROOT / "tests" / "fixtures"
KINDS = ["line", "sampled", "network", "bootstrap"]


def stored(summary):
    Path("summary.pkl").write_bytes(pickle.dumps(summary))
    return load_summary("summary.pkl")


@each_module
@pytest.mark.parametrize("model", [linear, lambda: mlp(1, 32, 32, 1)], ids=["line", "network"])
@pytest.mark.parametrize("held", [400, 200], ids=["all rows", "a sample"])
@cut_short
def test_a_summary_is_pickled_and_goes_on_answering(kind, model, held, monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", held)
    data = datamodule()
    summary = summarize(fit(kind(model()), data, max_steps=10), data)
    value, sensitivity = summary.policy_value(1.0), summary.sensitivity()
    copy, same = pickle.loads(pickle.dumps((summary, sensitivity)))
    assert (str(copy), str(same)) == (str(summary), str(sensitivity))
    assert copy.policy_value(1.0) == value
    assert copy.effect(0, 1) == summary.effect(0, 1)
    assert stored(copy).scores().equal(summary.scores())
    named = {text for _, text, _ in pickletools.genops(pickle.dumps(summary))}
    ours = {text for text in named if isinstance(text, str) and text.startswith("smm_lightning")}
    assert ours == {"smm_lightning.lightning.pickles"}


@pytest.mark.parametrize("asked", [False, True], ids=["before its refits", "after them"])
@cut_short
@may_warn("restriction is rejected")
def test_a_bootstrap_is_pickled_and_values_a_rule(asked):
    data = IVDataModule(*map(steps(300).get, "tyzx"))
    module = fit(SMMLitModule(mlp(5, 8, 1), sparse_iv=False), data, max_steps=10)
    options = {"bootstrap_draws": 5, "trainer_options": {"max_steps": 5}, "progress": False}
    summary = summarize(module, data, **options)
    if asked:
        summary.to_frame()
    assert stored(summary).effect(0, 1) == summary.effect(0, 1)
    assert summary.policy_value(lambda x: x[:, :1] > 1).std_error > 0


@pytest.mark.parametrize("name", KINDS)
def test_a_summary_of_format_5_prints_and_answers_as_it_did(name):
    expected = json.loads((FIXTURES / "values-16267b3.json").read_text())[f"summary-{name}"]
    summary = stored(load_summary(FIXTURES / f"summary-{name}-16267b3.pkl"))
    wording = ("held-out rows do not reject it", "its test does not reject it")
    assert str(summary).split() == " ".join(expected["text"].split()).replace(*wording).split()
    # A network's corrections and refits are computed anew, on today's folds.
    tolerance = {"abs": 0.05} if name in ("network", "bootstrap") else {"rel": 1e-6}
    assert latest.answers(summary) == pytest.approx(expected["answers"], **tolerance)


@pytest.mark.parametrize(
    ("name", "commit"),
    [(name, "26f3559") for name in KINDS]
    + [(name, "2e9da4a") for name in KINDS if name != "sampled"],
)
def test_a_summary_of_an_earlier_format_answers(name, commit):
    f, value, error = json.loads((FIXTURES / f"summaries-{commit}.json").read_text())[name]
    summary = stored(load_summary(FIXTURES / f"summary-{name}-{commit}.pkl"))
    effect = summary.effect(0.0, 2.0)
    assert summary.first_stage_f == f
    assert f"{f:.1f}" in str(summary)
    # The debiased score, the cap on the jackknife and a sample's features have changed since.
    tolerances = {"network": (error / 2, 0.3), "line": (1e-5, 0.01), "sampled": (1e-5, 0.1)}
    value_tolerance, error_tolerance = tolerances.get(name, (1e-5, 1e-4))
    assert effect.value.item() == pytest.approx(value, abs=value_tolerance)
    assert effect.std_error.item() == pytest.approx(error, rel=error_tolerance)
    assert summary.policy_value(1.0).std_error > 0


def test_another_pickle_and_a_later_format_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="holds a Tensor, and not a summary"):
        stored(torch.ones(1))
    summary = summarize(fit(KernelSMMLitModule(linear()), datamodule()), datamodule())
    with monkeypatch.context() as patch:
        patch.setattr("smm_lightning.planning.record.FORMAT_VERSION", 99)
        Path("later.pkl").write_bytes(pickle.dumps(summary))
    with pytest.raises(ValueError, match="Upgrade smm-lightning"):
        load_summary("later.pkl")
