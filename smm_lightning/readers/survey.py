"""Reading the roles out of a table that comes in parts: one frame, or any number of files."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from smm_lightning.data.values import non_finite_error
from smm_lightning.errors import listed
from smm_lightning.readers.columns import ColumnSurvey
from smm_lightning.readers.containers import require
from smm_lightning.readers.encoding import ColumnEncoder, Encoders
from smm_lightning.readers.levels import Labels, read_levels
from smm_lightning.readers.roles import Roles
from smm_lightning.readers.series import Values, as_frame, read_column

# Yields frames, each with what to call it in errors.
Frames = Callable[[], Iterable[tuple[str, Any]]]
# The most rows × indicators that are held in memory.
MAX_INDICATOR_VALUES = 2**30


def _refuse_totals(columns: dict[Any, np.ndarray], where: str) -> None:
    """Refuse a few large rows that add up to the others, as totals and subtotals do.

    That must hold in two columns or more, and in half of them. With a grand total beside the
    subtotals, they add up to twice the others.
    """
    if len(columns) < 2:
        return
    values = np.nan_to_num(np.stack(list(columns.values()), 1), posinf=0, neginf=0)
    sizes = np.abs(values)
    shares = (sizes / np.maximum(sizes.sum(0), 1e-300)).sum(1)
    if len(values) <= 4 or not len(largest := np.flatnonzero(shares > 2 * np.median(shares))):
        return
    order = largest[np.argsort(-shares[largest])]
    sums = values[order].cumsum(0)
    rest = values.sum(0) - sums
    # The tolerance is for totals that were rounded apart from their rows.
    tolerance = 1e-3 * sizes[order]
    adds_up = (np.abs(sums - rest) < tolerance) | (np.abs(sums - 2 * rest) < tolerance)
    # Columns of a few small whole numbers add up by chance.
    typical = sizes.sum(0) / np.maximum((sizes > 0).sum(0), 1)
    stands_out = np.maximum.accumulate(sizes[order]) > 2 * typical
    votes = (adds_up & stands_out).sum(1)
    if votes.max() >= max(2, len(columns) / 2):
        rows = np.sort(order[: votes.argmax() + 1])
        raise ValueError(
            f"Row {listed(rows.tolist(), 5)} of {where}, counting from 0, holds the sums of the "
            "other rows, as totals or subtotals do. Such rows would decide the estimate alone. "
            "Remove them."
        )


class _Part(NamedTuple):
    """Some rows' columns, clusters and levels, and which of them miss a needed value."""

    where: str
    values: dict[Any, Values]
    clusters: list[Values]
    levels: list[np.ndarray]
    missing: dict[Any, np.ndarray]

    @property
    def kept(self) -> np.ndarray:
        return ~np.any(list(self.missing.values()), 0)

    def cluster_labels(self) -> np.ndarray:
        labels = np.stack([values.texts() for values in self.clusters], 1)
        return labels if len(self.clusters) > 1 else labels[:, 0]


class Survey:
    """A first pass, which checks the values and chooses the `encoders` unless they are given."""

    def __init__(
        self, parts: Frames, roles: Roles, where: str, encoders: Encoders | None = None
    ) -> None:
        self.parts, self.roles, self.where = parts, roles, where
        known = {name: own for e in (encoders or {}).values() for name, own in e.columns.items()}
        self.declared = {*roles.categorical, *(name for name in known if known[name].levels)}
        self.columns = {name: ColumnSurvey(name) for name in roles.played}
        self.total, self.rows, self.whole_weights = 0, 0, True
        self.level_labels: Labels = {}
        missing: Counter[Any] = Counter()
        for part in self._read():
            missing += Counter({name: int(rows.sum()) for name, rows in part.missing.items()})
            self._look_at(part, encoders or {})
        if missing and not roles.drop_missing:
            raise self._missing_error(missing)
        if not self.rows:
            raise ValueError(f"There are no usable rows in {where}.")
        if any(self.columns[name].least < 0 for name in roles.names["weight"]):
            raise ValueError(f"weight is negative in {where}. Weights must be zero or more.")
        self.encoders = encoders or self._choose_encoders()

    def _missing_error(self, missing: Counter[Any]) -> ValueError:
        names = self.roles.names
        counts = {f"column {name!r}": rows for name, rows in missing.items()}
        error = non_finite_error(counts, self.where, covariates=bool(missing.keys() & names["x"]))
        assigned = missing.keys() & {*names["t"], *names["z"]}
        if any(self.columns[name].counts for name in assigned - self.declared):
            return ValueError(f"{error} If NA is a label there, name the column in categorical=.")
        return error

    def _read(self) -> Iterator[_Part]:
        roles = self.roles
        for where, df in self.parts():
            frame = as_frame(df)
            values = {n: read_column(frame, n, declared=n in self.declared) for n in roles.played}
            clusters = {name: read_column(frame, name, declared=True) for name in roles.cluster}
            needed = {name: own for name, own in values.items() if name not in roles.imputed}
            missing = {name: own.missing for name, own in (clusters | needed).items()}
            levels = {n: read_levels(frame, n, self.level_labels) for n in roles.fixed_effects}
            missing |= {name: np.isnan(codes) for name, codes in levels.items()}
            yield _Part(where, values, list(clusters.values()), list(levels.values()), missing)

    def _summable(self, part: _Part) -> dict[Any, np.ndarray]:
        names = (name for role in "tyz" for name in self.roles.names[role])
        return {n: part.values[n].numbers[:, 0] for n in names if part.values[n].kind == "numbers"}

    def _look_at(self, part: _Part, encoders: Encoders) -> None:
        _refuse_totals(self._summable(part), part.where)
        kept = part.kept
        self.total, self.rows = self.total + len(kept), self.rows + int(kept.sum())
        for name, values in part.values.items():
            self.columns[name].update(values, kept, part.where)
        for name in self.roles.names["weight"]:
            self.whole_weights &= not (part.values[name].numbers[kept] % 1).any()
        for encoder in encoders.values():
            encoder.code(part.values, kept)

    def _choose_encoders(self) -> Encoders:
        names, imputed = self.roles.names, self.roles.imputed
        found = {name: own.result(imputed=name in imputed) for name, own in self.columns.items()}
        refused = {
            "t": ["dates"],
            "y": ["dates", "categories"],
            "weight": ["dates", "categories", "lists"],
        }
        for role, kinds in refused.items():
            if wrong := [name for name in names[role] if found[name].kind in kinds]:
                kind = found[wrong[0]].kind.replace("categories", "text")
                raise ValueError(f"Column {wrong[0]!r} must be numeric or boolean, not {kind}.")
        if constant := [name for name in names["z"] if not self.columns[name].varies]:
            raise ValueError(f"The instrument {constant[0]!r} is constant. Leave it out.")
        return {
            role: ColumnEncoder({n: found[n] for n in own}) for role, own in names.items() if own
        }

    def _refuse_dense_indicators(self) -> None:
        columns = {n: own for e in self.encoders.values() for n, own in e.columns.items()}
        levels = {name: len(own.levels or ()) for name, own in columns.items()}
        if (values := self.total * sum(levels.values())) > MAX_INDICATOR_VALUES:
            name = max(levels, key=levels.__getitem__)
            raise ValueError(
                f"Column {name!r} has {levels[name]:,} levels, whose indicators would take "
                f"{8e-9 * values:.0f} GB. If it only shifts y, pass it as fixed_effects=. "
                "Otherwise read the rows from Parquet files with from_files."
            )

    def arrays(self) -> dict[str, Any]:
        """Return all rows by role, encoded. Those that are to be dropped have NaN or None."""
        self._refuse_dense_indicators()
        parts = list(self._read())
        if len(sums := [self._summable(part) for part in parts if len(part.kept)]) > 1:
            names = set.intersection(*map(set, sums))
            joined = {name: np.concatenate([own[name] for own in sums]) for name in names}
            _refuse_totals(joined, self.where)
        found = {
            role: encoder.expand(np.concatenate([encoder.code(p.values, p.kept) for p in parts]))
            for role, encoder in self.encoders.items()
        }
        if "weight" in found:
            found["weight"] = found["weight"][:, 0]
        if self.roles.cluster:
            found["cluster"] = np.concatenate([part.cluster_labels() for part in parts])
        if self.roles.fixed_effects:
            found["fixed_effects"] = np.concatenate([np.stack(part.levels, 1) for part in parts])
        return found

    def coded_parts(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield the usable rows by role, with categories as codes, and their "place"."""
        start = 0
        for part in self._read():
            kept = part.kept
            found, start = {"place": start + np.flatnonzero(kept)}, start + len(kept)
            if not kept.any():
                continue
            for role, encoder in self.encoders.items():
                small = all(self.columns[name].fits_float32 for name in encoder.columns)
                coded = encoder.code(part.values, kept)
                found[role] = coded.astype(np.float32 if small else np.float64, copy=False)[kept]
            if part.clusters:
                # A hash needs no table of the labels, of which there may be millions.
                labels = part.cluster_labels()[kept]
                hashes = require("pandas").util.hash_array(labels.ravel())
                found["cluster"] = hashes.view(np.int64).reshape(labels.shape)
            if part.levels:
                found["fixed_effects"] = np.stack(part.levels, 1)[kept]
            yield found
