"""Taking a line's fixed effects out of a fit's y, so that y's scale is that within levels.

What depends on the estimate is demeaned exactly later. This only gives all else a good start.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.levels import LevelEffects, joint_panel, read_panel, with_all_rows
from smm_lightning.data.packing import agreed
from smm_lightning.data.units import MAX_COLUMNS
from smm_lightning.maths.linalg import EXACT, flat, regress, with_constant


def _is_table(values: Any) -> bool:
    return isinstance(values, Tensor) and values.ndim == 2 and values.shape[1] <= MAX_COLUMNS


def _columns(parts: list[Batch], role: str) -> Tensor:
    """Return a role's columns in all parts, or none if it is no table."""
    values = [getattr(part, role) for part in parts]
    if role != "y" and not _is_table(values[0]):
        values = [flat(part.y)[:, :0] for part in parts]
    return flat(torch.cat(values)).double()


def _refuse_absorbed(role: str, columns: Tensor, within: Tensor, data: FitData) -> None:
    absorbed = columns.any(0) & ~within.any(0)
    varies = (columns != columns[:1]).any(0)
    if not absorbed.any() or (role == "z" and (varies & ~absorbed).any()):
        return
    place = int(absorbed.nonzero()[0])
    name = repr(data.encoders[role].names[place]) if role in data.encoders else f"{role}[{place}]"
    raise ValueError(
        f"The fixed effects absorb the {'treatment' if role == 't' else 'instrument'} {name}: it "
        "does not vary within their levels, so nothing is left to identify an effect. Leave out "
        "the set at whose level it varies, and pass that column as cluster=."
    )


def absorb(data: FitData) -> None:
    """Read all rows, and give the data the levels' effects on t and y. All ranks call this."""
    samples = [sample for sample in (data.train, data.validation) if sample]
    parts = read_panel(samples)
    panel = joint_panel(parts)
    t, y, z, x = (_columns(parts, role) for role in "tyzx")
    u = torch.cat([z, x], 1)
    t_within, u_within = panel.within(t), panel.within(u)
    z_within, x_within = u_within.tensor_split([z.shape[1]], 1)
    _refuse_absorbed("t", t, t_within, data)
    _refuse_absorbed("z", z, z_within, data)

    def slopes(target: Tensor, columns: Tensor) -> Tensor:
        return regress(target, with_constant(columns), panel.shares, EXACT)[1:]

    first_stage = slopes(t_within, u_within)
    second_stage = slopes(y, torch.cat([u_within @ first_stage, x_within], 1))
    of_y = LevelEffects.of(panel, [y - torch.cat([t, x], 1) @ second_stage])
    # The model's level is that of the training rows.
    offset = parts[0].shares() @ of_y(parts[0])
    of_y = replace(of_y, effects=[of_y.effects[0] - offset, *of_y.effects[1:]])
    data.levels_of_y = of_y = agreed(of_y, data.ranks)
    # A classifier needs the classes of t as they are.
    if t.shape[1] and not hasattr(data.learner, "predict_proba"):
        data.levels_of_t = agreed(LevelEffects.of(panel, [t - u @ first_stage]), data.ranks)
    read = partial(of_y.out_of, "y")
    data.train, *others = (
        with_all_rows(
            replace(sample, stream=sample.stream and sample.stream.read_with(absorb=read)),
            read(rows),
        )
        for sample, rows in zip(samples, parts, strict=True)
        if len(rows)
    )
    data.validation = next(iter(others), None)
