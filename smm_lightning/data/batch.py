"""The one batch type used inside the package, and the forms that are read into it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.parts import (
    Parts,
    as_numbers,
    as_parts,
    first_group,
    is_structured,
    join,
    to_tensor,
    widths,
    with_features,
)
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.panel import Panel, as_integers
from smm_lightning.maths.variance import bartlett_covariance, covariance, numbered

BatchAdapter = Callable[[Any], Any]
# A sample keeps this many rows of a level together, and a split keeps smaller levels whole.
RUN = 32

FORMS = (
    "A batch is (t, y, z), (t, y, z, x), or a mapping with the keys 't', 'y' and 'z'. "
    "t and x are tensors, or mappings or tuples of them. Pass batch_adapter= to map any other "
    "batch to one of these."
)


@dataclass
class Batch:
    """Rows. Weights have shape (n,), `cluster` (n,) or (n, 2), and the rest two or more axes.

    t and x are tensors or `Parts`.
    """

    t: Any
    y: Tensor
    z: Tensor
    x: Any = None
    weight: Tensor | None = None
    f_true: Tensor | None = None
    cluster: Tensor | None = None
    # How many equal units each row stands for. Its `weight` is that of all of them.
    frequency_weight: Tensor | None = None
    # The codes of each row's levels, of shape (n, sets).
    fixed_effects: Tensor | None = None
    # Set by a summary, and never read from a loader. Rows are independent if it differs by one.
    time: Tensor | None = None

    @classmethod
    def to_predict(cls, t: Any, x: Any) -> "Batch":
        """Return rows that only go through a model. t stands in for their y and z."""
        return cls(t, t, t, x)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NAMES}

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: Tensor | slice) -> "Batch":
        return Batch(**{name: value[rows] for name, value in self.columns().items()})

    def columns(self) -> dict[str, Any]:
        """Return the fields that are present."""
        return {name: value for name in _NAMES if (value := getattr(self, name)) is not None}

    def tensors(self) -> dict[str, Tensor]:
        """Return the fields that are present, with inputs in parts as plain columns."""
        return {name: as_numbers(value) for name, value in self.columns().items()}

    def as_mapping(self) -> dict[str, Any]:
        """Return one of a loader's batches in plain containers, which `as_batch` reads back."""
        return {name: first_group(value) for name, value in self.columns().items()}

    def width(self) -> int:
        """Return how many values a row has."""
        return sum(sum(widths(value)) for value in self.columns().values())

    def to(self, device: torch.device | str) -> "Batch":
        return Batch(**{name: value.to(device) for name, value in self.columns().items()})

    def split(self, size: int) -> list["Batch"]:
        return [self[start : start + size] for start in range(0, len(self), size)]

    def weights(self) -> Tensor:
        """Return the row weights, which are ones if the batch has none."""
        return torch.ones(len(self), device=self.t.device) if self.weight is None else self.weight

    def shares(self) -> Tensor:
        """Return float64 weights that sum to one."""
        weight = self.weights().double()
        return weight / weight.sum()

    def unit_shares(self) -> Tensor:
        """Return the share of one unit of each row."""
        counts = self.frequency_weight
        return self.shares() if counts is None else self.shares() / counts.clamp_min(1)

    def units(self) -> float:
        """Return how many units the rows stand for."""
        return len(self) if self.frequency_weight is None else float(self.frequency_weight.sum())

    @cached_property
    def panel(self) -> Panel:
        """What takes the fixed effects out of these rows' values, by these rows alone."""
        return Panel(self.fixed_effects, self.shares(), self.frequency_weight)

    @cached_property
    def clusterings(self) -> list[Tensor]:
        """For each column of `cluster`, the rows' places among its sorted labels."""
        columns = () if self.cluster is None else flat(self.cluster).unbind(1)
        return [numbered(labels)[1] for labels in columns]

    def has_small_levels(self) -> bool:
        return any(len(self) <= RUN * len(codes) for codes in self.panel.codes)

    def restored(self, scores: Tensor) -> Tensor:
        """Scale scores up for the degrees of freedom that fixed effects have taken."""
        if self.fixed_effects is None:
            return scores
        groupings = self.clusterings if self.time is None else [self.time.floor()]
        kept = [self.panel.kept(own) for own in groupings] or [self.panel.kept()]
        return scores / max(map(torch.mean, kept)).sqrt()

    def covariance(self, scores: Tensor) -> Tensor:
        """Return the covariance of the sum of these rows' scores."""
        scores = self.restored(scores)
        if self.time is not None and (self.cluster is None or self.cluster.ndim == 1):
            return bartlett_covariance(scores, self.time)
        cluster = self.clusterings[0] if len(self.clusterings) == 1 else self.cluster
        return covariance(scores, cluster, self.frequency_weight)

    def counted(self) -> "Batch":
        """Drop rows of weight zero, such as padding."""
        return self if self.weight is None else self[self.weight != 0]

    def without_features(self) -> "Batch":
        """Return the rows with t and x as the loader gave them."""
        if not (isinstance(self.t, Parts) or isinstance(self.x, Parts)):
            return self
        return replace(self, t=with_features(self.t, None), x=with_features(self.x, None))

    def with_other_treatments(self) -> "Batch":
        """Return the rows with each other's t, in an order that is always the same."""
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(0))
        return replace(self, t=self.t[order.to(self.t.device)])

    def some(self, count: int) -> "Batch":
        """Return at most `count` rows from all over the batch."""
        return self[spread(torch.arange(len(self), device=self.t.device), count)]

    def subpanel_places(self, count: int) -> Tensor:
        """Return the places of `some` rows, among which the rows of a level have company."""
        if self.fixed_effects is None or len(self) <= count:
            return spread(torch.arange(len(self), device=self.t.device), count)
        return self.panel.in_runs(RUN)[:count].sort().values

    def subpanel(self, count: int) -> "Batch":
        return self[self.subpanel_places(count)]


_NAMES = tuple(field.name for field in fields(Batch))
FIELDS = tuple(name for name in _NAMES if name != "time")


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Join batches; those without weights count with weight one."""
    names = [name for name in batches[0].columns() if name != "weight"]
    joined = Batch(
        **{
            name: (join if name in ("t", "x") else torch.cat)([getattr(b, name) for b in batches])
            for name in names
        }
    )
    if any(batch.weight is not None for batch in batches):
        joined.weight = torch.cat([batch.weights() for batch in batches])
    return joined


def as_rows(name: str, value: Any) -> Tensor:
    """Return a tensor with a row axis and at least one more."""
    if not isinstance(value, Tensor):
        try:
            value = to_tensor(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a tensor, got {type(value)}. {FORMS}") from error
    if value.ndim == 0:
        raise ValueError(f"{name} has no row axis. Does the DataLoader have a batch_size?")
    return value[:, None] if value.ndim == 1 else value


def as_field(name: str, value: Any) -> Any:
    """Return a field of a batch: rows, or for a structured t or x `Parts`."""
    if name == "fixed_effects" and is_structured(value):
        columns = value.values() if isinstance(value, Mapping) else value
        return torch.cat([as_integers(as_rows(name, column)) for column in columns], 1)
    structured = name in ("t", "x") and is_structured(value)
    return as_parts(value) if structured else as_rows(name, value)


def named_fields(raw: Any) -> dict[str, Any]:
    """Name the parts of a tuple or mapping, and require t, y and z."""
    if isinstance(raw, Batch):
        return raw.columns()
    if isinstance(raw, Mapping):
        named = {name: raw[name] for name in FIELDS if raw.get(name) is not None}
    elif isinstance(raw, tuple | list) and len(raw) <= 4:
        named = {name: part for name, part in zip(FIELDS, raw, strict=False) if part is not None}
    else:
        size = f" of {len(raw)} items" if isinstance(raw, tuple | list) else ""
        raise ValueError(f"Cannot read a {type(raw).__name__}{size} as a batch. {FORMS}")
    for name, role in (("z", "instrument"), ("t", "treatment"), ("y", "outcome")):
        if name not in named:
            raise ValueError(f"The batch has no {role} {name!r}. {FORMS}")
    return named


def check_row_counts(columns: Mapping[str, Any]) -> None:
    """Require the same number of rows everywhere."""
    if len({len(value) for value in columns.values()}) > 1:
        counts = ", ".join(f"{name} has {len(value)}" for name, value in columns.items())
        raise ValueError(f"Every input needs the same number of rows, but {counts}.")


def as_batch(raw: Any, adapter: BatchAdapter | None = None) -> Batch:
    """Read any supported batch. Only shapes are checked, so this never waits for the device."""
    if adapter is not None and not isinstance(raw, Batch):
        raw = adapter(raw)
    columns = {name: as_field(name, value) for name, value in named_fields(raw).items()}
    check_row_counts(columns)
    if "frequency_weight" in columns:
        columns.setdefault("weight", columns["frequency_weight"])
    for name in ("weight", "frequency_weight", "cluster"):
        if name in columns and (name, columns[name].shape[1:]) != ("cluster", (2,)):
            if columns[name].numel() != len(columns[name]):
                shape = tuple(columns[name].shape)
                raise ValueError(f"{name} needs one value per row, got shape {shape}.")
            columns[name] = columns[name].flatten()
    return Batch(**columns)
