"""Rows in time order: how far their scores are autocorrelated, and how many lags that needs."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.data.sample import Sample
from smm_lightning.errors import check_count
from smm_lightning.maths.linalg import flat

# Neighbours are plainly correlated from this correlation on, and from this z-score.
LEAST, SIGNIFICANT = 0.15, 4.0


def check_lags(lags: int | str, part: Sample) -> None:
    if lags != "auto":
        check_count('lags, unless "auto",', lags, 0)
    if part.rows.cluster is not None or part.rows.frequency_weight is not None:
        raise ValueError(
            "lags= is for one series of single rows, and these have clusters or frequency weights. "
            "Leave it out: clustered errors allow for any autocorrelation within a cluster."
        )


def autocorrelation(part: Sample, scores: Tensor) -> tuple[float, int]:
    """Return the columns' largest correlation between neighbours, and the number of those."""
    assert part.places is not None
    places, order = part.places.sort()
    adjacent = places.diff() == 1
    products = (scores[order[1:]] * scores[order[:-1]])[adjacent]
    correlations = products.mean(0) / scores.square().mean(0)
    return float(correlations.nan_to_num().max()), len(products)


def chosen_lags(part: Sample, scores: Tensor) -> int:
    """Return Andrews's (1991) bandwidth for Bartlett weights, under an autoregression."""
    rho = min(max(autocorrelation(part, scores)[0], 0.0), 0.97)
    return math.ceil(1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * part.length) ** (1 / 3))


def in_time(part: Sample, lags: int, start: int = 0) -> Sample:
    """Give the rows their `time`, from their places in the user's data."""
    assert part.places is not None
    return replace(part, rows=replace(part.rows, time=(part.places + start).double() / (lags + 1)))


def autocorrelated_rows(part: Sample, scores: Tensor) -> str | None:
    """Return a warning if neighbours move together, unless the rows are sorted by t or y."""
    rho, pairs = autocorrelation(part, scores)
    if part.rows.cluster is not None or rho < LEAST or rho * pairs**0.5 < SIGNIFICANT:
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
