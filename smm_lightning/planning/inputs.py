"""Deciding which inputs are no table, and giving a fit's rows their features."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from smm_lightning.data.batch import Batch
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.packing import agreed
from smm_lightning.data.parts import Parts, first_group, widths, with_features
from smm_lightning.data.sample import Sample
from smm_lightning.data.units import MAX_COLUMNS
from smm_lightning.nuisance.dimension import MAX_TREATMENTS
from smm_lightning.planning.backbone import find_backbone
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import has_embedding, trainable
from smm_lightning.wrapping.representation import Representation, fit_representation, represent

# A table has at most this many labels side by side, or this many values in several axes.
MAX_LABELS, MAX_GRID = 3, 32
# A linear head on what is no table is solved exactly up to this many weights.
MAX_HEAD = 1000


def has_slope(function: Callable[[torch.Tensor], torch.Tensor], t: torch.Tensor) -> bool:
    output = function(t := t.detach().requires_grad_())
    found = output.requires_grad and torch.autograd.grad(output.sum(), t, allow_unused=True)[0]
    return isinstance(found, torch.Tensor)


def is_discrete(caller: Caller, rows: Batch) -> bool:
    """Whether t cannot be moved a little: it comes in parts, or a shaken copy looks it up."""
    if isinstance(rows.t, Parts):
        return True
    t, predict = rows.t.to(caller.dtype), partial(caller, x=rows.x)
    if not t.equal(t.round()) or has_slope(predict, t):
        return False
    # A model that ignores t has no slope either.
    return not predict(t).equal(predict(t.roll(1, 0)))


def _is_text_or_picture(caller: Caller, x: Any) -> bool:
    parts, looks_up = tree_leaves(first_group(x)), has_embedding(caller.network)
    tokens = (p[0].numel() > MAX_LABELS for p in parts if looks_up and not p.is_floating_point())
    return any(tokens) or any(p.ndim > 2 and p[0].numel() > MAX_GRID for p in parts)


def _is_no_table(t: Any, discrete: bool) -> bool:
    return isinstance(t, Parts) or (discrete and t[0].numel() > MAX_LABELS)


def needs_regularising(caller: Caller, rows: Batch, *, discrete: bool) -> bool:
    """Whether a model, even a linear one, has far more weights than instruments can fix.

    Those are weights for t, or for what a model has made of a text or a picture.
    """
    given = sum(widths(rows.z)) + (0 if rows.x is None else sum(widths(rows.x)))
    weights = sum(p.numel() for p in trainable(caller.network))
    is_read = rows.x is not None and _is_text_or_picture(caller, rows.x)
    if weights > MAX_HEAD and (is_read or _is_no_table(rows.t, discrete)):
        return True
    wide = _is_no_table(rows.t, discrete) or sum(widths(rows.t)) > MAX_TREATMENTS
    return wide and weights > max(MAX_TREATMENTS, 2 * given)


def roles_to_represent(
    caller: Caller, sample: Sample, *, discrete: bool, parametric: bool
) -> list[str]:
    """Return the inputs that are no table. A parametric model's columns each have a meaning."""
    t, x = sample.rows.t, sample.rows.x
    roles = ["t"] * _is_no_table(t, discrete)
    if x is None or (parametric and not caller.max_rows):
        return roles
    too_wide = not parametric and sum(widths(x)) > min(MAX_COLUMNS, max(sample.total, MAX_GRID))
    return roles + ["x"] * (too_wide or _is_text_or_picture(caller, x))


def _represented(sample: Sample, rows: Batch, read: Callable[[Batch], Batch]) -> Sample:
    stream = sample.stream and sample.stream.read_with(represent=read)
    return replace(sample, rows=rows, stream=stream)


def represent_data(
    data: FitData, read: Callable[[Batch], Batch], known: Batch | None = None
) -> None:
    """Have the samples and streams read in this way. `known` are the training rows, so read."""
    data.train = _represented(data.train, known or read(data.train.rows), read)
    if data.validation:
        data.validation = _represented(data.validation, read(data.validation.rows), read)


def plan_inputs(
    caller: Caller, data: FitData, roles: list[str], *, thaws: bool
) -> list[Representation]:
    """Return a representation for each of these inputs, and have the data read by them."""
    rows, found, read = data.train.rows, [], {}
    for role in roles:
        with data.progress(f"Reading {role} through the model"):
            backbone = find_backbone(caller, rows, role) if caller.max_rows and not thaws else None
            representation, features = fit_representation(caller, rows, role, backbone, thaws=thaws)
        found.append(agreed(representation, data.ranks))
        read[role] = with_features(getattr(rows, role), data.ranks.first_object(features))
    if found:
        represent_data(data, partial(represent, caller, found), replace(rows, **read))
    return found
