import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python

from smm_lightning.cli import main
from smm_lightning.data.files import read_csv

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


def test_the_neural_module_can_be_configured(example):
    neural = ["--model=smm_lightning.SMMLitModule", "--model.lr=0.02", "--trainer.max_steps=3"]
    main(["fit", *CONFIG, *neural])
    main(["predict", *CONFIG, *neural, "--ckpt_path=checkpoints/fit.ckpt"])
    assert len(pd.read_csv("predictions.csv")) == len(pd.read_csv("test.csv"))


def read(content, **options):
    Path("rows.csv").write_bytes(content)
    return read_csv(
        "rows.csv", **{"separator": ",", "decimal": ".", "encoding": "utf-8", **options}
    )


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("a, é\r\n1.5, 2\r\n\r\n".encode("utf-8-sig"), {}),
        ("a,é\r1.5,2".encode("utf-16"), {}),
        (
            "a;é\n1,5;2\n;\n".encode("cp1252"),
            {"separator": ";", "decimal": ",", "encoding": "cp1252"},
        ),
    ],
)
def test_common_exports_are_read(content, options):
    assert read(content, **options).to_dict("list") == {"a": [1.5], "é": [2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a;b\n1;2\n", "set separator"),
        (b"a,a\n1,2\n", "more than one column"),
        (b"a,b\n1,5,2\n2,5,3\n3,5,4\n", "more fields than its header"),
        (b"a,b\n0,5,2\n1,5,3\n", "more fields than its header"),
        (b"a,b\n1,2\n1,5,3\n", "more fields than its header"),
        ("a,é\n1,2".encode("cp1252"), "Set encoding"),
    ],
)
def test_ambiguous_files_are_refused(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("smm_lightning.cli.find_spec", lambda _: None)
    with pytest.raises(SystemExit, match=r'pip install "\.\[cli\]"'):
        main(["--help"])
