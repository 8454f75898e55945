"""A finished fit, as a summary sees it."""

import copy
from dataclasses import dataclass, replace

from torch import Tensor

from smm_lightning.data.sample import Sample
from smm_lightning.inference.influence import SlopeScores
from smm_lightning.inference.parameters import Parameters
from smm_lightning.linear_iv.strength import Strength
from smm_lightning.moments import ScaledMoment
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.networks import clone, unwrap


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
        scores: What shows the rows' autocorrelation: that influence, or else ψ.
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
    scores: Tensor
    warnings: tuple[str, ...] = ()


def snapshot(moment: Moment) -> Moment:
    """Return the moment of a copy of the model, and of a moment function that keeps a scale."""
    other = moment.calling(replace(moment.caller, network=clone(unwrap(moment.caller.network))))
    if isinstance(moment.moment_fn, ScaledMoment):
        other.moment_fn = copy.copy(moment.moment_fn)
    return other
