"""A temporary file without a name, so that it goes with its last process, however that ends."""

import os
import socket
import tempfile
import weakref
from contextlib import suppress
from typing import Any

import numpy as np


def _identity(status: os.stat_result) -> tuple[Any, ...]:
    return socket.gethostname(), status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class ScratchFile:
    """Reads and writes arrays at given offsets. By default the file is a new one in TMPDIR."""

    def __init__(self, path: str | None = None) -> None:
        self.file = open(path, "rb") if path else tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def address(self) -> tuple[str, Any]:
        """Return how other processes on a Linux machine can find the file."""
        number = self.file.fileno()
        return f"/proc/{os.getpid()}/fd/{number}", _identity(os.fstat(number))

    @classmethod
    def at(cls, address: tuple[str, Any]) -> "ScratchFile | None":
        path, identity = address
        with suppress(OSError):
            if _identity(os.stat(path)) == identity:
                return cls(path)
        return None

    def write(self, offset: int, values: np.ndarray) -> None:
        try:
            self.file.seek(offset)
            self.file.write(values.data)
            self.file.flush()
        except OSError as error:
            raise OSError(
                f"Cannot write the shuffled rows to {tempfile.gettempdir()}: {error}. Set TMPDIR "
                "to a folder with room for them."
            ) from error

    def read(self, offset: int, values: np.ndarray) -> None:
        """Fill an array. Forked processes share the file's own position, so it is not used."""
        if hasattr(os, "preadv"):
            count = os.preadv(self.file.fileno(), [values.view(np.uint8).data], offset)
        else:
            self.file.seek(offset)
            count = self.file.readinto(values.view(np.uint8).data)
        if count != values.nbytes:
            raise OSError("The file of shuffled rows was cut short. Build the data module again.")
