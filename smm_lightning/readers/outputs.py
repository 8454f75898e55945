"""Writing files: whole or not at all, never over an input, and with labels that stay text."""

import csv
import io
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec

from smm_lightning.readers.paths import find_files

# A spreadsheet takes a cell with such a start for a formula, unless it is a number.
_FORMULA = re.compile(r"\s*(?![-+][\d.]+%?$)[-=+@]")


def write_whole(path: str, text: str) -> None:
    """Write beside the file and then rename, so that a failure leaves the old one as it was."""
    if "://" in path or (os.path.exists(path) and not os.path.isfile(path)):
        # Neither an object in a store nor a pipe can be renamed into place.
        with fsspec.open(path, "w", encoding="utf-8", newline="") as file:
            file.write(text)
        return
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_text(text, "utf-8", newline="")
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_table(path: str, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write columns as a CSV file."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_cell, columns))
    writer.writerows(map(_as_cell, row) for row in zip(*columns.values(), strict=True))
    write_whole(path, text.getvalue())


def local_files(place: str) -> list[str]:
    """Return the files of this machine that are read for a path, a folder, a glob or a URL."""
    place = place.split("::")[-1]
    if fsspec.utils.get_protocol(place) in ("file", "local"):
        with suppress(OSError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [file.path for file in find_files([place])]
    return []


def is_among(path: str, others: Iterable[str]) -> bool:
    """Whether a path leads to one of these files, by any spelling or link."""
    if "://" in path:
        return path in others
    if not os.path.exists(path):
        return os.path.realpath(path) in map(os.path.realpath, others)
    return any(os.path.exists(other) and os.path.samefile(path, other) for other in others)


def refuse_overwriting(outputs: Mapping[str, str], inputs: list[str]) -> None:
    """Raise if an output, under the name of its option, is an input or another output."""
    for option, path in outputs.items():
        if is_among(path, inputs):
            raise ValueError(f"{option} would write over {path}, which is read. Name another file.")
        if is_among(path, [outputs[other] for other in outputs if other != option]):
            raise ValueError(f"{option} and another output are both {path}. Name another file.")
