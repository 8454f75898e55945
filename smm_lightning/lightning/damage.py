"""Saying that a checkpoint is cut short, where torch only names a part of a zip archive."""

import os
import zipfile
from typing import Any

import fsspec

from smm_lightning.readers.credentials import redacted

_ZIP_START = b"PK\x03\x04"


def refuse_truncated(checkpoint: Any) -> None:
    """Raise if this is the path of a file that starts as a checkpoint does, and has no end."""
    if not isinstance(checkpoint, str | os.PathLike):
        return
    system, path = fsspec.core.url_to_fs(os.fspath(checkpoint))
    if not system.isfile(path):
        return
    with system.open(path) as file:
        if _ZIP_START.startswith(file.read(4)) and not zipfile.is_zipfile(file):
            raise ValueError(
                f"The checkpoint {redacted(str(checkpoint))} is truncated: it was not written or "
                "copied to its end. Copy it again, or take an earlier one."
            )
