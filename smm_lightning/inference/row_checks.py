"""Rows that the errors do not allow for: dependent ones, and a few that carry a fit."""

from smm_lightning.inference.dependence import shared_groups
from smm_lightning.inference.evidence import Evidence, SummaryEvidence
from smm_lightning.linear_iv.strength import WEAK_F
from smm_lightning.nuisance.gross_outliers import outlying_values

# One row may move a slope by this many standard errors.
MAX_SHIFT = 1.5
# In a sample of some size, this many rows may hold this share of a slope's variance.
FEW, MAX_SHARE, MIN_ROWS = 3, 0.6, 200


def undeclared_clusters(evidence: Evidence) -> str | None:
    if (found := shared_groups(evidence.rows, evidence.design.units)) is None:
        return None
    index, effect = found
    return (
        f"The instrument takes {int(index.max()) + 1:,} values, and rows with the same value have "
        f"residuals that move together: about {effect:.2g} of them count as one. If they belong to "
        "one store, school or person, name it with cluster=, or the fit is biased toward least "
        "squares. If not, the instrument may be invalid."
    )


def gross_outliers(evidence: Evidence) -> str | None:
    if not (values := outlying_values(evidence.outliers, evidence.names)):
        return None
    return f"A few gross outliers dominate the fit: {values}. They may cause any other warning too."


def too_many_wrong_rows(evidence: Evidence) -> str | None:
    if evidence.detector is None or evidence.detector.bar <= 1:
        return None
    return (
        f"{evidence.detector.share:.1%} of the rows look wrong, which is more than contamination "
        "allows, so only the worst were left out. Raise contamination, unless the others are real."
    )


def influential_rows(evidence: SummaryEvidence) -> str | None:
    """Return a warning that names them, if there are any."""
    part, found, strength = evidence.train, evidence.result.influence, evidence.strength
    if found is None or strength.f < WEAK_F or not strength.is_linear:
        return None
    rows, (scores, leverage) = part.rows, found
    weight, unit = rows.shares(), rows.unit_shares()
    variances = (weight * unit)[:, None] * scores.square()
    error = variances.sum(0).sqrt().clamp_min(1e-9)
    # A row that has a parameter to itself says nothing of the slopes.
    shift = (unit / (1 - leverage)).where((1 - leverage).abs() > 1e-9, 0)[:, None] * scores / error
    named = (shift.abs().amax(1) > MAX_SHIFT).nonzero()[:, 0].tolist()[:5]
    # A rare event's rows are meant to carry the error.
    if rows.units() >= MIN_ROWS and len(rows.y.unique()) > 2:
        top = (variances * (unit / weight)[:, None] / error.square()).topk(min(FEW, len(rows)), 0)
        if top.values.sum(0).max() > MAX_SHARE:
            named += top.indices[top.values > MAX_SHARE / FEW].tolist()
    if not named or part.places is None:
        return None
    places = ", ".join(map(str, sorted({int(part.places[index]) for index in named})))
    return (
        f"A few rows carry the estimate or its error: row {places} of your data, counting from 0. "
        "Look there for totals, other units or typing errors, and compare a fit without them."
    )
