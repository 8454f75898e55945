"""Finding the few rows that carry an estimate, by the linear fit of ψ on t that z identifies."""

from typing import NamedTuple

from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.data.units import MAX_COLUMNS
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import products, with_constant
from smm_lightning.objectives.design import Design

# One row may move a slope by this many standard errors.
MAX_SHIFT = 1.5
# In a sample of some size, this many rows may hold this share of a slope's variance.
FEW, MAX_SHARE, MIN_ROWS = 3, 0.6, 200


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


def influential_rows(part: Sample, found: SlopeScores) -> str | None:
    """Return a warning that names them, if there are any."""
    rows, (scores, leverage) = part.rows, found
    weight, unit = rows.shares(), rows.unit_shares()
    variances = (weight * unit)[:, None] * scores.square()
    error = variances.sum(0).sqrt().clamp_min(1e-9)
    # A row that has a parameter to itself says nothing of the slopes.
    shift = (unit / (1 - leverage)).where((1 - leverage).abs() > 1e-9, 0)[:, None] * scores / error
    top = (variances * (unit / weight)[:, None] / error.square()).topk(min(FEW, len(rows)), dim=0)
    named = (shift.abs().amax(1) > MAX_SHIFT).nonzero()[:, 0].tolist()[:5]
    if rows.units() >= MIN_ROWS and top.values.sum(0).max() > MAX_SHARE:
        named += top.indices[top.values > MAX_SHARE / FEW].tolist()
    if not named or part.places is None:
        return None
    places = ", ".join(map(str, sorted({int(part.places[index]) for index in named})))
    return (
        f"A few rows carry the estimate or its error: row {places} of your data, counting from 0. "
        "Look there for totals, other units or typing errors, and compare a fit without them."
    )
