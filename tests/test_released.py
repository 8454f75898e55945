"""Calls that were valid in a release stay valid."""

import importlib
import inspect
import json
import operator
import pickle

import pytest
import released
import torch
from helpers import ROOT, datamodule, each_module, fit, linear, mlp, trainer

from smm_lightning import KernelSMMLitModule, summarize
from smm_lightning.checkpoints.migrations import MIGRATIONS
from smm_lightning.data.packing import unpack

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = {
    f"{release} {name}": arguments
    for release in ("f3e1244", "2e9da4a")
    for name, arguments in json.loads((FIXTURES / f"signatures-{release}.json").read_text()).items()
}
VALUES = json.loads((FIXTURES / "values-2e9da4a.json").read_text())
# These default to None: for a choice that is made from the data, or as they have another name.
NOW_CHOSEN = {
    "bootstrap_draws",
    "separator",
    "decimal",
    "encoding",
    "lr",
    "control_variate",
    "floor",
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_signature_holds(name):
    module, path = name.split()[1].split(":")
    target = operator.attrgetter(path)(importlib.import_module(module))
    now = dict(inspect.signature(target).parameters)
    positions = list(now)
    for position, (argument, kind, default) in enumerate(RELEASED[name]):
        parameter = now.pop(argument)
        assert parameter.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or positions[position] == argument
        assert default is None or repr(parameter.default) == default or argument in NOW_CHOSEN
    for added in now.values():
        assert added.kind is added.KEYWORD_ONLY
        assert added.default is not added.empty


def test_a_pickled_network_opens():
    network = torch.load(FIXTURES / "mlp-v1.pt", weights_only=False)
    assert network(torch.ones(1, 1)).item() == pytest.approx(3.0613, abs=1e-4)
    fit(KernelSMMLitModule(network), datamodule())
    assert network(torch.ones(1, 1)).item() == pytest.approx(3, abs=0.3)


@each_module
@pytest.mark.parametrize("model", [linear, lambda: mlp(1, 32, 32, 1)], ids=["line", "network"])
@pytest.mark.parametrize("held", [400, 200], ids=["all rows", "a sample"])
def test_a_summary_is_pickled_and_goes_on_answering(kind, model, held, monkeypatch):
    monkeypatch.setattr("smm_lightning.data.sample.SUMMARY_ROWS", held)
    data = datamodule()
    summary = summarize(fit(kind(model()), data, max_steps=10), data)
    value, sensitivity = summary.policy_value(1.0), summary.sensitivity()
    copy, same = pickle.loads(pickle.dumps((summary, sensitivity)))
    assert (str(copy), str(same)) == (str(summary), str(sensitivity))
    assert copy.policy_value(1.0) == value
    assert copy.effect(0, 1) == summary.effect(0, 1)


@pytest.mark.parametrize("name", released.FITS)
def test_a_checkpoint_with_every_stored_part_predicts_summarises_and_resumes(name, monkeypatch):
    (kind, networks, _, steps), expected = released.FITS[name], VALUES[name]
    path, rows = FIXTURES / f"{name}-2e9da4a.ckpt", released.rows()
    module = kind.load_from_checkpoint(path, **networks(), weights_only=True)

    def predictions():
        return module(rows["t"][:3], rows["x"][:3]).flatten().tolist()

    assert predictions() == pytest.approx(expected["predictions"], abs=1e-5)
    summary = summarize(module, released.data())
    assert summary.suspect_rows.tolist()[:3] == [0, 100, 200]
    for figure in ("first_stage_f", "robust_first_stage_f"):
        assert getattr(summary, figure) == pytest.approx(expected[figure], rel=1e-6)
    derivative = summary.average_derivative()
    assert derivative.value.item() == pytest.approx(expected["derivative"], abs=0.01)
    assert derivative.std_error.item() == pytest.approx(expected["std_error"], rel=0.3)

    def resume():
        trainer(max_steps=steps + 10).fit(
            module, released.data(), ckpt_path=path, weights_only=True
        )

    resume()
    assert predictions() == pytest.approx(expected["resumed"], abs=0.6)
    # Without E[t | x], which makes the moment orthogonal, the game goes on much as in the release.
    monkeypatch.setattr("smm_lightning.modules.base.complete_for_resuming", lambda *_: None)
    if kind is not KernelSMMLitModule:
        resume()
        assert predictions() == pytest.approx(expected["resumed"], abs=0.02)


def test_a_stored_regression_whose_network_reads_bumps_predicts_as_released():
    def waves(*shape):
        return torch.arange(torch.Size(shape).numel()).double().sin().view(shape)

    layers = [waves(3, 34), waves(3), waves(2, 3), waves(2)]
    stored = {"kind": "AdditiveFit", "constant": waves(1), "slopes": waves(4, 1), "tables": []}
    stored |= {"layers": layers, "own": waves(2, 1), "centre": waves(1)}
    migrated = unpack(MIGRATIONS[3]({"plan": stored})["plan"], torch.device("cpu"))
    assert migrated(waves(3, 2)).flatten().tolist() == pytest.approx(
        [2.4356947708, 0.2320371663, 0.3460775563], abs=1e-9
    )
