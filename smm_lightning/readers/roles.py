"""Reading the treatment, the outcome and the other roles out of a data frame."""

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from smm_lightning.readers import frames
from smm_lightning.readers.frames import ColumnEncoder

Names = Any


def as_names(names: Names) -> list[Any]:
    """Return a list of column names, from none, one or several. A name may be a number."""
    if names is None:
        return []
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    return [name.item() if isinstance(name, np.generic) else name for name in given]


def _check_roles(names: dict[str, list[str]]) -> None:
    for role, argument in (("t", "treatment"), ("y", "outcome"), ("z", "instruments")):
        if not names[role]:
            raise ValueError(f"{argument} must name at least one column.")
    used = [name for columns in names.values() for name in columns]
    if repeated := [name for name in used if used.count(name) > 1]:
        raise ValueError(
            f"Column {repeated[0]!r} is named twice. Each column has one role; an exogenous "
            "regressor belongs in covariates alone."
        )


def _refuse_totals(columns: dict[Any, np.ndarray], where: str) -> None:
    """Refuse a row that is the sum of the others in two columns or more, and in half of them."""
    votes: Counter[int] = Counter()
    for values in columns.values():
        values = np.where(np.isfinite(values), values, 0)
        # The tolerance is for totals that were rounded apart from their rows.
        close = np.abs(2 * values - values.sum()) <= 1e-3 * np.abs(values)
        rows = np.flatnonzero(close & (np.abs(values) > 1e-6 * np.abs(values).sum()))
        votes.update(rows.tolist() if len(rows) == 1 and np.count_nonzero(values) > 4 else ())
    for row, count in votes.items():
        if count >= max(2, len(columns) / 2):
            raise ValueError(
                f"Row {row} of {where}, counting from 0, is the sum of the other rows, as a row of "
                "totals would be. It would decide the estimate alone. Remove it."
            )


class Roles:
    """Which columns play which role, and the encoders that the training rows gave them."""

    def __init__(
        self,
        treatment: Names,
        outcome: Names,
        instruments: Names,
        covariates: Names,
        weight: Names,
        cluster: Names,
        categorical: Names,
        drop_missing: bool,
    ) -> None:
        given = {"t": treatment, "y": outcome, "z": instruments, "x": covariates, "weight": weight}
        names = {role: as_names(columns) for role, columns in given.items()}
        cluster, categorical = as_names(cluster), as_names(categorical)
        _check_roles(names)
        if len(cluster) > 2:
            raise ValueError(f"cluster takes one or two columns, got {cluster}.")
        if stray := [
            name
            for name in categorical
            if not any(name in names[role] for role in "tzx") and name not in cluster
        ]:
            raise ValueError(
                f"categorical names {stray[0]!r}, which is no treatment, instrument or covariate."
            )
        self.names, self.cluster, self.drop_missing = names, cluster, drop_missing
        self.categorical = categorical
        self.encoders: dict[str, ColumnEncoder] = {}

    def learn(self, df: Any) -> None:
        """Set the encoders from the training frame."""
        frame = frames.as_frame(df)
        kept = self._kept(frame)
        if not kept.any():
            raise ValueError("There are no usable rows in the data frame.")
        found = {
            name: frames.Levels().update(
                name, frames.column(frame, name), kept, name in self.categorical
            )
            for name in itertools.chain(*self.names.values())
        }
        self.set_encoders({name: levels.result(name) for name, levels in found.items()})
        for name, block in self.encoders["z"].blocks(frame, kept).items():
            self.require_variation(name, len(np.unique(block[kept][np.isfinite(block[kept])])))

    def set_encoders(self, levels: dict[Any, list[str] | None]) -> None:
        if labelled := [name for name in (*self.names["y"], *self.names["weight"]) if levels[name]]:
            raise ValueError(f"Column {labelled[0]!r} must be numeric or boolean, not text.")
        self.encoders = {
            role: ColumnEncoder({name: levels[name] for name in names})
            for role, names in self.names.items()
            if names
        }

    @staticmethod
    def require_variation(instrument: Any, values: int) -> None:
        if values < 2:
            raise ValueError(f"The instrument {instrument!r} is constant. Leave it out.")

    @property
    def used(self) -> list[Any]:
        """The names of all the columns that are read."""
        return list(dict.fromkeys([*itertools.chain(*self.names.values()), *self.cluster]))

    def missing(self, frame: Any) -> dict[Any, np.ndarray]:
        return {name: frames.is_missing(frames.column(frame, name)) for name in self.used}

    def _kept(self, frame: Any) -> np.ndarray:
        missing = self.missing(frame).values() if self.drop_missing else ()
        return ~np.any([np.zeros(len(frame), dtype=bool), *missing], 0)

    def cluster_labels(self, frame: Any) -> np.ndarray:
        labels = np.stack([frames.labels(frames.column(frame, name)) for name in self.cluster], 1)
        return labels if len(self.cluster) > 1 else labels[:, 0]

    def arrays(self, data: Any, where: str) -> Any:
        """Return a frame's rows by role. Anything else is passed on as it is."""
        if data is None or isinstance(data, tuple | list | dict):
            return data
        frame = frames.as_frame(data)
        numeric = {
            name: ColumnEncoder({name: None}).blocks(frame)[name][:, 0]
            for role in "tyz"
            for name, levels in self.encoders[role].levels.items()
            if levels is None
        }
        _refuse_totals(numeric, where)
        kept = self._kept(frame)
        encoded = frames.encode(self.encoders, frame, None if self.drop_missing else where, kept)
        if "weight" in encoded:
            encoded["weight"] = encoded["weight"][:, 0]
        if self.cluster:
            encoded["cluster"] = self.cluster_labels(frame)
        return encoded
