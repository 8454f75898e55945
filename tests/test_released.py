"""What users stored with a release opens in every later one."""

import json
from dataclasses import replace

import pytest
import released
import released_16267b3 as latest
import torch
from helpers import ROOT, cut_short, datamodule, fit, may_warn, trainer

from smm_lightning import KernelSMMLitModule, SMMLitModule, summarize
from smm_lightning.data.packing import unpack
from smm_lightning.planning.migrations import MIGRATIONS

FIXTURES = ROOT / "tests" / "fixtures"
VALUES = json.loads((FIXTURES / "values-2e9da4a.json").read_text())
LATEST_VALUES = json.loads((FIXTURES / "values-16267b3.json").read_text())


def test_a_pickled_network_opens():
    network = torch.load(FIXTURES / "mlp-v1.pt", weights_only=False)
    assert network(torch.ones(1, 1)).item() == pytest.approx(3.0613, abs=1e-4)
    fit(KernelSMMLitModule(network), datamodule())
    assert network(torch.ones(1, 1)).item() == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("name", released.FITS)
@cut_short
@may_warn("does not move the treatment", "restriction is rejected")
def test_a_checkpoint_with_every_stored_part_predicts_summarises_and_resumes(name):
    (kind, networks, _, steps), expected = released.FITS[name], VALUES[name]
    path, rows = FIXTURES / f"{name}-2e9da4a.ckpt", released.rows()
    module = kind.load_from_checkpoint(path, **networks(), weights_only=True)

    def predictions():
        return module(rows["t"][:3], rows["x"][:3]).flatten().tolist()

    assert predictions() == pytest.approx(expected["predictions"], abs=1e-5)
    summary = summarize(module, released.data(), errors="sandwich")
    assert summary.suspect_rows.tolist()[:3] == [0, 100, 200]
    for figure in ("first_stage_f", "robust_first_stage_f"):
        assert getattr(summary, figure) == pytest.approx(expected[figure], rel=1e-6)
    derivative = summary.average_derivative()
    assert derivative.value.item() == pytest.approx(expected["derivative"], abs=0.01)
    # Without a stored treatment model, a summary fits today's, which is more precise.
    low = 0.7 if name == "neural-partly-linear" else 0.95
    assert low < derivative.std_error.item() / expected["std_error"] < 1.06

    def error():
        truth = rows["t"].abs() + rows["x"][:, :1]
        return (module(rows["t"], rows["x"]) - truth).square().mean().item()

    before = error()
    trainer(max_steps=steps + 10).fit(module, released.data(), ckpt_path=path, weights_only=True)
    if kind is KernelSMMLitModule:
        # This fit had ended, and goes on from the weights that it delivered.
        assert error() < 1.2 * before
    else:
        move = (
            (torch.tensor(expected["resumed"]) - torch.tensor(expected["predictions"])).abs().max()
        )
        assert predictions() == pytest.approx(expected["resumed"], abs=min(0.6 * move.item(), 0.1))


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


def test_a_pickled_network_for_tables_opens():
    network = torch.load(FIXTURES / "tabular-16267b3.pt", weights_only=False)
    assert latest.predictions(network) == pytest.approx(LATEST_VALUES["shrunk"], abs=1e-5)


@pytest.mark.parametrize("name", latest.FITS)
@cut_short
@may_warn("restriction is rejected")
def test_a_checkpoint_of_format_5_predicts_and_resumes(name):
    kind, _, steps = latest.FITS[name]
    path, data = FIXTURES / f"{name}-16267b3.ckpt", latest.table()
    module = kind.load_from_checkpoint(path, **latest.networks(kind), weights_only=True)
    assert latest.predictions(module.model) == pytest.approx(LATEST_VALUES[name], abs=1e-5)
    stored, before = module.record.progress["steps"], summarize(module, data).average_derivative()
    module.configure(replace(module.settings, **({"stages": 3} if steps < 0 else {})))
    trainer(max_steps=steps + 50 if steps > 0 else -1).fit(module, data, ckpt_path=path)
    assert module.record.progress["steps"] > stored
    assert before.low < summarize(module, data).average_derivative().value < before.high


@pytest.mark.parametrize("override", [{}, {"sparse_iv": True}])
def test_options_that_were_stored_under_their_old_names_stay_off(override):
    module = SMMLitModule.load_from_checkpoint(
        FIXTURES / "old-names-16267b3.ckpt", **latest.networks(SMMLitModule), **override
    )
    assert module.settings.control_function is module.hparams["control_function"] is False
    assert module.settings.sparse_iv is bool(override)
