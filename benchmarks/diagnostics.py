"""Recording the package's warnings, and telling their kinds apart."""

import warnings
from contextlib import contextmanager

from smm_lightning import FitWarning

WARNINGS = {
    "outliers": "gross outliers dominate",
    "weak": "instrument is weak",
    "shape": "little more than a slope",
    "poor": "fit is poor",
    "behind": "fit is worse than a",
    "too smooth": "cannot follow the sparse",
    "determined": "covariates determine the instrument",
    "grouped": "name it with cluster=",
    "unfinished": "has not converged",
    "rejected": "restriction is rejected",
    "few rows": "few rows carry",
    "unseen": "do not identify this",
    "unmoved": "does not move the treatment",
    "unbalanced": "balanced on the covariates",
    "untested": "rests on the control function",
    "beyond reach": "leaves the treatments",
}


@contextmanager
def recorded():
    """Yield a list that holds the text of each `FitWarning` once the block has ended."""
    said = []
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", FitWarning)
        yield said
    said += [str(w.message) for w in raised if w.category is FitWarning]


def kinds_of(said):
    """Return whether each kind of warning is among these texts, and whether there is any."""
    kinds = {kind: any(words in text for text in said) for kind, words in WARNINGS.items()}
    return {**kinds, "warned": bool(said)}
