"""Telling a high-dimensional treatment, of which the instruments move only a few directions."""

import torch

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import Parts
from smm_lightning.data.units import Units
from smm_lightning.maths.linalg import cross, orthonormal, partial_out, with_constant
from smm_lightning.nuisance.features import soft_steps

# The directions of t that may be left unmoved, and the columns that a treatment model can be
# afforded for.
MAX_UNMOVED, MAX_TREATMENTS = 16, 100


def is_high_dimensional(rows: Batch, units: Units) -> bool:
    """Whether z leaves many directions of t unmoved, and more than it moves.

    A direction counts as moved if its canonical correlation with z is beyond chance. On few rows
    none may be, so one that is not far behind the strongest counts too. A treatment that is
    no table is always high-dimensional.
    """
    if isinstance(rows.t, Parts):
        return True
    if not MAX_UNMOVED < len(units.t_mean) <= MAX_TREATMENTS:
        return len(units.t_mean) > MAX_TREATMENTS
    rows, width = rows.some(8192), units.z_width
    weight, (z, x) = rows.shares(), units.split(units.instruments(rows))
    z = soft_steps(z, min(7, len(units.t_mean) // width))
    t, z = (
        orthonormal(partial_out(values, with_constant(x), weight), weight, floor=1e-12)
        for values in (units.treatments(rows), z)
    )
    explained = torch.linalg.svdvals(cross(t, z, weight)).square()
    chance = (t.shape[1] ** 0.5 + z.shape[1] ** 0.5) ** 2 / rows.units()
    moved = int((explained > (explained[:1] / 10).clamp_max(chance)).sum())
    return t.shape[1] - moved > max(MAX_UNMOVED, moved)
