"""Files as people and spreadsheets save them."""

import gzip
import logging
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import confounded

from smm_lightning import IVDataModule
from smm_lightning.modules.file_datamodule import CSVDataModule
from smm_lightning.readers import files
from smm_lightning.readers.files import read_table
from smm_lightning.readers.quick_csv import read_like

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


LONG = {
    "plain": "a,b,c\n" + "1.5,2,x\n-3e2,NA,NA\n" * 20,
    "a title and commas": "Prices\n\na;b;c\n" + "1,5;2;x\n3;4; y\n" * 20,
    "quoted": "a,b,c\n" + '1.5,2,"x, y"\n2.5,3,"z\nz"\n' * 20,
    "booleans and codes": "a,b,c\n" + "1.5,01,TRUE\n2.5,12,false\n" * 20,
    "late codes": "a,b,c\n" + "1.5,12,x\n" * 30 + "2.5,01,y\n",
    "late thousands": "a,b,c\n" + "1.5,2,x\n" * 30 + '"1,200.5",2,y\n',
    "a late doubt": "a;b;c\n" + "1;2;x\n" * 30 + "1.234;2;y\n",
    "a late quote after a space": "a,b,c\n" + "1.5,2,x\n" * 30 + '1.5,2, "y"\n',
    "late text": "a,b,c\n" + "1.5,2,x\n" * 30 + "oops,2,y\n",
    "an empty row and a remark": "a,b,c\n" + "1.5,2,x\n" * 30 + ",,\n1,2,y\nSource: a survey,,\n",
    "a long line": "a,b,c\n" + "1.5,2,x\n" * 30 + "1,5,2,y\n",
}


@pytest.mark.parametrize("name", LONG)
def test_the_library_reads_a_long_file_as_the_cells_would_be_read(name, monkeypatch):
    def outcome():
        try:
            frame = read(LONG[name].encode(), "abc", maybe_codes=["b", "c"])
        except ValueError as error:
            return str(error)
        return [values.dtype.name for _, values in frame.items()], frame.to_csv()

    expected, parsed = outcome(), []
    monkeypatch.setattr("smm_lightning.readers.header.HEAD", 100)
    monkeypatch.setattr(files, "read_like", lambda *a: parsed.append(read_like(*a)) or parsed[-1])
    assert outcome() == expected
    assert any(frame is not None for frame in parsed) or name not in (
        "plain",
        "a title and commas",
        "booleans and codes",
    )


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "zip", "xlsx", "dta", "parquet"])
def test_each_type_of_file_gives_the_same_rows(suffix):
    frame = pd.DataFrame({name: values[:, 0].double() for name, values in confounded(40).items()})
    frame["region"] = pd.Categorical(["north", "south", "east", "south"] * 10)
    save = {"xlsx": "excel", "dta": "stata", "parquet": "parquet"}.get(suffix, "csv")
    getattr(frame, f"to_{save}")(
        f"rows.{suffix}", **{"write_index" if save == "stata" else "index": False}
    )
    roles = {"treatment": "t", "outcome": "y", "instruments": "z", "covariates": "region"}
    expected = next(iter(IVDataModule.from_dataframe(frame, **roles).train_dataloader()))
    for data in (CSVDataModule(f"rows.{suffix}", **roles), IVDataModule.from_files(".", **roles)):
        assert data.columns["x"] == ["region=north", "region=south"]
        torch.testing.assert_close(next(iter(data.train_dataloader())), expected)


def test_an_archive_with_two_tables_or_a_cut_one_is_refused():
    with zipfile.ZipFile("two.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, "a,b\n1,2\n")
    with pytest.raises(ValueError, match=r"one table, but holds \['a.csv', 'b.csv'\]"):
        read_table("two.zip", ["a"])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read(gzip.compress(b"a,b\n1,2\n" * 100)[:-12])
