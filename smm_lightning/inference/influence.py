"""Each row's influence on the linear fit of ψ on t that z identifies."""

from typing import NamedTuple

from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.units import MAX_COLUMNS
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import products, with_constant
from smm_lightning.objectives.design import Design


class SlopeScores(NamedTuple):
    """Each row's score for each slope, and its leverage."""

    scores: Tensor
    leverage: Tensor


def slope_scores(rows: Batch, psi: Tensor, design: Design) -> SlopeScores | None:
    """Return them, unless t or z is high-dimensional."""
    if design.high_dimensional or design.units.z_width > MAX_COLUMNS:
        return None
    z, x = design.units.split(design.units.instruments(rows))
    columns = Columns(psi, design.units.treatments(rows), z, with_constant(x))
    iv = LinearIV.on(rows, columns)
    psi, t, z = iv.residuals(columns)
    pull = z @ iv.weights
    leverage = (pull * t).sum(1) + (columns.x @ iv.x_axes).square().sum(1)
    return SlopeScores(products(pull, psi - t @ iv.slopes), rows.unit_shares() * leverage)
