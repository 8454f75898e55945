"""A table that is too large for memory, kept on disk in a random order.

Files are often sorted, and cannot be read row by row. Once shuffled here, any run of rows is a
random sample, so a batch takes a few long reads.
"""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from smm_lightning.data.permutation import Permutation
from smm_lightning.data.table import as_tensor

# The bytes that are put in order at once, and the rows that stay together in a shuffle.
_BUCKET_BYTES, RUN = 2**25, 128


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            os.remove(path)


class StoredTable:
    """Serves rows as a `Table` does.

    Args:
        parts: Arrays by role, with categories as codes, and "place": each row's place in the data.
        rows: How many rows they hold in all.
        total: How many the data has, before any were dropped.
        decoders: By role, what turns the codes into indicators.
        seed: Seed of the order.
    """

    run = RUN

    def __init__(
        self,
        parts: Iterable[dict[str, np.ndarray]],
        rows: int,
        total: int,
        decoders: Mapping[str, Callable[[np.ndarray], np.ndarray]],
        seed: int,
    ) -> None:
        self.rows, self.total, self.decoders, self.counts_units = rows, total, decoders, False
        handle, self.path = tempfile.mkstemp(prefix="smm_lightning_", suffix=".rows")
        weakref.finalize(self, _remove, self.path, os.getpid())
        with os.fdopen(handle, "r+b") as file:
            try:
                self._scatter(file, parts, Permutation(rows, seed))
            except OSError as error:
                raise OSError(
                    f"Cannot write the shuffled rows to {self.path}: {error}. Set TMPDIR to a "
                    "folder with room for them."
                ) from error
            self._order_buckets(file)

    def _scatter(
        self, file: BinaryIO, parts: Iterable[dict[str, np.ndarray]], order: Callable[..., Any]
    ) -> None:
        """Append each row to the bucket that holds its position."""
        start, filled = 0, dict[int, int]()
        for part in parts:
            count = len(part["place"])
            part = {**part, "position": order(np.arange(start, start + count))}
            self.dtype = np.dtype([(name, v.dtype, v.shape[1:]) for name, v in part.items()])
            records, start = np.empty(count, self.dtype), start + count
            for name, values in part.items():
                records[name] = values
            records = records.take(np.argsort(records["position"]))
            buckets, firsts = np.unique(records["position"] // self._bucket, return_index=True)
            for bucket, run in zip(buckets.tolist(), np.split(records, firsts[1:]), strict=False):
                file.seek((bucket * self._bucket + filled.get(bucket, 0)) * self.dtype.itemsize)
                file.write(run.data)
                filled[bucket] = filled.get(bucket, 0) + len(run)

    def _order_buckets(self, file: BinaryIO) -> None:
        for start in range(0, self.rows, self._bucket):
            records = np.empty(min(self._bucket, self.rows - start), self.dtype)
            self._read_into(file, start, records)
            file.seek(start * self.dtype.itemsize)
            file.write(records.take(np.argsort(records["position"])).data)

    @property
    def _bucket(self) -> int:
        return max(_BUCKET_BYTES // self.dtype.itemsize, 1)

    def _read_into(self, file: Any, start: int, records: np.ndarray) -> None:
        file.seek(start * self.dtype.itemsize)
        if file.readinto(records.view(np.uint8)) != records.nbytes:
            raise OSError(f"{self.path} was cut short. Build the data module again.")

    def _records(self, rows: np.ndarray) -> np.ndarray:
        """Read the runs that hold these rows, and pick them out."""
        runs, index = np.unique(rows // RUN, return_inverse=True)
        records = np.empty(len(runs) * RUN, self.dtype)
        firsts = np.flatnonzero(np.diff(runs, prepend=-2) > 1).tolist()
        with open(self.path, "rb", buffering=0) as file:
            for first, end in zip(firsts, [*firsts[1:], len(runs)], strict=False):
                start = int(runs[first]) * RUN
                count = min((end - first) * RUN, self.rows - start)
                self._read_into(file, start, records[first * RUN :][:count])
        return records.take(index * RUN + rows % RUN)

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

    def cluster_labels(self) -> np.ndarray:
        return self._field("cluster", np.arange(self.rows))

    def places(self, rows: np.ndarray) -> tuple[np.ndarray, int]:
        """Return where rows stood in the files, and how many rows those have."""
        return self._field("place", rows), self.total

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of a row of each role."""
        return {name: tuple(v.shape[1:]) for name, v in self.take(np.zeros(1, np.int64)).items()}
