"""Reading the roles out of a table that comes a part at a time."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from smm_lightning.data.values import non_finite_error
from smm_lightning.readers import frames
from smm_lightning.readers.containers import require
from smm_lightning.readers.parquet import ParquetFile
from smm_lightning.readers.roles import Roles


class Survey:
    """A first pass over Parquet files, which checks their values and finds their categories."""

    def __init__(self, files: Sequence[ParquetFile], roles: Roles, where: str) -> None:
        self.files, self.roles, self.where = files, roles, where
        self.total, self.rows, self.whole_weights = sum(file.rows for file in files), 0, True
        self.missing: Counter[str] = Counter()
        self.levels: dict[Any, frames.Levels] = defaultdict(frames.Levels)
        # The columns that float32 would round, and up to two values of each instrument.
        self.precise: set[Any] = set()
        self.instrument_values: dict[Any, set[float]] = defaultdict(set)
        for frame in self._frames():
            self._look_at(frame)
        if self.missing and not roles.drop_missing:
            raise non_finite_error(+self.missing, where)
        if not self.rows:
            raise ValueError(f"There are no usable rows in {where}.")
        if self.rows < self.total:
            dropped = f"{self.total - self.rows:,} of {self.total:,} rows"
            warnings.warn(f"Dropped {dropped} of {where}, for missing values.", stacklevel=2)

    def _frames(self) -> Iterator[Any]:
        return (frames.as_frame(part) for file in self.files for part in file.parts())

    def _look_at(self, frame: Any) -> None:
        roles, missing = self.roles, self.roles.missing(frame)
        kept = ~np.any(list(missing.values()), 0)
        self.missing += Counter({f"column {name!r}": int(m.sum()) for name, m in missing.items()})
        self.rows += int(kept.sum())
        for role, names in roles.names.items() if kept.any() else ():
            for name in names:
                series = frames.column(frame, name)
                self.levels[name].update(name, series, kept, name in roles.categorical)
                if not self.levels[name].counts:
                    self._look_at_numbers(role, name, frames.numbers(series)[kept])

    def _look_at_numbers(self, role: str, name: Any, values: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            if (values != values.astype(np.float32)).any():
                self.precise.add(name)
        if role == "z" and len(self.instrument_values[name]) < 2:
            self.instrument_values[name] |= {values.min(), values.max()}
        if role == "weight":
            self.whole_weights &= not (values % 1).any()
            if values.min() < 0:
                raise ValueError(
                    f"weight is negative in {self.where}. Weights must be zero or more."
                )

    def set_encoders(self) -> None:
        """Give the roles the categories that were found."""
        levels = {name: found.result(name) for name, found in self.levels.items()}
        self.roles.set_encoders(levels)
        for name in self.roles.names["z"]:
            self.roles.require_variation(name, len(levels[name] or self.instrument_values[name]))

    def coded_parts(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield the usable rows by role, with categories as codes, and their "place"."""
        roles, start = self.roles, 0
        for frame in self._frames():
            kept = (
                ~np.any(list(roles.missing(frame).values()), 0)
                if self.missing
                else np.ones(len(frame), bool)
            )
            part, start = {"place": start + np.flatnonzero(kept)}, start + len(frame)
            if not kept.any():
                continue
            for role, encoder in roles.encoders.items():
                dtype = np.float64 if self.precise & set(encoder.levels) else np.float32
                part[role] = encoder.coded(frame, kept).astype(dtype)
            if roles.cluster:
                # A hash needs no table of the labels, of which there may be millions.
                labels = roles.cluster_labels(frame)[kept]
                hashes = require("pandas").util.hash_array(labels.ravel())
                part["cluster"] = hashes.view(np.int64).reshape(labels.shape)
            yield part
