"""Files as people and spreadsheets save them."""

import gzip
import logging
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import confounded

from smm_lightning import IVDataModule
from smm_lightning.lightning.file_datamodule import CSVDataModule
from smm_lightning.readers.cells import Format
from smm_lightning.readers.files import Files, Kinds

EXPECTED = {"a": [1.5, -1200.25], "é": [2.0, 3.0]}


def read_table(path, names, maybe_codes=(), decimal=None):
    ((_, table),) = Files(path, names, Format(decimal=decimal)).parts(Kinds((), maybe_codes))
    return table.to_pandas()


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
        "Here is the table:\n```csv\na,é\n1.5,2\n-1200.25,3\n```\n".encode(),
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
    assert "Windows-1251, separator ';'" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,c\n1,2\n", "'b' is missing"),
        (b"a,a,b\n1,2,3\n", "more than one column"),
        (b"a,b\n1,2\n1,5,3\n", "Line 3 .* more fields than its header"),
        (b"a;b\n1.234;2\n", "'1.234' in column 'a', line 2, which may be .* Set decimal"),
        (b"a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 .* fewer fields than its header"),
        (b'a,b,c\n1,2,"late\n3,4,ok\n', "Line 2 .* quotation mark that is not closed"),
        (b'a,b,c\n1,2,"late\n3,4,ok\n5,6,"late\n', "Line 2 .* quotation mark"),
        (gzip.compress(b"RDX3\nX\n", mtime=0), "an R data file.* write.csv"),
        (b"$FL2@(#) IBM SPSS", "an SPSS file.*read_spss"),
        ("a,b\né,1\né,2\n".encode() + b"\xe9,3\n", "UTF-8, but for line 4"),
        (b"a;b\n1.5;2,5\n", "mixes decimal marks"),
        (b"a,b\n1,2\n3,4\n" + bytes(500), "NUL bytes in line 4"),
        (b"a,b\n" + b"1,2\n" * 500 + b"3,\0\n", "NUL bytes in line 502"),
        (b"", "has no bytes"),
        (b"\n\n", "is empty"),
        (b"PAR1" + bytes(50), "damaged or incomplete"),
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


ROLES = {"treatment": "t", "outcome": "y", "instruments": "z", "val_fraction": 0}


def outcome(*texts):
    """Return the columns and the last row's values, or the error, of a folder of these files."""
    folder = Path(tempfile.mkdtemp(dir="."))
    for index, text in enumerate(texts):
        (folder / f"{index}.csv").write_text(text)
    try:
        data = IVDataModule.from_files(folder, **ROLES, covariates="x")
    except ValueError as error:
        return str(error)
    t, x = list(data.predict_dataloader())[-1]
    return data.columns["x"], [*t[-1].tolist(), *x[-1].tolist()]


ENDINGS = {
    "a doubt": (";", "1.250;2;0;12", "'1.250' in column 't', line .* Set decimal"),
    "thousands": (",", '"1,200.5",2,0,12', (["x"], [1200.5, 12])),
    "a decimal comma": (";", "1,5;2;0;12", (["x"], [1.5, 12])),
    "codes": (",", "3,2,0,01", (["x=12", "x=15"], [3, 0, 0])),
    "a quote after a space": (",", '3,2,0, "7"', (["x"], [3, 7])),
    "text": (",", "oops,2,0,12", "numbers stored as text, such as 'oops'"),
    "an empty row and a remark": (",", ",,,\n3,2,0,7\nSource: a survey,,,", (["x"], [3, 7])),
    "a long line": (",", "1,5,2,0,12", "Line .* has more fields than its header"),
}


@pytest.mark.parametrize("place", ["short", "long", "second"])
@pytest.mark.parametrize("name", ENDINGS)
def test_a_line_means_the_same_in_a_short_file_a_long_one_and_a_later_one(name, place):
    separator, ending, expected = ENDINGS[name]
    head, body = (text.replace(",", separator) for text in ("t,y,z,x\n", "1,8,0,12\n2,9,1,15\n"))
    last = head + body * (20_000 if place == "long" else 1) + ending + "\n"
    found = outcome(*[head + body] * (place == "second"), last)
    assert re.search(expected, found) if isinstance(expected, str) else found == expected


def test_another_file_settles_a_doubt_whichever_comes_first():
    doubtful, plain = "t;y;z;x\n1.250;2;0;1\n", "t;y;z;x\n1250;2,5;1;1\n"
    assert outcome(plain, doubtful) == outcome(doubtful, plain) == (["x"], [1250, 1])


def test_a_row_of_totals_is_refused_in_any_file_and_across_files():
    head, rows = "t,y,z,x\n", "".join(f"{i},{i + 1},{i + 2},1\n" for i in range(1, 8))
    assert re.search(r"Row 7 of .*1\.csv", outcome(head + rows, head + rows + "28,35,42,7\n"))
    assert re.search(r"Row 7 of .*1\.csv", outcome(head + rows, head + rows + "56,70,84,14\n"))
    assert "Row 21 of the files" in outcome(*[head + rows] * 2, head + rows + "84,105,126,21\n")


def test_an_empty_workbook_is_called_so():
    pd.DataFrame().to_excel("rows.xlsx")
    with pytest.raises(ValueError, match="no sheet has a value"):
        read_table("rows.xlsx", ["a"])


def table(n=600, **columns):
    return pd.DataFrame({name: v[:, 0].double() for name, v in confounded(n).items()} | columns)


def from_csv(frame, code_page="utf-8", **options):
    frame.to_csv("rows.csv", index=False, encoding=code_page)
    return IVDataModule.from_files("rows.csv", **ROLES, **options)


@pytest.mark.parametrize(
    ("code_page", "labels"),
    [
        ("cp1251", ["Север", "Юг"]),
        ("cp1250", ["Łódź", "Śląsk"]),
        ("gbk", ["上海", "北京"]),
        ("cp1252", ["Genève", "Zürich"]),
    ],
)
def test_a_few_labels_among_numbers_tell_their_code_page(code_page, labels):
    data = from_csv(table(g=labels * 300), code_page, covariates="g")
    assert data.columns["x"] == [f"g={labels[1]}"]


def test_a_long_cell_with_quotes_and_line_breaks_loses_no_row():
    note = ['he said "no",\nand left' + "a" * 150_000] + ["ok"] * 599
    assert len(from_csv(table(note=note))._table) == 600


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"])
def test_dates_become_days_however_they_are_spelt(form):
    days = pd.date_range("2023-01-01", periods=600)
    data = from_csv(table(day=days.strftime(form)), covariates="day")
    x = torch.cat([batch[1] for batch in data.predict_dataloader()])
    assert x[:, 0].tolist() == list(range(600))


def test_dates_that_could_be_read_in_two_ways_are_refused():
    days = [f"{1 + i % 12:02}/{1 + i % 11:02}/2023" for i in range(600)]
    with pytest.raises(ValueError, match="whether the day or the month comes first"):
        from_csv(table(day=days), covariates="day")


def test_amounts_with_a_unit_are_no_labels():
    with pytest.raises(ValueError, match="'mass' holds numbers with a unit"):
        from_csv(table(mass=[f"{50 + i % 70} kg" for i in range(600)]), covariates="mass")


@pytest.mark.parametrize("role", ["t", "z"])
def test_the_na_of_r_is_missing_in_a_treatment_or_instrument_of_text(role):
    frame = table(**{role: ["NA", "no", "yes"] * 200})
    with pytest.raises(ValueError, match=r"drop_missing.*NA is a label.*categorical="):
        from_csv(frame)
    with pytest.warns(UserWarning, match="Dropped 200 of 600"):
        assert from_csv(frame, drop_missing=True).columns[role] == [f"{role}=yes"]
    assert from_csv(frame, categorical=role).columns[role] == [f"{role}=no", f"{role}=yes"]


@pytest.mark.parametrize("with_grand_total", [False, True])
def test_subtotals_are_refused(with_grand_total):
    frame = table() + 10
    sums = [frame.groupby(np.arange(600) % 3).sum(), *[frame.sum().to_frame().T] * with_grand_total]
    with pytest.raises(ValueError, match=r"Row 600, 601, 602.* subtotals"):
        from_csv(pd.concat([frame, *sums]))


def test_a_decimal_comma_leaves_the_numbers_of_a_workbook_alone():
    pd.DataFrame({"a": [1.851, 2.5]}).to_excel("rows.xlsx", index=False)
    assert read_table("rows.xlsx", ["a"], decimal=",")["a"].tolist() == [1.851, 2.5]


def test_an_index_that_only_counts_is_read_whole_and_refused_in_partitions():
    frame = table(year=np.arange(600) // 300).rename_axis("day")
    frame.to_parquet("whole.parquet")
    assert read_table("whole.parquet", ["day"])["day"].tolist() == list(range(600))
    frame.to_parquet("parts", partition_cols=["year"])
    with pytest.raises(ValueError, match=r"values of 'day'.*reset_index"):
        read_table("parts", ["day"])
