"""Finding the files of a table, on any file system that fsspec knows."""

import glob
import os
import posixpath
import re
import warnings
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from smm_lightning.readers.containers import SUFFIXES, is_hidden, require
from smm_lightning.readers.credentials import redacted

# What marks the folder of a table whose log says which of its files count.
LOGS = {
    "_delta_log": "a Delta table",
    "metadata/*.metadata.json": "an Iceberg table",
    ".hoodie": "a Hudi table",
}


class File(NamedTuple):
    """A file system, a full path on it, and what to call the file in messages."""

    system: Any
    path: str
    name: str

    def open(self) -> Any:
        """Arrow's own local file is faster, and forked ranks can read it at the same time."""
        local = isinstance(self.system, LocalFileSystem)
        return require("pyarrow").OSFile(self.path) if local else self.system.open(self.path)

    def start(self) -> bytes:
        return (
            self.system.cat_file(self.path, start=0, end=4) if self.system.size(self.path) else b""
        )

    def is_parquet(self) -> bool:
        return self.start() == b"PAR1"

    def partitions(self) -> dict[str, str]:
        """Return the columns that are kept in folders' names, such as `year=2020`."""
        pairs = (part.partition("=") for part in self.path.split("/")[:-1] if "=" in part)
        return {
            unquote(name): unquote(text).replace("__HIVE_DEFAULT_PARTITION__", "")
            for name, _, text in pairs
        }


def _below(system: Any, path: str) -> list[str]:
    """Return a file itself, or all that Arrow finds in a folder, following local links."""
    if not system.isdir(path):
        return [path]
    options = {
        "filesystem": None if isinstance(system, LocalFileSystem) else system,
        "schema": require("pyarrow").schema([]),
        "ignore_prefixes": [],
    }
    return sorted(require("pyarrow.dataset").dataset(path, **options).files)


def _refuse_logged_tables(system: Any, paths: list[str]) -> None:
    for folder in {str(parent) for path in paths for parent in PurePosixPath(path).parents}:
        for mark, kind in LOGS.items():
            # A folder above the table may not be ours to read.
            with suppress(OSError):
                place = posixpath.join(glob.escape(folder), mark)
                if system.exists(posixpath.join(folder, mark.split("/")[0])) and system.glob(place):
                    raise ValueError(
                        f"{folder} is {kind}, whose files also hold rows that were deleted or "
                        "replaced. Read it with its own library, and pass the frame to "
                        "from_dataframe, or write that to plain Parquet files."
                    )


def _files_at(place: str) -> list[File]:
    system, pattern = url_to_fs(place)
    if system.isfile(pattern):
        return [File(system, pattern, redacted(place))]
    root, matches = pattern, [pattern]
    if not system.exists(pattern):
        root = posixpath.dirname(re.split(r"[*?\[]", pattern)[0])
        local = isinstance(system, LocalFileSystem)
        matches = sorted(glob.glob(pattern, recursive=True) if local else system.glob(pattern))
    paths = [path for match in matches for path in _below(system, match)]
    paths = [path for path in paths if not is_hidden(path.removeprefix(root))]
    _refuse_logged_tables(system, paths)
    shown = posixpath.dirname(re.split(r"[*?\[]", place)[0]) if root != pattern else place
    names = {path: posixpath.join(shown, path[len(root) :].lstrip("/")) for path in paths}
    files = [File(system, path, redacted(name, [place])) for path, name in names.items()]
    tables = {f: PurePosixPath(f.path).suffix.lower() in SUFFIXES or f.is_parquet() for f in files}
    if others := [file.name for file, is_table in tables.items() if not is_table]:
        warnings.warn(
            f"Left out {len(others)} of the files at {redacted(place)}, such as {others[0]}, "
            "which are no Parquet and have no table's suffix. To read one as a table, name it in "
            "a list.",
            stacklevel=2,
        )
    return [file for file, is_table in tables.items() if is_table and file.start()]


def _identity(file: File) -> tuple[Any, ...]:
    """Two links to one file are the same rows, unless they are of different partitions."""
    local = isinstance(file.system, LocalFileSystem)
    return (
        file.system,
        os.path.realpath(file.path) if local else file.path,
        *file.partitions().items(),
    )


def as_places(paths: Any) -> list[str]:
    """Return a path or URL, a folder or a glob, or a list of those, as a list."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [os.fsdecode(path) for path in given]


def find_files(places: list[str]) -> list[File]:
    """Return the files at these places, each once."""
    found: dict[Any, File] = {}
    for place in places:
        if not (files := _files_at(place)):
            raise FileNotFoundError(
                f"There is no Parquet, CSV, Excel or Stata file with any content at {place}."
            )
        for file in files:
            found.setdefault(_identity(file), file)
    if not found:
        raise ValueError("paths is empty. Give a file, a folder, a glob or a list of them.")
    return list(found.values())
