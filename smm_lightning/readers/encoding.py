"""How named columns become a model's inputs. A fit stores this, and reads all later rows by it.

A column is first *coded*, with one number for a label and NaN for a missing value. It is then
*expanded* into indicators, and filled.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smm_lightning.data.loader import RowLoader
from smm_lightning.data.values import non_finite_error
from smm_lightning.readers.series import Values, as_labels, read_column


def text_error(name: Any, labels: Iterable[str]) -> ValueError:
    """Show the value that kept the column from being read as numbers, if there is one."""
    texts = list(labels)
    example = next((text for text in texts if not re.fullmatch(r"-?\d*\.?\d+", text)), texts[0])
    return ValueError(
        f"Column {name!r} holds numbers stored as text, such as {example!r}. Convert it to a "
        "numeric type (check the file's decimal mark and missing-value code), or name it in "
        "categorical= if the values are labels."
    )


@dataclass(frozen=True)
class Column:
    """How one column is encoded.

    Attributes:
        levels: Its categories. Each but the first gets an indicator.
        length: The length of its lists.
        origin: The day from which its dates are counted.
        fill: The coded value that stands in for a missing one.
        flagged: Whether a further indicator marks the rows that were filled.
    """

    levels: list[str] | None = None
    length: int | None = None
    origin: float | None = None
    fill: list[float] | None = None
    flagged: bool = False

    @property
    def kind(self) -> str:
        if self.levels is not None:
            return "categories"
        return "lists" if self.length else "numbers" if self.origin is None else "dates"

    def names(self, name: Any) -> list[str]:
        own = [f"{name}[{index}]" for index in range(self.length)] if self.length else [str(name)]
        own = own if self.levels is None else [f"{name}={level}" for level in self.levels[1:]]
        return own + [f"{name} missing"] * self.flagged

    def code(self, name: Any, values: Values, kept: np.ndarray | None = None) -> np.ndarray:
        """Rows that are not `kept` may have any label."""
        if values.kind == "nothing":
            return values.numbers.repeat(self.length or 1, 1)
        if self.levels is not None:
            return self._code_labels(name, values, kept)
        if self.kind == "numbers" and values.labels:
            raise text_error(name, values.labels)
        if (values.kind, values.numbers.shape[1]) != (self.kind, self.length or 1):
            wanted = f"lists of {self.length} values" if self.length else self.kind
            raise ValueError(f"Column {name!r} must hold {wanted}, as in the training data.")
        return values.numbers

    def _code_labels(self, name: Any, values: Values, kept: np.ndarray | None) -> np.ndarray:
        places = {level: index for index, level in enumerate(self.levels or ())}
        codes = np.array([*(places.get(label, np.nan) for label in values.labels), np.nan])
        coded = codes[np.nan_to_num(values.numbers, nan=-1).astype(int)]
        unseen = np.isnan(coded[:, 0]) & ~values.missing & (True if kept is None else kept)
        if unseen.any():
            new = sorted(set(values.texts()[unseen]))
            raise ValueError(
                f"Column {name!r} has categories that the training data lacks: {new[:5]}. "
                f"The known ones are {list(places)[:20]}."
            )
        return coded

    def expand(self, coded: np.ndarray) -> np.ndarray:
        missing = ~np.isfinite(coded).all(1, keepdims=True)
        values = coded if self.fill is None else np.where(missing, self.fill, coded)
        if self.levels is not None:
            values = np.where(np.isnan(values), np.nan, values == np.arange(1, len(self.levels)))
        values = values - self.origin if self.origin else values
        return (np.hstack([values, missing]) if self.flagged else values).astype(
            coded.dtype, copy=False
        )

    def restore(self, expanded: np.ndarray, *, declared: bool) -> Values:
        """Undo `expand` and `code`, as `read_column` would have read the column."""
        values = expanded[:, : expanded.shape[1] - self.flagged].astype(np.float64)
        missing = expanded[:, -1] > 0 if self.flagged else np.zeros(len(values), bool)
        if self.levels is not None:
            values = values @ np.arange(1.0, len(self.levels))[:, None]
        values = np.where(missing[:, None], np.nan, values + (self.origin or 0))
        if declared and self.levels is None:
            return as_labels(values[:, 0].tolist())
        return Values(self.kind, values, self.levels or ())


class ColumnEncoder:
    """Encodes one role's columns in the order given, the same way for every frame."""

    def __init__(self, columns: Mapping[Any, Column]) -> None:
        self.columns = dict(columns)
        self.names = [own for name, column in columns.items() for own in column.names(name)]
        self.coded_width = sum(column.length or 1 for column in columns.values())

    @classmethod
    def of(cls, state: Mapping[Any, dict[str, Any]]) -> "ColumnEncoder":
        return cls({name: Column(**fields) for name, fields in state.items()})

    def state(self) -> dict[Any, dict[str, Any]]:
        return {name: asdict(column) for name, column in self.columns.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ColumnEncoder) and [*self.columns.items()] == [
            *other.columns.items()
        ]

    def code(self, values: Mapping[Any, Values], kept: np.ndarray | None = None) -> np.ndarray:
        return np.hstack([own.code(name, values[name], kept) for name, own in self.columns.items()])

    def expand(self, coded: np.ndarray) -> np.ndarray:
        columns = self.columns.values()
        if not any(own.levels or own.origin or own.fill for own in columns):
            return coded
        blocks = np.split(coded, np.cumsum([own.length or 1 for own in columns])[:-1], 1)
        return np.hstack([own.expand(block) for own, block in zip(columns, blocks, strict=True)])

    def _encode(self, values: Mapping[Any, Values], role: str) -> np.ndarray:
        missing = {
            f"column {name!r}": rows
            for name, own in self.columns.items()
            if own.fill is None and (rows := int(values[name].missing.sum()))
        }
        if missing:
            raise non_finite_error(missing, "the new rows", covariates=role == "x")
        return self.expand(self.code(values))

    def encode(self, frame: Any, role: str) -> Tensor:
        """Return new rows in float64. None can be dropped, so a missing value needs a fill."""
        values = {
            name: read_column(frame, name, declared=own.levels is not None)
            for name, own in self.columns.items()
        }
        return torch.from_numpy(self._encode(values, role))

    def require_columns(self, names: Collection[Any], role: str) -> None:
        if absent := [name for name in self.columns if name not in names]:
            raise ValueError(
                f"The fit has column {absent[0]!r} in {role}, but this data has "
                f"{list(names)[:30]}. Give each column its name and role in the fit."
            )

    def recode(self, source: "ColumnEncoder", expanded: Tensor, role: str) -> Tensor:
        """Return rows that another encoder has encoded."""
        self.require_columns(source.columns, role)
        ends = np.cumsum([len(own.names(name)) for name, own in source.columns.items()])
        blocks = dict(zip(source.columns, np.split(expanded.numpy(), ends[:-1], 1), strict=True))
        values = {
            name: source.columns[name].restore(blocks[name], declared=own.levels is not None)
            for name, own in self.columns.items()
        }
        return torch.from_numpy(self._encode(values, role))

    def decode(self, expanded: Tensor) -> dict[str, np.ndarray]:
        """Return encoded rows by the names of their columns, with a category's labels."""
        found, start = {}, 0
        for name, own in self.columns.items():
            block = expanded.numpy()[:, start : (start := start + len(own.names(name)))]
            if own.levels:
                found[str(name)] = own.restore(block, declared=True).texts()
            else:
                found.update(zip(own.names(name), block.T, strict=True))
        return found

    def covers(self, other: "ColumnEncoder") -> bool:
        """Whether the other has just these columns, and no further levels."""
        return self.columns.keys() == other.columns.keys() and all(
            (own.kind, own.length) == ((theirs := other.columns[name]).kind, theirs.length)
            and set(theirs.levels or ()) <= set(own.levels or ())
            and (own.fill is not None or not theirs.flagged)
            for name, own in self.columns.items()
        )


Encoders = dict[str, ColumnEncoder]


def recode(own: Encoders, wanted: Encoders, batch: dict[str, Any]) -> dict[str, Any]:
    """Return a data module's batch as a fit encodes it. y and z may go by other names."""
    found = dict(batch)
    for role in own.keys() & wanted.keys() & batch.keys() & set("tyzx"):
        same_names = own[role].columns.keys() >= wanted[role].columns.keys()
        if own[role] != wanted[role] and (same_names or role in "tx"):
            found[role] = wanted[role].recode(own[role], batch[role], role)
    return found


def encode_as(loaders: Iterable[Any], wanted: Encoders) -> None:
    """Have those of the loaders that are of a frame or of files encode their rows in this way."""
    for loader in loaders if wanted else ():
        if isinstance(loader, RowLoader) and loader.encoders:
            loader.recode = (
                None if loader.encoders == wanted else partial(recode, loader.encoders, wanted)
            )
        elif hasattr(loader, "encode_as"):
            loader.encode_as(wanted)


def for_next_fit(own: Encoders, earlier: Encoders) -> Encoders:
    """A model that has been fitted keeps its encoding, unless the data has other columns."""
    roles = (own.keys() | earlier.keys()) & set("tx")
    keeps = all(
        role in own and role in earlier and earlier[role].covers(own[role]) for role in roles
    )
    return own | {role: earlier[role] for role in roles} if keeps else own


def encoders_of(*owners: Any) -> Encoders:
    """Return those of the first loader or data module that has some of this package's."""
    for found in (getattr(owner, "encoders", None) for owner in owners):
        if isinstance(found, dict) and any(isinstance(e, ColumnEncoder) for e in found.values()):
            return found
    return {}
