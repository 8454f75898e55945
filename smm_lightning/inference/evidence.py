"""What a diagnostic may look at: before a fit, after it, and in its summary."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import SUMMARY_ROWS, Sample
from smm_lightning.data.units import MAX_COLUMNS
from smm_lightning.inference.parameters import Parameters
from smm_lightning.linear_iv.strength import Strength, instrument_strength
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import products, with_constant
from smm_lightning.moments import ScaledMoment
from smm_lightning.nuisance.gross_outliers import GrossOutliers, find_gross_outliers
from smm_lightning.nuisance.outlier_detector import OutlierDetector
from smm_lightning.nuisance.trimming import pooled
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.training.solver import Solver
from smm_lightning.wrapping.calling import Caller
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


@dataclass(frozen=True)
class Evidence:
    """A model and its rows. What several diagnostics need is computed once, when it is asked for.

    Attributes:
        moment: The model.
        design: That of its fit.
        train: The training rows, less any that were left out.
        validation: The same for the validation rows.
        detector: What left them out.
        names: The columns' names by role, if they have any.
        test_result: That of the control function.
        own_precision: Calls the user's model, which may hold the weights rounded.
    """

    moment: Moment
    design: Design
    train: Sample
    validation: Sample | None
    detector: OutlierDetector | None
    names: dict[str, list[str]]
    test_result: str
    own_precision: Caller

    @property
    def rows(self) -> Batch:
        return self.train.rows

    @cached_property
    def outliers(self) -> list[GrossOutliers]:
        return find_gross_outliers(pooled(self.train, self.validation).some(2 * SUMMARY_ROWS))

    @cached_property
    def strength(self) -> Strength:
        """More rows only raise F, so before a fit a sample that is strong is enough."""
        measure = partial(instrument_strength, linear=False, narrow=True)
        found = self.train.ranks.first_object(measure(Sample.of(self.rows)))
        return measure(self.train) if found.is_weak and not self.train.complete else found


@dataclass(frozen=True)
class FitEvidence(Evidence):
    """With the solver, as the fit ends."""

    solver: Solver


@dataclass(frozen=True)
class SummaryEvidence(Evidence):
    """With what `summarize` has found."""

    result: FitResult

    @cached_property
    def strength(self) -> Strength:
        return self.result.strength
