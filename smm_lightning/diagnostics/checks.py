"""When each diagnostic runs. A new one is a function in a file of this folder, and a line here.

A diagnostic takes the `Evidence`, and returns a warning in plain words, or None.
"""

from collections.abc import Callable
from typing import TypeVar

from smm_lightning.diagnostics.dependence import (
    autocorrelated_rows,
    few_clusters,
    undeclared_clusters,
)
from smm_lightning.diagnostics.evidence import Evidence, FitEvidence, SummaryEvidence
from smm_lightning.diagnostics.fit_quality import (
    behind_constant,
    behind_line,
    cannot_follow,
    not_converged,
    not_converged_on_rows,
    poor_fit,
    rejected_restriction,
    untested_control_function,
)
from smm_lightning.diagnostics.identification import (
    determined_instrument,
    few_instrument_values,
    more_treatments_than_instruments,
    unidentified_parameters,
    unidentified_shape,
    unmoved_directions,
    weak_instrument,
    weakly_identified_parameters,
)
from smm_lightning.diagnostics.outliers import gross_outliers, influential_rows, too_many_wrong_rows
from smm_lightning.diagnostics.rounding import rounding_error

E = TypeVar("E", bound=Evidence)
Diagnostic = Callable[[E], str | None]

ON_ROWS: list[Diagnostic[Evidence]] = [gross_outliers, too_many_wrong_rows]
BEFORE_FIT: list[Diagnostic[Evidence]] = [
    weak_instrument,
    few_instrument_values,
    determined_instrument,
    undeclared_clusters,
    unmoved_directions,
]
AFTER_FIT: list[Diagnostic[FitEvidence]] = [
    not_converged,
    untested_control_function,
    unidentified_shape,
    poor_fit,
    behind_constant,
    behind_line,
    cannot_follow,
    rounding_error,
]
IN_SUMMARY: list[Diagnostic[SummaryEvidence]] = [
    *ON_ROWS,
    weak_instrument,
    few_instrument_values,
    more_treatments_than_instruments,
    unidentified_parameters,
    rejected_restriction,
    not_converged_on_rows,
    few_clusters,
    untested_control_function,
    unidentified_shape,
    weakly_identified_parameters,
    influential_rows,
    autocorrelated_rows,
    rounding_error,
]


def diagnose(diagnostics: list[Diagnostic[E]], evidence: E) -> list[str]:
    """Return the warnings. During a fit, all ranks call this."""
    return [warning for diagnostic in diagnostics if (warning := diagnostic(evidence))]
