"""Checked columns of data, which may be far larger than memory."""

import hashlib
import math
import mmap
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from smm_lightning.data.batch import check_row_counts, named_fields
from smm_lightning.data.values import ValueScan, constant_error

_SCAN_VALUES = 2**21


def label_code(label: str) -> int:
    """Return a number that float64 holds exactly, and that the label has in any other table too."""
    return int.from_bytes(
        hashlib.blake2b(label.encode(errors="replace"), digest_size=6).digest(), "big"
    )


def _as_number(label: str) -> tuple[float, str]:
    """Return a key that sorts numbers by their value, and other labels as text."""
    return float(label) if re.fullmatch(r"-?\d+(\.\d*)?", label) else math.inf, label


def first_places(values: Sequence[Any]) -> tuple[list[Any], np.ndarray]:
    """Return the distinct values in the order in which they come, and each value's place there."""
    places = {value: place for place, value in enumerate(dict.fromkeys(values))}
    return list(places), np.fromiter(map(places.__getitem__, values), int, len(values))


def _coded(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's code, or NaN for a missing one, and all codes in their labels' order."""
    distinct, index = first_places(labels.ravel().tolist())
    codes = {text: label_code(text) for text in sorted(map(str, distinct), key=_as_number)}
    own = [np.nan if label is None or label != label else codes[str(label)] for label in distinct]
    return np.array(own, float)[index].reshape(labels.shape), np.array(list(codes.values()))


def as_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    array = np.asanyarray(value)
    if array.ndim == 0:
        raise ValueError(f"{name} must have one entry per row, got the single value {value!r}.")
    if name == "cluster":
        return array
    if array.dtype.kind == "O" and not any(isinstance(v, str | bytes) for v in array.flat):
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError):
            pass
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds text or other values that are not numbers (dtype {array.dtype}). "
            "Convert it, or use IVDataModule.from_dataframe, which encodes categories."
        )
    return array


def _part_names(role: str, x: Any, rows: int) -> Any:
    """Return a name for each part of t or x, in its structure, or None if it is one array."""
    if isinstance(x, Mapping):
        return {key: f"{role}[{key!r}]" for key in x}
    if isinstance(x, tuple) and all(np.ndim(part) and len(part) == rows for part in x):
        return tuple(f"{role}[{index}]" for index in range(len(x)))
    return None


def as_tensor(name: str, rows: np.ndarray) -> Tensor:
    if name.endswith("]"):
        return torch.from_numpy(rows.astype(rows.dtype.newbyteorder("="), copy=False))
    if rows.dtype.kind != "f" or not rows.dtype.isnative:
        wide = rows.dtype.itemsize > 2 and rows.dtype.kind != "f" and name != "x"
        keep_whole = rows.dtype.kind in "iu" and name in ("x", "cluster", "fixed_effects")
        rows = rows.astype(np.int64 if keep_whole else np.float64 if wide else np.float32)
    tensor = torch.from_numpy(rows)
    return (
        tensor[:, None]
        if tensor.ndim == 1 and name not in ("weight", "frequency_weight", "cluster")
        else tensor
    )


def _rows_of(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`take` is several times faster than indexing, but would copy an array that has gaps."""
    return array.take(rows, 0) if array.flags.c_contiguous and array.flags.aligned else array[rows]


class _MappedView(NamedTuple):
    """Where an array's values lie in a file."""

    filename: str
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, array: np.ndarray) -> "_MappedView | None":
        whole: Any = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        mapped = isinstance(whole, np.memmap) and isinstance(whole.base, mmap.mmap)
        if not mapped or whole.mode == "c" or whole.filename is None:
            return None
        offset = whole.offset + array.ctypes.data - whole.ctypes.data
        return cls(whole.filename, offset, array.dtype, array.shape, array.strides)

    def open(self) -> np.ndarray:
        file = np.memmap(self.filename, np.uint8, "r")
        return np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)


class Table:
    """Named arrays with the same rows. Memory maps are read a block at a time, never copied."""

    # How many neighbouring rows must be read together to be read fast.
    run = 1
    # The codes of clusters that were not given as whole numbers, in the order of their labels.
    labels_in_order: np.ndarray | None = None

    def __init__(self, data: Any, *, drop_missing: bool, where: str) -> None:
        given = named_fields(data)
        # Inputs in parts are stored side by side, under the names in this structure.
        names = {role: _part_names(role, given.get(role), len(given["y"])) for role in ("t", "x")}
        self.structure = {role: own for role, own in names.items() if own is not None}
        for role, own in self.structure.items():
            whole = given.pop(role)
            parts = whole.values() if isinstance(whole, Mapping) else whole
            given.update(zip(tree_leaves(own), parts, strict=True))
        self.arrays = {name: as_array(name, v) for name, v in given.items()}
        if "cluster" in self.arrays and self.arrays["cluster"].dtype.kind not in "iu":
            self.arrays["cluster"], self.labels_in_order = _coded(self.arrays["cluster"])
        check_row_counts(self.arrays)
        self.kept: np.ndarray | None = None
        scan = ValueScan()
        dropped = [rows[~scan.update(block).numpy()] for rows, block in self._blocks()]
        if drop_missing and scan.non_finite:
            scan.non_finite.clear()
            before = len(self)
            self.kept = np.delete(np.arange(before), np.concatenate(dropped))
            message = (
                f"Dropped {before - len(self):,} of {before:,} rows of {where}, for missing values."
            )
            warnings.warn(message, stacklevel=2)
        scan.raise_if_bad(where)
        if not len(self):
            raise ValueError(f"There are no usable rows in {where}.")

    def __len__(self) -> int:
        return len(self.arrays["y"] if self.kept is None else self.kept)

    def take(self, rows: np.ndarray) -> dict[str, Any]:
        """Return the rows at these positions, with one indexing operation per array."""
        columns: dict[str, Any] = self._columns(rows)
        structured = tree_map(columns.pop, self.structure)
        return columns | structured

    def places(self, rows: np.ndarray) -> tuple[np.ndarray, int]:
        """Return where rows stood before any were dropped, and how many there were."""
        return rows if self.kept is None else self.kept[rows], len(self.arrays["y"])

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of a row of each array."""
        return {name: array.shape[1:] for name, array in self.arrays.items()}

    def labels(self, name: str) -> np.ndarray:
        labels = self.arrays[name]
        return labels if self.kept is None else labels[self.kept]

    def count_by_weight(self) -> None:
        """Take the weights for counts of equal units."""
        if "weight" not in self.arrays or any(
            (b["weight"] % 1 != 0).any() for _, b in self._blocks()
        ):
            raise ValueError("frequency_weights=True needs weights that are whole numbers.")
        self.arrays["frequency_weight"] = self.arrays["weight"]

    def _columns(self, rows: np.ndarray) -> dict[str, Tensor]:
        rows = rows if self.kept is None else self.kept[rows]
        return {
            name: as_tensor(name, _rows_of(np.asarray(array), rows))
            for name, array in self.arrays.items()
        }

    def _blocks(self) -> Iterator[tuple[np.ndarray, dict[str, Tensor]]]:
        width = sum(int(np.prod(array.shape[1:])) for array in self.arrays.values())
        size = max(_SCAN_VALUES // max(width, 1), 1)
        for start in range(0, len(self), size):
            rows = np.arange(start, min(start + size, len(self)))
            yield rows, self._columns(rows)

    def require_variation(self, name: str, role: str) -> None:
        """Refuse a constant array."""
        first = self._columns(np.zeros(1, dtype=np.int64))
        names = tree_leaves(self.structure.get(name, name))
        if all((block[n] == first[n]).all() for _, block in self._blocks() for n in names):
            raise constant_error(role)

    def __getstate__(self) -> dict[str, Any]:
        # Spawned ranks reopen a memory map; pickling it would copy the whole file.
        arrays = {name: _MappedView.of(a) or a for name, a in self.arrays.items()}
        return vars(self) | {"arrays": arrays}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)
        self.arrays = {
            name: a.open() if isinstance(a, _MappedView) else a
            for name, a in state["arrays"].items()
        }
