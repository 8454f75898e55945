"""Rows in time order: how far their scores are autocorrelated, and how many lags that needs."""

import math
from dataclasses import replace

from torch import Tensor

from smm_lightning.data.sample import Sample
from smm_lightning.errors import check_count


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
