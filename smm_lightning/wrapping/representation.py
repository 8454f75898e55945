"""Reading text and pictures through the model's own layers, as columns of numbers.

Token ids are no numbers, and pixels are no table. So all but the model itself read such an input
by what one of the model's linear layers is given, with the weights as they were before the fit.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_structure, tree_unflatten

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import Stored
from smm_lightning.data.parts import by_group, count_rows, first_group, with_features
from smm_lightning.maths.linalg import mean_and_scale, principal_axes
from smm_lightning.wrapping.backbone import Backbone
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.jacobian import in_chunks
from smm_lightning.wrapping.networks import evaluating
from smm_lightning.wrapping.probing import PROBE_ROWS

# There are at most this many features, and at least this many rows for each.
MAX_FEATURES, ROWS_EACH = 512, 10


@dataclass(frozen=True)
class Representation(Stored):
    """How one input becomes columns.

    Attributes:
        role: "t" or "x".
        other: The parts of one row of the other input, which stands in for every row's own.
        layer: The place of its layer among the `Caller.linear_inputs`, counted from their end.
        weights: The first values of the parameters that may change, and None for the others.
        centre: The mean of what the layer is given.
        axes: Turn that into standardised features.
        backbone: The frozen modules that read the input, if a call can skip them.
    """

    role: str
    other: list[Tensor]
    layer: int
    weights: list[Tensor | None]
    centre: Tensor
    axes: Tensor
    backbone: Backbone | None = None

    def read(self, given: Tensor) -> dict[str, Tensor]:
        """Return `Parts.read`, from what its layer and then the backbone's were given."""
        own, known = given.tensor_split([len(self.centre)], 1)
        # Rounded, equal rows mostly get equal features in any batch.
        features = ((own.double() - self.centre) @ self.axes).clamp(-1e4, 1e4).half()
        return {"features": features, **({"backbone": known.clone()} if self.backbone else {})}


@contextmanager
def _holding(network: nn.Module, weights: Sequence[Tensor | None]) -> Iterator[None]:
    """Let the parameters point at other values for a while, which copies nothing."""
    pairs = [(p, w) for p, w in zip(network.parameters(), weights, strict=True) if w is not None]
    live = [parameter.data for parameter, _ in pairs]
    try:
        for parameter, weight in pairs:
            parameter.data = weight.to(parameter)
        yield
    finally:
        for (parameter, _), data in zip(pairs, live, strict=True):
            parameter.data = data


def _other_input(rows: Batch, role: str) -> Any:
    return first_group(rows.x if role == "t" else rows.t)


def one_row(rows: Batch, role: str) -> list[Tensor]:
    """Return the parts of one row of the other input."""
    other = _other_input(rows[len(rows) // 2 : len(rows) // 2 + 1], role)
    return [] if other is None else [part[0].clone() for part in tree_leaves(other)]


def given_to(
    caller: Caller,
    rows: Batch,
    role: str,
    other: list[Tensor],
    layers: Sequence[int],
    backbone: Backbone | None = None,
) -> Tensor:
    """Return what some layers, and then a backbone's, are given, side by side.

    The rows have their own values of one role, and the `other` row's of the other.
    """
    structure = tree_structure(_other_input(rows, role))

    def read(own: Any) -> Tensor:
        parts = [part.expand(count_rows(own), *part.shape).contiguous() for part in other]
        fixed = tree_unflatten(parts, structure) if parts else None
        seen = caller.linear_inputs(*((own, fixed) if role == "t" else (fixed, own)))
        found = [seen[layer][1] for layer in layers]
        found += [dict(seen)[backbone.layer]] if backbone else []
        return torch.cat([values.to(caller.dtype) for values in found], 1)

    return in_chunks(caller, rows, lambda chunk: by_group(read, getattr(chunk, role)))


@torch.no_grad()
def _layer(caller: Caller, rows: Batch, role: str) -> tuple[int, int]:
    """Return the first layer in which t and x meet, or else the widest that reads this role.

    Its width comes second.
    """
    few, least = rows.some(PROBE_ROWS), max(1e-5, caller.resolution)
    with evaluating(caller.network):
        seen = caller.linear_inputs(first_group(few[:1].t), first_group(few[:1].x))
    widths = {place - len(seen): v.shape[1] for place, (_, v) in enumerate(seen) if v.shape[1]}

    def readers(role: str) -> list[int]:
        given = given_to(caller, few, role, one_row(rows, role), list(widths))
        pairs = zip(widths, given.split(list(widths.values()), 1), strict=True)
        return [layer for layer, v in pairs if v.std(0).max() > least * v.abs().max()]

    own, others = readers(role), [] if rows.x is None else readers("t" if role == "x" else "x")
    meeting = [layer for layer in own if layer in others and layer != -1]
    widest = max(own, key=lambda layer: (widths[layer], layer), default=-1)
    layer = meeting[0] if meeting else widest
    return layer, widths[layer]


def fit_representation(
    caller: Caller, rows: Batch, role: str, backbone: Backbone | None, *, thaws: bool
) -> tuple[Representation, dict[str, Tensor]]:
    """Return one, with what it reads of the rows. `thaws` says that frozen weights may change too.

    It keeps the layer's columns that vary, or their main axes if they are too many for the rows.
    """
    other, (layer, width), weight = one_row(rows, role), _layer(caller, rows, role), rows.shares()
    both = given_to(caller, rows, role, other, [layer], backbone)
    given = both[:, :width].double()
    centre, scale = mean_and_scale(given, weight, constant=0.0)
    varies = scale >= max(1e-5, caller.resolution) * scale.max()
    axes = scale.clamp_min(1e-30).reciprocal().diag()[:, varies]
    if axes.shape[1] > (most := min(len(rows) // ROWS_EACH + 1, MAX_FEATURES)):
        axes = axes @ principal_axes((given - centre) @ axes, weight, -1.0)[1][:, :most]
    weights = [
        p.detach().clone() if p.requires_grad or thaws else None
        for p in caller.network.parameters()
    ]
    found = Representation(role, other, layer, weights, centre, axes, backbone)
    return found, found.read(both)


def represent(caller: Caller, representations: Sequence[Representation], rows: Batch) -> Batch:
    """Return the rows with the features of these representations, and no others."""
    rows, found = rows.without_features(), {}
    for each in representations if len(rows) else ():
        with _holding(caller.network, each.weights):
            given = given_to(caller, rows, each.role, each.other, [each.layer], each.backbone)
        found[each.role] = with_features(getattr(rows, each.role), each.read(given))
    return replace(rows, **found)
