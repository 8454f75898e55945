"""A finished fit, as the diagnostics of a summary see it."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.data.units import MAX_COLUMNS
from smm_lightning.inference.parameters import Parameters
from smm_lightning.linear_iv.strength import Strength
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import products, with_constant
from smm_lightning.moments import ScaledMoment
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.networks import clone, unwrap


class SlopeScores(NamedTuple):
    """Each row's score for each slope of the linear IV fit of ψ on t, and its leverage."""

    scores: Tensor
    leverage: Tensor


def slope_scores(rows: Batch, psi: Tensor, design: Design) -> SlopeScores | None:
    """Return them, unless t or z is high-dimensional."""
    if design.high_dimensional or design.units.z_width > MAX_COLUMNS:
        return None
    z, x = design.units.split(design.units.instruments(rows))
    columns = Columns(psi, design.units.treatments(rows), z, with_constant(x))
    iv = LinearIV.on(rows, columns)
    psi, t, z = iv.residuals(columns := iv.columns(rows))
    pull = z @ iv.weights
    leverage = (pull * t).sum(1) + (columns.x @ iv.x_axes).square().sum(1)
    return SlopeScores(products(pull, psi - t @ iv.slopes), rows.unit_shares() * leverage)


@dataclass(frozen=True)
class FitResult:
    """Nothing that happens to the module later changes this.

    Attributes:
        moment: A snapshot of the model, with its moment.
        design: That of the fit.
        samples: The training rows, and then any validation rows.
        test_result: That of the control function.
        converged: Whether the fit had, and a parametric model solves its equations on these rows.
        parameters: The estimates of a parametric model, with their errors.
        strength: That of the instruments.
        pvalue: That of the moment restriction.
        influence: Each training row's on the slopes in t, unless t or z is high-dimensional.
        warnings: The reasons not to trust the fit.
    """

    moment: Moment
    design: Design
    samples: tuple[Sample, ...]
    test_result: str
    converged: bool
    parameters: Parameters | None
    strength: Strength
    pvalue: float
    influence: SlopeScores | None
    warnings: tuple[str, ...] = ()


def snapshot(moment: Moment) -> Moment:
    """Return the moment of a copy of the model, and of a moment function that keeps a scale."""
    other = moment.calling(replace(moment.caller, network=clone(unwrap(moment.caller.network))))
    if isinstance(moment.moment_fn, ScaledMoment):
        other.moment_fn = copy.copy(moment.moment_fn)
    return other
