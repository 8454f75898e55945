"""Rows that the errors do not allow for: dependent ones, and a few that carry a fit."""

import torch

from smm_lightning.data.parts import as_columns
from smm_lightning.inference.evidence import Evidence, SummaryEvidence
from smm_lightning.inference.lags import autocorrelation
from smm_lightning.linear_iv.strength import WEAK_F
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.variance import cluster_sums, design_effect
from smm_lightning.nuisance.features import soft_steps
from smm_lightning.nuisance.gross_outliers import outlying_values

# Undeclared groups are reported from this design effect on, if it is this many errors above one.
NOTABLE, ERRORS = 1.5, 4.0
FEW_CLUSTERS = 30
# Neighbours are plainly correlated from this correlation on, and from this z-score.
LEAST, Z_SCORE = 0.15, 4.0
# One row may move a slope by this many standard errors.
MAX_SHIFT = 1.5
# In a sample of some size, this many rows may hold this share of a slope's variance.
FEW, MAX_SHARE, MIN_ROWS = 3, 0.6, 200


def few_clusters(evidence: Evidence) -> str | None:
    if evidence.rows.cluster is None:
        return None
    count = min(len(labels.unique()) for labels in flat(evidence.rows.cluster).T)
    if count >= FEW_CLUSTERS:
        return None
    return f"With only {count} clusters, the clustered errors tend to be too small."


def undeclared_clusters(evidence: Evidence) -> str | None:
    """Return a warning if rows with the same z share a residual that no curve in t and x removes.

    Under the moment restriction, the mean of such a group's residuals is only their own noise.
    """
    rows, units = evidence.rows, evidence.design.units
    if rows.cluster is not None or rows.frequency_weight is not None:
        return None
    (z, x), weight = units.split(units.instruments(rows)), rows.shares()
    index = (z @ torch.arange(1, z.shape[1] + 1).to(z).sqrt()).unique(return_inverse=True)[1]
    count, t = int(index.max()) + 1, units.treatments(rows)
    if not 4 * (t.shape[1] + x.shape[1]) + 8 < count < len(rows) / 2:
        return None
    steps = min(3, count // (4 * (t.shape[1] + x.shape[1])) - 1)
    terms = soft_steps(torch.cat([t, x], 1), steps)
    y, shares = flat(rows.y)[:, :1].double(), cluster_sums(weight, index)
    means = cluster_sums(weight[:, None] * terms, index) / shares[:, None]
    # Two-stage least squares, with the groups as instruments, finds the most favourable curve.
    ones = torch.ones_like(y)
    residual = y - LinearIV.on(rows, Columns(y, terms, means[index], ones)).predict(terms, ones)
    effect = design_effect(weight[:, None] * residual / shares[index, None].sqrt(), index)
    if effect < max(NOTABLE, 1 + ERRORS * (2 / count) ** 0.5):
        return None
    return (
        f"The instrument takes {count:,} values, and rows with the same value have residuals that "
        f"move together: about {effect:.2g} of them count as one. If they belong to one store, "
        "school or person, name it with cluster=, or the fit is biased toward least squares and "
        "its errors are too small. If not, the instrument may be invalid."
    )


def autocorrelated_rows(evidence: SummaryEvidence) -> str | None:
    """Return a warning if neighbours move together, unless the rows are sorted by t or y."""
    part = evidence.train
    if part.rows.time is not None or part.rows.cluster is not None:
        return None
    rho, pairs = autocorrelation(part, evidence.result.scores)
    if rho < LEAST or rho * pairs**0.5 < Z_SCORE:
        return None
    assert part.places is not None
    steps = torch.cat([as_columns(part.rows.t), as_columns(part.rows.y)], 1)[
        part.places.argsort()
    ].diff(dim=0)
    if ((steps >= 0).all(0) ^ (steps <= 0).all(0)).any():
        return None
    return (
        f"Neighbouring rows move together: their scores have an autocorrelation of {rho:.2f}, so "
        'the errors are too small. If the rows are in time order, pass lags="auto" to summarize. '
        "If they come in groups, name those with cluster=."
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
