"""Finding a frozen backbone that a call can skip."""

from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.parts import as_columns, first_group, with_features
from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.seeds import seeded
from smm_lightning.maths.vectors import flatten
from smm_lightning.wrapping.backbone import Backbone, frozen_modules
from smm_lightning.wrapping.calibration import batch_norms
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import evaluating, trainable, unwrap
from smm_lightning.wrapping.probing import PROBE_ROWS, shaken_copy
from smm_lightning.wrapping.representation import given_to, one_row

# A probe moves a backbone's output by this many times its largest value.
SHIFT = 3.0


def _probe_rows(rows: Batch, role: str) -> Batch:
    """A product with a rare value of the other input shows only in rows that have that value."""
    if (other := rows.x if role == "t" else rows.t) is None:
        return rows.some(PROBE_ROWS // 4)
    columns = as_columns(other)[:, :PROBE_ROWS]
    extremes = torch.cat([columns.argmin(0), columns.argmax(0)]).unique()
    return concatenate([rows.some(PROBE_ROWS // 4), rows[extremes]])


@torch.no_grad()
def _candidate(caller: Caller, row: Batch) -> Backbone | None:
    """Return all frozen modules, with the first linear layer that their output reaches."""
    network = unwrap(caller.network)
    if not (backbone := Backbone(frozen_modules(network))).modules:
        return None
    seen = []
    for shift in (-SHIFT, SHIFT):
        with evaluating(network), replace(backbone, shift=shift).blanked(network, 1):
            seen.append(caller.linear_inputs(first_group(row.t), first_group(row.x))[:-1])
    for (name, low), (_, high) in zip(*seen, strict=True):
        if trainable(network.get_submodule(name)) and not low.shape[1]:
            return None
        if (low != high).any():
            return Backbone(backbone.modules, name, (low != high)[0])
    return None


def _output_and_gradient(caller: Caller, rows: Batch) -> list[Tensor]:
    with seeded(0, rows.t.device):
        output = caller(rows.t, rows.x)
        gradients = parameter_gradients(output.sum(), trainable(caller.network))
    return [output.detach(), flatten(gradients)]


def _changes_nothing(caller: Caller, backbone: Backbone, rows: Batch, role: str) -> bool:
    """Compare with other weights, and in training mode, where activations may be checkpointed."""
    few, copy = _probe_rows(rows, role), shaken_copy(caller)
    known = given_to(caller, few, role, one_row(rows, role), [], backbone)
    read = replace(few, **{role: with_features(getattr(few, role), {"backbone": known})})
    network = unwrap(copy.network).train()
    for module in (*map(network.get_submodule, backbone.modules), *batch_norms(network)):
        module.eval()
    whole = _output_and_gradient(copy, few)
    skipping = _output_and_gradient(replace(copy, backbone=replace(backbone, shift=SHIFT)), read)
    tolerance = max(1e-4, 4 * caller.coarsest_resolution)
    return all((a - b).norm() <= tolerance * a.norm() for a, b in zip(whole, skipping, strict=True))


def find_backbone(caller: Caller, rows: Batch, role: str) -> Backbone | None:
    """Return the model's frozen modules, if they read this input alone and can be skipped."""
    try:
        with seeded(0, rows.t.device):
            found = _candidate(caller, rows[:1])
            return found if found and _changes_nothing(caller, found, rows, role) else None
    except (AssertionError, RuntimeError, ValueError):
        # Its frozen modules do not work row by row.
        return None
