import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python

from smm_lightning.cli import main

CONFIG = ["--config", "examples/cli/config.yaml"]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["smm-lightning"])
    shutil.copytree(ROOT / "examples" / "cli", "examples/cli")
    python("examples/cli/make_data.py")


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
def test_the_neural_module_can_be_configured(example):
    neural = ["--model=smm_lightning.SMMLitModule", "--model.lr=0.02", "--trainer.max_steps=3"]
    main(["fit", *CONFIG, *neural])
    main(["predict", *CONFIG, *neural, "--ckpt_path=checkpoints/fit.ckpt"])
    assert len(pd.read_csv("predictions.csv")) == len(pd.read_csv("test.csv"))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("smm_lightning.cli.find_spec", lambda _: None)
    with pytest.raises(SystemExit, match=r'pip install "\.\[cli\]"'):
        main(["--help"])
