"""Telling a file's type by its content, and getting at the table inside."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SUFFIXES = {".parquet", ".pq", ".csv", ".tsv", ".txt", ".xlsx", ".xls", ".dta"}
SUFFIXES |= {".gz", ".bz2", ".xz", ".zip"}
_DECOMPRESSORS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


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


def unpacked(raw: bytes, path: str) -> bytes:
    """Return a file's bytes, taken out of any compression."""
    if not raw:
        raise ValueError(f"{path} is empty: it has no bytes. Save or copy it again.")
    try:
        for mark, decompress in _DECOMPRESSORS.items():
            if raw.startswith(mark):
                return decompress(raw)
        if raw.startswith(b"PK\x03\x04") and not is_workbook(raw):
            return _only_member(raw, path)
    except (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or incomplete: {error}") from error
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")
    return raw


def sheets_as_text(raw: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield each sheet's name, and its cells as CSV with one line for each of its rows."""
    require("openpyxl")
    options = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}
    for name, sheet in require("pandas").read_excel(io.BytesIO(raw), **options).items():
        yield name, sheet.to_csv(header=False, index=False).encode()
