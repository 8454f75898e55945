"""Files as people and spreadsheets save them."""

import logging
from pathlib import Path

import pandas as pd
import pytest
from helpers import confounded

from smm_lightning.data.files import read_table
from smm_lightning.modules.file_datamodule import CSVDataModule

EXPECTED = {"a": [1.5, -1200.25], "é": [2.0, 3.0]}


def read(content, names=("a", "é"), **options):
    Path("rows.csv").write_bytes(content)
    return read_table("rows.csv", names, **options)


@pytest.mark.parametrize(
    "content",
    [
        "a, é\r\n1.5, 2\r\n-1200.25,3\r\n\r\n".encode("utf-8-sig"),
        "a\té\r1.5\t2\r-1200.25\t3".encode("utf-16"),
        "a\té\n1,5\t2\n−1\u00a0200,25\t3".encode("utf-16-le"),
        "A;É\n1,5;2\n;\n-1.200,25;3\n".encode("cp1252"),
        'sep=|\na|e\u0301\n1.5|2\n"-1,200.25"|3|\n'.encode(),
        'Prices, 2020\n\nid,a,é\nx,"1,5",2\nid,a,é\ny,"-1200,25",3\nSource: a survey\n'.encode(),
    ],
)
def test_common_exports_are_read(content):
    assert read(content).to_dict("list") == EXPECTED


def test_another_code_page_is_detected_and_logged(caplog):
    text = "цена;город\n" + "1,5;Москва и область\n2,5;Нижний Новгород\n" * 5
    logger = logging.getLogger("lightning.pytorch.smm_lightning")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, logger.name):
        assert read(text.encode("cp1251"), ["цена", "город"])["город"][0] == "Москва и область"
    logger.removeHandler(caplog.handler)
    assert "cp1251, separator ';'" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,c\n1,2\n", "'b' is missing"),
        (b"a,a,b\n1,2,3\n", "more than one column"),
        (b"a,b\n1,2\n1,5,3\n", "Line 3 .* more fields than its header"),
        (b"a;b\n1.234;2\n", "'1.234' in column 'a', line 2, which may be .* Set decimal"),
        ("a,b\né,1\né,2\n".encode() + b"\xe9,3\n", "UTF-8, but for line 4"),
        (b"a;b\n1.5;2,5\n", "mixes decimal marks"),
    ],
)
def test_ambiguous_files_are_refused(content, message):
    with pytest.raises(ValueError, match=message):
        read(content, ["a", "b"])


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_an_option_settles_a_doubt(decimal, value):
    assert read(b"a;b\n1.234;2\n", ["a"], decimal=decimal)["a"][0] == value


@pytest.mark.parametrize("save", ["csv", "parquet"])
def test_labels_codes_and_clusters(save):
    rows = {name: values[:, 0].numpy() for name, values in confounded(40).items()}
    labels = {
        "region": ["NA", "EU", "None", "EU"],
        "state": ["01", "02", "06", "36"],
        "size": [1, 2, 3, 3],
    }
    frame = pd.DataFrame({**rows, **{name: values * 10 for name, values in labels.items()}})
    getattr(frame, f"to_{save}")("rows", index=False)
    roles = {"treatment": "T", "outcome": "y", "instruments": "z", "covariates": list(labels)}
    declared = ["size"] if save == "csv" else ["size", "state"]
    data = CSVDataModule(
        "rows", **roles, categorical=declared, cluster=["state", "region"], drop_missing=True
    )
    names = "region=NA region=None state=02 state=06 state=36 size=2 size=3"
    assert data.columns["x"] == names.split()
    assert next(iter(data.train_dataloader()))["cluster"].shape == (32, 2)
    assert len(next(iter(data.predict_dataloader()))[1]) == 40
