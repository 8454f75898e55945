import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, cut_short, may_warn

from smm_lightning.cli import main

CONFIG = ["--config", "examples/cli/config.yaml"]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["smm-lightning"])
    shutil.copytree(ROOT / "examples" / "cli", "examples/cli")
    runpy.run_path("examples/cli/make_data.py")


def test_fit_test_and_predict_from_the_example(example, capsys):
    main(["fit", *CONFIG])
    saved = ["--ckpt_path", "checkpoints/fit.ckpt"]
    main(["test", *CONFIG, *saved])
    assert "test_mmr" in capsys.readouterr().out
    main(["predict", *CONFIG, *saved])
    predicted, rows = pd.read_csv("predictions.csv")["prediction_0"], pd.read_csv("test.csv")
    assert np.mean((predicted - rows["truth"]) ** 2) < 0.05
    with pytest.raises(SystemExit, match="needs --ckpt_path"):
        main(["predict", *CONFIG])


@pytest.mark.slow
@cut_short
def test_the_neural_module_can_be_configured(example):
    neural = ["--model=smm_lightning.SMMLitModule", "--model.lr=0.02", "--trainer.max_steps=3"]
    main(["fit", *CONFIG, *neural])
    main(["predict", *CONFIG, *neural, "--ckpt_path=checkpoints/fit.ckpt"])
    assert len(pd.read_csv("predictions.csv")) == len(pd.read_csv("test.csv"))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("smm_lightning.cli.find_spec", lambda _: None)
    with pytest.raises(SystemExit, match=r'pip install "\.\[cli\]"'):
        main(["--help"])


@may_warn("restriction is rejected")
def test_the_summary_and_each_rows_treatment_are_written(example):
    files = ["--report.summary=out/summary.html", "--report.treatments=out/doses.csv"]
    main(["fit", *CONFIG, *files, "--report.candidates=[-1.5, 0, 1.5, 3]"])
    assert "average derivative[dose]" in Path("out/summary.html").read_text()
    assert pd.read_csv("out/doses.csv")["dose"].tolist() == [1.5] * 2000
    main(["predict", *CONFIG, "--ckpt_path=checkpoints/fit.ckpt", "--report.summary=table.csv"])
    assert pd.read_csv("table.csv")["name"].tolist() == ["average derivative[dose]"]


@cut_short
def test_a_configuration_that_an_earlier_release_saved_keeps_its_options(example):
    saved = ROOT / "tests" / "fixtures" / "config-16267b3.yaml"
    main(["fit", f"--config={saved}", "--trainer.max_epochs=1"])
    options = torch.load("checkpoints/fit.ckpt")["hyper_parameters"]
    assert (options["sparse_iv"], options["control_function"]) == (False, True)


@pytest.mark.parametrize("send", [False, True])
def test_a_file_of_covariates_is_scored_from_a_checkpoint_alone(send):
    random = np.random.default_rng(0)
    offer, new, chance = (
        random.integers(2, size=3000),
        random.random(3000) < 0.5,
        random.random(3000),
    )
    used = offer * (chance < np.where(new, 0.15, 0.8))
    spent = np.where(new, 4, 2) * used - chance + 0.3 * random.normal(size=3000)
    kind = np.where(new, "new", "old")
    pd.DataFrame({"offer": offer, "used": used, "spent": spent, "kind": kind}).to_csv("train.csv")
    Path("new.csv").write_text("customer,kind\n007,old\n=1+1,new\n")
    roles = (
        "--data.treatment=used --data.outcome=spent --data.instruments=offer --data.covariates=kind"
    )
    options = [
        "--model=KernelSMMLitModule",
        "--model.model=smm_lightning.StandardizedMLP",
        "--data=smm_lightning.cli.CSVDataModule",
        "--data.path=train.csv",
        *roles.split(),
        "--trainer.accelerator=cpu",
    ]
    main(["fit", *options, "--seed_everything=0"])
    Path("train.csv").unlink()
    options += [f"--ckpt_path={next(Path().rglob('*.ckpt'))}", "--data.predict_path=new.csv"]
    with pytest.raises(ValueError, match=r"pass report\.candidates"):
        main(["predict", *options])
    choice = ["--report.candidates=[0, 1]", "--report.budget=0.5", f"--report.send={send}"]
    main(["predict", *options, *choice, "--report.ids=customer"])
    found = pd.read_csv("predictions.csv", dtype={"customer": str})
    assert found["customer"].tolist() == ["007", "'=1+1"]
    assert found["offer" if send else "used"].tolist() == ([1, 0] if send else [0, 1])
    wald = spent[new & (offer == 1)].mean() - spent[new & (offer == 0)].mean()
    wald /= used[new & (offer == 1)].mean()
    assert found["gain"].tolist() == pytest.approx([1.6, 0] if send else [0, wald], abs=0.3)
