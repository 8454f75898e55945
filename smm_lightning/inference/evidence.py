"""What a diagnostic may look at."""

from dataclasses import dataclass
from functools import cached_property, partial

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import SUMMARY_ROWS, Sample
from smm_lightning.inference.fit_result import FitResult
from smm_lightning.linear_iv.strength import Strength, instrument_strength
from smm_lightning.nuisance.gross_outliers import GrossOutliers, find_gross_outliers
from smm_lightning.nuisance.outlier_detector import OutlierDetector
from smm_lightning.nuisance.trimming import pooled
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.training.solver import Solver
from smm_lightning.wrapping.calling import Caller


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
