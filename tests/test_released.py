"""Calls that were valid in a release stay valid."""

import importlib
import inspect
import json
import operator

import pytest
import torch
from helpers import ROOT, datamodule, fit

from smm_lightning import KernelSMMLitModule

RELEASED = json.loads((ROOT / "tests" / "fixtures" / "signatures-f3e1244.json").read_text())
# These now default to None, for a choice that is made from the data.
NOW_CHOSEN = {"bootstrap_draws", "separator", "decimal", "encoding"}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_signature_holds(name):
    module, path = name.split(":")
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
    network = torch.load(ROOT / "tests" / "fixtures" / "mlp-v1.pt", weights_only=False)
    assert network(torch.ones(1, 1)).item() == pytest.approx(3.0613, abs=1e-4)
    fit(KernelSMMLitModule(network), datamodule())
    assert network(torch.ones(1, 1)).item() == pytest.approx(3, abs=0.3)
