"""Columns of fixed effects as numbers, which a label has in any other table too."""

import re
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
from torch import Tensor

from smm_lightning.data.table import label_code
from smm_lightning.readers.series import Values, as_frame, as_labels, is_frame, read_column

# By the name of each set, the labels of the codes that are not their own.
Labels = dict[str, dict[int, str]]
# float64 holds every whole number below this.
EXACT_INTEGERS = 10**15


def _coded(values: Values, labels: dict[int, str]) -> np.ndarray:
    codes = []
    for label in values.labels:
        is_own = re.fullmatch(r"0|-?[1-9]\d{0,14}", label)
        codes.append(int(label) if is_own else label_code(label))
        if not is_own:
            labels[codes[-1]] = label
    return np.array([*codes, np.nan])[np.nan_to_num(values.numbers[:, 0], nan=-1).astype(int)]


def read_levels(frame: Any, name: Any, labels: Labels) -> np.ndarray:
    """Return a column's codes, with NaN where it is missing, and add to the `labels`."""
    own = labels.setdefault(str(name), {})
    if name in frame.columns and frame.get_column(name).dtype in (nw.Int64, nw.Int32):
        numbers = read_column(frame, name).numbers[:, 0]
        if not (np.abs(numbers) >= EXACT_INTEGERS).any():
            return numbers
    return _coded(read_column(frame, name, declared=True), own)


def as_levels(given: Any, rows: int, labels: Labels) -> Any:
    """Return codes of shape (rows, sets), from one column, several, a matrix or a frame."""
    if is_frame(given):
        frame = as_frame(given)
        return np.stack([read_levels(frame, name, labels) for name in frame.columns], 1)
    if isinstance(given, tuple | list) and all(
        np.ndim(own) == 1 and len(own) == rows for own in given
    ):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping):
        matrix = np.asanyarray(given.cpu() if isinstance(given, Tensor) else given)
        if matrix.dtype.kind in "iuf":
            return matrix
        given = dict(enumerate(matrix.reshape(len(matrix), -1).T))
    columns = {
        str(name): own.tolist() if hasattr(own, "tolist") else list(own)
        for name, own in given.items()
    }
    return np.stack(
        [_coded(as_labels(own), labels.setdefault(name, {})) for name, own in columns.items()], 1
    )
