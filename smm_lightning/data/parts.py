"""An input that is not one plain tensor: a mapping or tuple of them, padded batch by batch."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from smm_lightning.maths.linalg import flat


class Parts:
    """Rows of t or x, in the structure, dtypes and shapes that the loader gave them.

    Nothing here knows how to pad them. So rows joined from batches of different shapes stay in
    `groups`, and `order` gives each row's place among the groups' rows laid end to end. If they are
    no table, `read` has the "features" by which all but the model read them, and what any frozen
    "backbone" makes of them.
    """

    def __init__(
        self, groups: list[Any], order: Tensor | None = None, read: dict[str, Tensor] | None = None
    ) -> None:
        self.groups, self.order, self.read = groups, order, read or {}

    def __len__(self) -> int:
        return sum(map(count_rows, self.groups))

    @property
    def device(self) -> torch.device:
        return tree_leaves(self.groups)[0].device

    def __getitem__(self, rows: Any) -> "Parts":
        if self.order is None:
            return self.map(lambda part: part[rows])
        places, order = self.order[rows].sort(stable=True)
        groups: list[Any] = []
        start = 0
        for group in self.groups:
            own = places[(places >= start) & (places < start + count_rows(group))] - start
            start += count_rows(group)
            if len(own) or not (len(places) or groups):
                groups.append(tree_map(operator.itemgetter(own), group))
        found = (
            Parts(groups)[order.argsort()] if len(groups) == 1 else Parts(groups, order.argsort())
        )
        return with_features(found, {name: value[rows] for name, value in self.read.items()})

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parts":
        order = None if self.order is None else function(self.order)
        read = {name: function(value) for name, value in self.read.items()}
        return Parts(tree_map(function, self.groups), order, read)

    def to(self, device: torch.device | str) -> "Parts":
        return self.map(lambda part: part.to(device))

    def clone(self) -> "Parts":
        return self.map(torch.clone)


def count_rows(group: Any) -> int:
    """Return how many rows a tensor, or a mapping or tuple of them, has."""
    return len(tree_leaves(group)[0])


def first_group(value: Any) -> Any:
    """Return some rows as a loader gave them."""
    return value.groups[0] if isinstance(value, Parts) else value


def by_group(function: Callable[..., Tensor], *inputs: Any) -> Tensor:
    """Return a function of all rows, calling it on rows that share their padding in each input."""
    for value in inputs:
        if isinstance(value, Parts) and value.order is not None:
            blocks = value.order.argsort().split(list(map(count_rows, value.groups)))
            found = [
                by_group(
                    function, *(Parts([group]) if v is value else _at(v, rows) for v in inputs)
                )
                for group, rows in zip(value.groups, blocks, strict=True)
            ]
            return torch.cat(found)[value.order]
    return function(*map(first_group, inputs))


def _at(value: Any, rows: Tensor) -> Any:
    return None if value is None else value[rows]


def features_of(value: Any, kind: str = "features") -> Tensor | None:
    return value.read.get(kind) if isinstance(value, Parts) else None


def with_features(value: Any, read: dict[str, Tensor] | None) -> Any:
    """Return an input with other features, or with none. One plain tensor is then itself again."""
    groups, order = (value.groups, value.order) if isinstance(value, Parts) else ([value], None)
    if not read and order is None and isinstance(groups[0], Tensor | None):
        return groups[0]
    return Parts(groups, order, read)


def is_structured(x: Any) -> bool:
    """Tell a mapping or tuple of inputs from a sequence of rows."""
    if isinstance(x, tuple | list) and x:
        return all(isinstance(p, Mapping) or (isinstance(p, Tensor) and p.ndim) for p in x)
    return isinstance(x, Mapping | Parts)


def plain(x: Any) -> Any:
    """Return mappings as dictionaries, and the lists that a loader makes of tuples as tuples."""
    if isinstance(x, Mapping):
        return {name: plain(part) for name, part in x.items()}
    return tuple(map(plain, x)) if type(x) in (tuple, list) and is_structured(x) else x


def to_tensor(value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """Read a user's values. Arrays are copied: torch cannot share read-only or reversed ones."""
    return torch.as_tensor(value.copy() if isinstance(value, np.ndarray) else value, dtype=dtype)


def as_parts(x: Any) -> Parts:
    if isinstance(x, Parts):
        return x
    leaves, structure = tree_flatten(plain(x), lambda v: isinstance(v, list))
    try:
        tensors = [to_tensor(leaf) for leaf in leaves]
        counts = {len(tensor) for tensor in tensors}
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"Each part of an input must be a tensor with a row axis: {error}"
        ) from error
    if len(counts) != 1:
        raise ValueError(
            f"Each part of an input needs the same number of rows, got {sorted(counts)}."
        )
    return Parts([tree_unflatten(tensors, structure)])


def join(blocks: Sequence[Any]) -> Any:
    """Concatenate the rows of tensors or `Parts`, whatever their trailing shapes."""
    if all(isinstance(b, Tensor) and b.shape[1:] == blocks[0].shape[1:] for b in blocks):
        return torch.cat(list(blocks))
    alike: dict[tuple, list[tuple[Any, Tensor]]] = {}
    start = 0
    for block in (b if isinstance(b, Parts) else Parts([b]) for b in blocks):
        rows = torch.arange(len(block), device=block.device)
        rows = start + (rows if block.order is None else block.order.argsort())
        for group, own in zip(
            block.groups, rows.split(list(map(count_rows, block.groups))), strict=True
        ):
            alike.setdefault(tuple(p.shape[1:] for p in tree_leaves(group)), []).append(
                (group, own)
            )
        start += len(block)
    groups = [tree_map(lambda *p: torch.cat(p), *(g for g, _ in same)) for same in alike.values()]
    order = torch.cat([own for same in alike.values() for _, own in same]).argsort()
    kinds = blocks[0].read if isinstance(blocks[0], Parts) else ()
    read = {kind: torch.cat([block.read[kind] for block in blocks]) for kind in kinds}
    return Parts(groups, order if len(groups) > 1 else None, read)


def widths(x: Any) -> list[int]:
    """Return how many columns each part has in every row."""
    groups = x.groups if isinstance(x, Parts) else [x]
    sizes = ([part.shape[1:].numel() for part in tree_leaves(group)] for group in groups)
    return [min(size) for size in zip(*sizes, strict=True)]


def as_columns(x: Any, sizes: Sequence[int] | None = None) -> Tensor:
    """Return float64 columns: any features, or else each part cut or filled to its size."""
    if (features := features_of(x)) is not None:
        return features.double()
    wanted = sizes or widths(x)

    def columns(group: Any) -> Tensor:
        parts = [flat(part).double() for part in tree_leaves(group)]
        pairs = zip(parts, wanted, strict=True)
        parts = [p if p.shape[1] == size else F.pad(p, (0, size - p.shape[1])) for p, size in pairs]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    return by_group(columns, x)


def as_numbers(value: Any) -> Tensor:
    """Return `Parts` as columns, and a tensor as it is."""
    return as_columns(value) if isinstance(value, Parts) else value
