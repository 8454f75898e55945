"""Telling a file's type by its content, and getting at the table inside."""

import bz2
import glob
import gzip
import importlib
import io
import lzma
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_SUFFIXES = {
    ".parquet",
    ".pq",
    ".csv",
    ".tsv",
    ".txt",
    ".gz",
    ".bz2",
    ".xz",
    ".zip",
    ".xlsx",
    ".dta",
}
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


def _is_hidden(path: Path) -> bool:
    """Tools leave such files beside their tables: `_SUCCESS`, `.crc`, `__MACOSX`."""
    return any(part.startswith((".", "_")) for part in path.parts)


def _files_in(place: str) -> list[str]:
    if os.path.isdir(place):
        inside = (path.relative_to(place) for path in Path(place).rglob("*") if path.is_file())
        tables = (p for p in inside if p.suffix.lower() in _SUFFIXES and not _is_hidden(p))
        return sorted(os.path.join(place, path) for path in tables)
    if os.path.exists(place):
        return [place]
    return [
        path
        for match in sorted(glob.glob(place, recursive=True))
        if not _is_hidden(Path(Path(match).name))
        for path in _files_in(match)
    ]


def find_files(paths: Any) -> list[str]:
    """Return the files of a path, a folder or a glob, or of a list of those, each once."""
    places: Iterable[Any] = [paths] if isinstance(paths, str | os.PathLike) else paths
    found: list[str] = []
    for place in map(os.fspath, places):
        if not (files := _files_in(place)):
            raise FileNotFoundError(f"There is no Parquet, CSV, Excel or Stata file at {place}.")
        found += files
    if not found:
        raise ValueError("paths is empty. Give a file, a folder, a glob or a list of them.")
    return list(dict.fromkeys(found))


def is_parquet(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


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
    names = [
        name for name in archive.namelist() if not (name.endswith("/") or _is_hidden(Path(name)))
    ]
    tables = [name for name in names if Path(name).suffix.lower() in _SUFFIXES - {".txt"}] or names
    if len(tables) != 1:
        raise ValueError(f"{path} must hold one table, but holds {tables[:10]}. Unpack it first.")
    return archive.read(tables[0])


def content_of(path: str) -> bytes:
    """Return a file's bytes, taken out of any compression."""
    raw = Path(path).read_bytes()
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
