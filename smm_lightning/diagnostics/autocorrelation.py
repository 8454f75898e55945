"""Rows that move together with their neighbours."""

import torch

from smm_lightning.diagnostics.evidence import Evidence
from smm_lightning.inference.lags import autocorrelation
from smm_lightning.maths.linalg import flat

# Neighbours are plainly correlated from this correlation on, and from this z-score.
LEAST, Z_SCORE = 0.15, 4.0


def autocorrelated_rows(evidence: Evidence) -> str | None:
    """Return a warning if neighbours move together, unless the rows are sorted by t or y."""
    part = evidence.train
    if part.rows.time is not None or part.rows.cluster is not None:
        return None
    rho, pairs = autocorrelation(part, evidence.result.scores)
    if rho < LEAST or rho * pairs**0.5 < Z_SCORE:
        return None
    assert part.places is not None
    steps = torch.cat([flat(part.rows.t), flat(part.rows.y)], 1)[part.places.argsort()].diff(dim=0)
    if ((steps >= 0).all(0) ^ (steps <= 0).all(0)).any():
        return None
    return (
        f"Neighbouring rows move together: their scores have an autocorrelation of {rho:.2f}, so "
        'the errors are too small. If the rows are in time order, pass lags="auto" to summarize. '
        "If they come in groups, name those with cluster=."
    )
