"""When each diagnostic runs. A new one is a function in a `*_checks.py`, and a line here.

A diagnostic takes the `Evidence`, and returns a warning in plain words, or None.
"""

from collections.abc import Callable
from typing import TypeVar

from smm_lightning.inference.evidence import Evidence, FitEvidence, SummaryEvidence
from smm_lightning.inference.fit_checks import (
    behind_constant,
    behind_line,
    cannot_follow,
    not_converged,
    not_converged_on_rows,
    poor_fit,
    rejected_restriction,
    rounding_error,
    untested_control_function,
)
from smm_lightning.inference.identification_checks import (
    determined_instrument,
    few_instrument_values,
    more_treatments_than_instruments,
    unidentified_parameters,
    unidentified_shape,
    unmoved_directions,
    weak_instrument,
)
from smm_lightning.inference.row_checks import (
    gross_outliers,
    influential_rows,
    too_many_wrong_rows,
    undeclared_clusters,
)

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
    untested_control_function,
    unidentified_shape,
    influential_rows,
    rounding_error,
]


def diagnose(diagnostics: list[Diagnostic[E]], evidence: E) -> list[str]:
    """Return the warnings. During a fit, all ranks call this."""
    return [warning for diagnostic in diagnostics if (warning := diagnostic(evidence))]
