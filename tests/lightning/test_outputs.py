"""What the command line writes: never over an input, whole, as text, and without credentials."""

import logging
import sys
from pathlib import Path
from unittest.mock import patch

import fsspec
import pandas as pd
import pytest
import yaml
from helpers import confounded, datamodule, fit, linear, trainer

from smm_lightning import IVDataModule, KernelSMMLitModule, load_summary
from smm_lightning.cli import main
from smm_lightning.readers.credentials import redacted
from smm_lightning.readers.outputs import write_table, write_whole

ROLES = {"treatment": "t", "outcome": "y", "instruments": "z"}
SECRET = "S3CRET-value"


@pytest.fixture(autouse=True)
def rows(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["smm-lightning"])
    frame = pd.DataFrame({name: values[:, 0] for name, values in confounded(200).items()})
    frame["=2+2"] = frame.index % 7
    Path("data").mkdir()
    frame.to_csv("data/train.csv", index=False)
    return frame


def run(command, *arguments, config="run.yaml", **data):
    line = {"class_path": "torch.nn.LazyLinear", "init_args": {"out_features": 1}}
    options = {
        "trainer": {"enable_progress_bar": False, "accelerator": "cpu"},
        "model": {
            "class_path": "smm_lightning.KernelSMMLitModule",
            "init_args": {"kernel": "linear", "model": line},
        },
        "data": {
            "class_path": "smm_lightning.cli.CSVDataModule",
            "init_args": {"path": "data/train.csv", **ROLES, **data},
        },
    }
    Path(config).write_text("# Mine.\n" + yaml.safe_dump(options))
    main([command, "--config", config, *arguments])


@pytest.mark.parametrize(
    ("arguments", "data"),
    [
        (["fit", "--report.summary=data/train.csv"], {}),
        (["fit", "--report.summary=./data/../data/train.csv"], {"path": "data"}),
        (["fit", "--report.summary=link.csv"], {"path": "data/*.csv"}),
        (["fit", "--report.summary=run.yaml"], {}),
        (["fit", "--report.summary=other.csv"], {"test_path": "other.csv"}),
        (["predict", "--ckpt_path=a.ckpt"], {"predict_path": "predictions.csv"}),
        (["predict", "--ckpt_path=a.ckpt", "--predictions.path=a.ckpt"], {}),
    ],
)
def test_an_output_that_is_an_input_is_refused_before_anything_runs(arguments, data, rows):
    Path("link.csv").symlink_to("data/train.csv")
    before = Path("data/train.csv").read_text()
    with pytest.raises(ValueError, match="would write over"):
        run(*arguments, **data)
    assert Path("data/train.csv").read_text() == before
    assert not Path("lightning_logs").exists()


def test_two_outputs_cannot_share_a_file():
    with pytest.raises(ValueError, match="another output"):
        run("predict", "--ckpt_path=a.ckpt", "--report.summary=predictions.csv")


def test_an_earlier_output_is_replaced_and_the_users_configuration_is_not():
    Path("summary.csv").write_text("old")
    arguments = "--trainer.logger=false", "--report.summary=summary.csv"
    run("fit", *arguments, config="config.yaml", covariates="=2+2")
    assert Path("config.yaml").read_text().startswith("# Mine.")
    assert pd.read_csv("summary.csv")["name"].tolist() == ["t", "'=2+2", "constant"]


def test_labels_stay_text_and_numbers_stay_numbers():
    write_table("a.csv", {"@a": ["=1+1", " +A1", "-x", "-10%", "a=b"], "b": [-1.5] * 5})
    found = pd.read_csv("a.csv").to_dict("list")
    assert found == {"'@a": ["'=1+1", "' +A1", "'-x", "-10%", "a=b"], "b": [-1.5] * 5}


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    write_whole("out/a.txt", "old")
    with pytest.raises(UnicodeEncodeError):
        write_whole("out/a.txt", "new \ud800")
    assert {path.name: path.read_text() for path in Path("out").iterdir()} == {"a.txt": "old"}


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("ftp://ann:p@ss@host/a.csv", "ftp://***@host/a.csv"),
        ("https://token@host/a.csv", "https://***@host/a.csv"),
        ("https://host/a.csv?sv=1&sig=abc%2F", "https://host/a.csv?***"),
        ("abfs://container@account/a.csv", "abfs://container@account/a.csv"),
        ("data/a@b?.csv", "data/a@b?.csv"),
    ],
)
def test_a_url_is_shown_without_its_credentials(url, shown):
    assert redacted(url) == shown


def test_credentials_reach_no_log_and_no_file(rows, caplog, capsys):
    url = f"memory://ann:{SECRET}@bucket/train.csv"
    with fsspec.open(url, "w") as file:
        rows.to_csv(file, index=False)
    logger = logging.getLogger("lightning.pytorch")
    with patch.object(logger, "handlers", [caplog.handler]), caplog.at_level("INFO", logger.name):
        run("fit", path=url)
    assert "memory://***@bucket/train.csv" in caplog.text
    assert SECRET not in caplog.text + "".join(capsys.readouterr())
    written = [path for path in Path("lightning_logs").rglob("*") if path.is_file()]
    assert {".yaml", ".ckpt"} <= {path.suffix for path in written}
    assert not [path for path in written if SECRET.encode() in path.read_bytes()]
    with pytest.raises(ValueError, match="never saved"):
        main(["fit", "--config=lightning_logs/version_0/config.yaml"])


def test_credentials_reach_no_error(capsys):
    url = f"memory://ann:{SECRET}@bucket/absent.csv"
    with pytest.raises(FileNotFoundError, match=r"\*\*\*@bucket/absent") as error:
        IVDataModule.from_files(url, **ROLES)
    assert error.value.__suppress_context__
    with pytest.raises(SystemExit):
        run("fit", path=[url])
    message = capsys.readouterr().err
    assert "bucket/absent" in message
    assert SECRET not in message


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_checkpoint_is_called_so(share):
    fit(KernelSMMLitModule(linear()), datamodule()).trainer.save_checkpoint("a.ckpt")
    whole = Path("a.ckpt").read_bytes()
    Path("a.ckpt").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match=r"a\.ckpt is truncated"):
        KernelSMMLitModule.load_from_checkpoint("a.ckpt", model=linear())
    with pytest.raises(ValueError, match=r"a\.ckpt is truncated"):
        trainer().fit(KernelSMMLitModule(linear()), datamodule(), ckpt_path="a.ckpt")


def test_a_truncated_summary_is_called_so():
    whole = Path(__file__).parents[1] / "fixtures" / "summary-line-16267b3.pkl"
    Path("a.pkl").write_bytes(whole.read_bytes()[:-500])
    with pytest.raises(ValueError, match="is truncated"):
        load_summary("a.pkl")
