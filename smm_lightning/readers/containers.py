"""Telling a file's type by its content, and getting at the table inside."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

SUFFIXES = {".parquet", ".pq", ".csv", ".tsv", ".txt", ".xlsx", ".xls", ".dta"}
SUFFIXES |= {".gz", ".bz2", ".xz", ".zip"}
_DECOMPRESSORS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
# The start of each format that is not read, its name, and a way to convert it.
_OTHER_FORMATS = [
    (
        rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]",
        "an R data file",
        "in R, use write.csv or arrow::write_parquet",
    ),
    (rb"\$FL[23]", "an SPSS file", "use pandas.read_spss"),
    (rb"\0{12}\xc2\xea\x81|HEADER RECORD\*", "a SAS file", "use pandas.read_sas"),
    (rb"\xd0\xcf\x11\xe0", "an old or protected Excel file", "save it as .xlsx"),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis", "an OpenDocument file", "save it as .xlsx"),
    (rb"ARROW1|FEA1", "a Feather file", "use pandas.read_feather"),
    (rb"SQLite format", "an SQLite database", "use pandas.read_sql"),
    (rb"\x89HDF|MATLAB ", "an HDF5 or MATLAB file", "use pandas.read_hdf or scipy.io.loadmat"),
    (rb"\x80[\x02-\x05]", "a pickle", "use pandas.read_pickle, if you trust it"),
    (rb'\s*(\[\s*)?\{\s*"', "a JSON file", "use pandas.read_json"),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!", "a zstd, 7z or RAR archive", "unpack it"),
]


def require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f'Reading this file needs {package}, from the "files" extra.') from error


def is_hidden(path: str) -> bool:
    """Tools leave such files beside their tables: `_SUCCESS`, `.crc`, `__MACOSX`, `~$book.xlsx`."""
    return any(re.match(r"\.|~\$|_[^=]*$", part) for part in path.split("/"))


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04") and "xl/workbook.xml" in _archive(raw).namelist()


def is_stata(raw: bytes) -> bool:
    """Before Stata 13, a file starts with its version, its byte order and a one."""
    old = len(raw) > 3 and 104 <= raw[0] <= 115 and raw[1] in (1, 2) and raw[2] == 1
    return old or raw.startswith(b"<stata_dta>")


def _archive(raw: bytes) -> zipfile.ZipFile:
    return zipfile.ZipFile(io.BytesIO(raw))


def _only_member(raw: bytes, path: str) -> bytes:
    archive = _archive(raw)
    names = [name for name in archive.namelist() if not (name.endswith("/") or is_hidden(name))]
    tables = [name for name in names if Path(name).suffix.lower() in SUFFIXES - {".txt"}] or names
    if len(tables) != 1:
        raise ValueError(f"{path} must hold one table, but holds {tables[:10]}. Unpack it first.")
    return archive.read(tables[0])


def _refuse_other_formats(raw: bytes, path: str) -> None:
    for start, name, advice in _OTHER_FORMATS:
        if re.match(start, raw, re.DOTALL):
            raise ValueError(
                f"{path} is {name}, which is not read. To convert it, {advice}. Then pass a CSV, "
                "Parquet or Excel file, or give the frame to from_dataframe."
            )


def unpacked(raw: bytes, path: str) -> bytes:
    """Return a file's bytes, taken out of any compression."""
    if not raw:
        raise ValueError(f"{path} is empty: it has no bytes. Save or copy it again.")
    _refuse_other_formats(raw, path)
    try:
        for mark, decompress in _DECOMPRESSORS.items():
            if raw.startswith(mark):
                raw = decompress(raw)
        if raw.startswith(b"PK\x03\x04") and not is_workbook(raw):
            raw = _only_member(raw, path)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or incomplete: {error}") from error
    _refuse_other_formats(raw, path)
    return raw
