"""A table that is too large for memory, kept on disk in a random order.

Files are often sorted, and cannot be read row by row. Once shuffled here, any run of rows is a
random sample, so a batch takes a few long reads.
"""

import os
import socket
import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from smm_lightning.data.permutation import Permutation
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.table import as_tensor

# The bytes that are put in order at once, and the rows that stay together in a shuffle.
_BUCKET_BYTES, RUN = 2**25, 128
_CHANGED = "The files have changed since the data module was built. Build it again."


def _identity(status: os.stat_result) -> tuple[Any, ...]:
    return socket.gethostname(), status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class ScratchFile:
    """By default a new file in TMPDIR. It has no name, and so goes with its last process."""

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


class StoredTable:
    """Serves rows as a `Table` does. Its file is written when it is first needed.

    Args:
        parts: Yields arrays by role, with categories as codes, and "place": each row's place in the
            data.
        rows: How many rows they hold in all.
        total: How many the data has, before any were dropped.
        decoders: By role, what turns the codes into indicators.
        seed: Seed of the order.
        counts_units: Whether the weights count equal units.
    """

    run = RUN
    dtype: Any

    def __init__(
        self,
        parts: Callable[[], Iterable[dict[str, np.ndarray]]],
        rows: int,
        total: int,
        decoders: Mapping[str, Callable[[np.ndarray], np.ndarray]],
        seed: int,
        *,
        counts_units: bool,
    ) -> None:
        self.parts, self.rows, self.total, self.decoders = parts, rows, total, decoders
        self.seed, self.counts_units = seed, counts_units
        self.file: ScratchFile | None = None

    def write(self, *, progress: bool = True) -> ScratchFile:
        """Shuffle the rows onto the disk, unless they are there."""
        if self.file is None:
            file = ScratchFile()
            options = {"unit": " rows", "unit_scale": True, "leave": False, "disable": not progress}
            with tqdm(desc="Shuffling the rows onto the disk", total=self.rows, **options) as bar:
                self._scatter(file, bar)
                self._order_buckets(file)
            self.file = file
        return self.file

    def share(self, ranks: Ranks) -> None:
        """Open the file of another rank on this machine, for want of one. All ranks call this."""
        offers: list[Any] = ranks.gather(self.file and (self.file.address(), self.dtype))
        for address, dtype in filter(None, offers):
            if self.file is None:
                self.file, self.dtype = ScratchFile.at(address), dtype

    def __getstate__(self) -> dict[str, Any]:
        """A pickle writes a file of its own, in the same order."""
        return {**vars(self), "file": None}

    def __deepcopy__(self, memo: Any) -> "StoredTable":
        return self

    def _scatter(self, file: ScratchFile, bar: tqdm) -> None:
        """Append each row to the bucket that holds its position."""
        start, filled, order = 0, dict[int, int](), Permutation(self.rows, self.seed)
        for part in self.parts():
            bar.update(count := len(part["place"]))
            if start + count > self.rows:
                raise ValueError(_CHANGED)
            part = {**part, "position": order(np.arange(start, start + count))}
            self.dtype = np.dtype([(name, v.dtype, v.shape[1:]) for name, v in part.items()])
            records, start = np.empty(count, self.dtype), start + count
            for name, values in part.items():
                records[name] = values
            records = records.take(np.argsort(records["position"]))
            buckets, firsts = np.unique(records["position"] // self._bucket, return_index=True)
            for bucket, run in zip(buckets.tolist(), np.split(records, firsts[1:]), strict=False):
                file.write(
                    (bucket * self._bucket + filled.get(bucket, 0)) * self.dtype.itemsize, run
                )
                filled[bucket] = filled.get(bucket, 0) + len(run)
        if start < self.rows:
            raise ValueError(_CHANGED)

    def _order_buckets(self, file: ScratchFile) -> None:
        for start in range(0, self.rows, self._bucket):
            records = np.empty(min(self._bucket, self.rows - start), self.dtype)
            file.read(start * self.dtype.itemsize, records)
            file.write(start * self.dtype.itemsize, records.take(np.argsort(records["position"])))

    @property
    def _bucket(self) -> int:
        return max(_BUCKET_BYTES // self.dtype.itemsize, 1)

    def _read_into(self, file: ScratchFile, start: int, records: np.ndarray) -> None:
        file.read(start * self.dtype.itemsize, records)

    def _records(self, rows: np.ndarray) -> np.ndarray:
        """Read the stretches that hold these rows, across small gaps, and pick the rows out."""
        file, ordered = self.write(), np.sort(rows)
        breaks = np.flatnonzero(np.diff(ordered) > RUN // 2)
        starts, lasts = ordered[np.append(0, breaks + 1)], ordered[np.append(breaks, -1)]
        places = np.append(0, np.cumsum(lasts + 1 - starts))
        records = np.empty(places[-1], self.dtype)
        for start, first, end in zip(starts.tolist(), places, places[1:], strict=False):
            self._read_into(file, start, records[first:end])
        stretch = np.searchsorted(starts, rows, "right") - 1
        return records.take(places[stretch] + rows - starts[stretch])

    def __len__(self) -> int:
        return self.rows

    def take(self, rows: np.ndarray) -> dict[str, Any]:
        """Return the rows at these positions."""
        records = self._records(rows)
        names = [name for name in self.dtype.names or () if name not in ("place", "position")]
        return self.as_batch({name: records[name] for name in names})

    def as_batch(self, coded: dict[str, np.ndarray]) -> dict[str, Any]:
        """Turn arrays with codes into a loader's batch."""
        arrays = {
            name: self.decoders[name](values) if name in self.decoders else values
            for name, values in coded.items()
        }
        if "weight" in arrays:
            arrays["weight"] = arrays["weight"][:, 0]
        if self.counts_units:
            arrays["frequency_weight"] = arrays["weight"]
        return {
            name: as_tensor(name, np.array(values, order="C")) for name, values in arrays.items()
        }

    def _field(self, name: str, rows: np.ndarray) -> np.ndarray:
        blocks = np.array_split(rows, len(rows) // 2**16 + 1)
        return np.concatenate([self._records(block)[name].copy() for block in blocks])

    def labels(self, name: str) -> np.ndarray:
        return self._field(name, np.arange(self.rows))

    def places(self, rows: np.ndarray) -> tuple[np.ndarray, int]:
        """Return where rows stood in the files, and how many rows those have."""
        return self._field("place", rows), self.total

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of a row of each role."""
        return {name: tuple(v.shape[1:]) for name, v in self.take(np.zeros(1, np.int64)).items()}
