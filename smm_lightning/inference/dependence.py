"""Finding dependence that was not declared: between neighbours, and among rows with one z."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.clusters import MIN_CLUSTERS
from smm_lightning.data.parts import as_columns
from smm_lightning.data.sample import Sample, rows_of
from smm_lightning.data.units import Units
from smm_lightning.errors import check_count
from smm_lightning.inference.evidence import SlopeScores
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.variance import bartlett_covariance, cluster_sums, design_effect, numbered
from smm_lightning.nuisance.features import soft_steps
from smm_lightning.objectives.design import Design

# Neighbours move together from this correlation on, if it is this many errors above zero.
LEAST_CORRELATION, CORRELATION_ERRORS = 0.05, 2.5
# Andrews's window is best for the variance itself. An interval covers better with a longer one.
LONGER = 1.5
# Rows with one z move together from this design effect on, if it is this many errors above one.
LEAST_EFFECT, EFFECT_ERRORS = 1.5, 4.0
# Those of one level do so from this many errors on. In a panel that is the rule.
LEVEL_ERRORS = 1.0
# Sums under this share of the scores' size are only rounding.
ROUNDING = 1e-3
BY_INSTRUMENT = "grouped by the instrument's values"


class Dependence(NamedTuple):
    """A `time` for the rows, in which those that are one apart are independent, and its `name`."""

    time: Tensor
    name: str


def _check_lags(lags: int | str, rows: Batch) -> None:
    if lags != "auto":
        check_count('lags, unless "auto",', lags, 0)
    two_way = rows.cluster is not None and rows.cluster.ndim == 2
    if lags and (two_way or (rows.cluster is None and rows.frequency_weight is not None)):
        raise ValueError(
            "lags= counts single rows, or one column of clusters such as periods, and these rows "
            "have two clusterings or frequency weights. Leave it out."
        )


def _check_clusters(rows: Batch) -> None:
    if any(index.max() < 2 for index in rows.clusterings):
        raise ValueError(
            "With fewer than 3 clusters, the noise that their rows share cannot be told from an "
            "effect. Pass that column as a covariate, and cluster by a finer one or by none."
        )


def shared_groups(rows: Batch, units: Units) -> tuple[Tensor, float] | None:
    """Return the groups of rows with one z, and their design effect, if they share a residual.

    Under the moment restriction, the mean of such a group's residuals is only their own noise.
    """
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
    fitted = LinearIV.on(rows, Columns(y, terms, means[index], ones)).predict(terms, ones)
    residual = rows.panel.within(y - fitted)
    effect = design_effect(weight[:, None] * residual / shares[index, None].sqrt(), index)
    least = max(LEAST_EFFECT, 1 + EFFECT_ERRORS * (2 / count) ** 0.5)
    return (index, effect) if effect >= least else None


def _orders(rows: Batch, places: Tensor, labels_in_order: Tensor | None) -> Iterator[Tensor]:
    """Yield each row's period: its place, or its cluster's by label and by first row."""
    if rows.cluster is None:
        yield places
        return
    for labels, index in zip(flat(rows.cluster).unbind(1), rows.clusterings, strict=True):
        by_label = found = labels.new_zeros(int(index.max()) + 1).scatter_(0, index, labels)
        if labels_in_order is not None:
            codes, ranks = labels_in_order.to(found).sort()
            by_label = ranks[torch.searchsorted(codes, found).clamp_max(len(codes) - 1)]
        first = places.new_zeros(len(found))
        first.scatter_reduce_(0, index, places, "amin", include_self=False)
        yield from (key.argsort().argsort()[index] for key in (by_label, first))


def _autocorrelation(periods: Tensor, scores: Tensor) -> tuple[float, float]:
    """Return the columns' largest correlation between neighbouring periods, and its z-score."""
    sums, adjacent = cluster_sums(scores, periods), numbered(periods)[0].diff() == 1
    # Fixed effects within the periods leave only rounding in a residual's sums.
    sums = sums * (sums.norm(dim=0) > ROUNDING * scores.norm(dim=0))
    products = (sums[1:] * sums[:-1])[adjacent]
    correlation = (products.mean(0) / sums.square().mean(0)).nan_to_num()
    z_score = (products.sum(0) / products.norm(dim=0)).nan_to_num()
    return float(correlation.max()), float(z_score.max())


def _is_sorted_by_result(rows: Batch, places: Tensor) -> bool:
    """Whether rows are in the order of t or y, which makes neighbours alike in any data."""
    steps = torch.cat([as_columns(rows.t), as_columns(rows.y)], 1)[places.argsort()].diff(dim=0)
    return bool(((steps >= 0).all(0) ^ (steps <= 0).all(0)).any())


def _in_time(
    rows: Batch,
    places: Tensor,
    labels_in_order: Tensor | None,
    scores: Tensor,
    lags: int | str | None,
    *,
    textbook: bool,
) -> Dependence | None:
    """Return windows of so many `lags`, or without a number of Andrews's (1991) length.

    With None, there are windows only if the `scores` of neighbours move together.
    """
    orders = list(_orders(rows, places, labels_in_order))
    found = [_autocorrelation(periods, scores) for periods in orders]
    periods, (rho, z_score) = max(zip(orders, found, strict=True), key=lambda pair: pair[1][1])
    if lags is None:
        counted = rows.cluster is None and rows.frequency_weight is not None
        unclear = rho < LEAST_CORRELATION or z_score < CORRELATION_ERRORS
        if counted or unclear or _is_sorted_by_result(rows, places):
            return None
    if not isinstance(lags, int):
        rho, length = min(max(rho, 0.0), 0.97), int(periods.max()) + 1
        window = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * length) ** (1 / 3)
        lags = math.ceil(window if textbook else min(LONGER * window, length / 6))
    return Dependence(periods.double() / (lags + 1), f"{lags} lags")


def _by_small_levels(rows: Batch) -> Batch:
    """Make those the clusters. Their rows share one mean, and so look alike in any data."""
    if rows.cluster is not None or not rows.has_small_levels():
        return rows
    return replace(rows, cluster=rows.panel.index[rows.panel.finest])


def _within_levels(rows: Batch, scores: Tensor) -> Iterator[Dependence]:
    """Yield the sets of fixed effects whose levels' scores add up to more than chance allows."""
    panel = rows.panel
    if rows.cluster is not None or not panel.codes:
        return
    kept = panel.kept().mean()
    for codes, index in zip(panel.codes, panel.index, strict=True):
        effect = cluster_sums(scores, index).square().sum(0).max() * kept / panel.kept(index).mean()
        if len(codes) >= MIN_CLUSTERS and effect > 1 + LEVEL_ERRORS * (2 / len(codes)) ** 0.5:
            yield Dependence(index.double(), f"clustered by a fixed effect's {len(codes):,} levels")


def _scores(rows: Batch, psi: Tensor, slopes: SlopeScores | None) -> Tensor:
    """Return the weighted scores of the level and of the slopes in t, each of unit length."""
    psi = rows.panel.within(psi)
    scores = psi if slopes is None else torch.cat([psi, slopes.scores], 1)
    scores = rows.shares()[:, None] * (scores - rows.shares() @ scores)
    return scores / scores.norm(dim=0).clamp_min(1e-300)


def with_dependence(
    samples: list[Sample],
    psi: Tensor,
    slopes: SlopeScores | None,
    design: Design,
    labels_in_order: Tensor | None,
    lags: int | str | None,
    *,
    apart: bool,
    textbook: bool,
) -> tuple[list[Sample], Design, str | None]:
    """Give the rows any time or clusters that `lags` or the data call for, and name those.

    `psi` and `slopes` are of all the rows. Validation rows that are `apart` from the training
    table follow it, and lose their places.
    """
    first, rows = samples[0], rows_of(samples)
    known = [sample.places for sample in samples if sample.places is not None]
    places = torch.cat([own + index * apart * first.length for index, own in enumerate(known)])
    if apart:
        samples = [first, *(replace(other, places=None) for other in samples[1:])]
    if lags is not None:
        _check_lags(lags, rows)
    if textbook and not lags:
        return samples, design, None
    if not textbook:
        _check_clusters(first.rows)
    scores, found = _scores(rows, psi, slopes), []
    if lags != 0:
        periods = _by_small_levels(rows) if lags is None else rows
        found.append(_in_time(periods, places, labels_in_order, scores, lags, textbook=textbook))
    if groups := None if textbook else shared_groups(rows, design.units):
        found.append(Dependence(groups[0].double(), BY_INSTRUMENT))
    if not textbook and lags != 0:
        found += _within_levels(rows, scores)
    if not any(found):
        return samples, design, None
    time, name = max(
        filter(None, found), key=lambda own: float(bartlett_covariance(scores, own.time).trace())
    )
    pairs = zip(samples, time.split([len(sample.rows) for sample in samples]), strict=True)
    if name != BY_INSTRUMENT or not groups or not all(sample.complete for sample in samples):
        return [replace(s, rows=replace(s.rows, time=own)) for s, own in pairs], design, name
    if design.treatment_model:
        # It may have learnt each group's confounding from its z, and is fitted anew.
        design = replace(design, treatment_model=None, cluster=0, design_effect=groups[1])
    return [replace(s, rows=replace(s.rows, cluster=own)) for s, own in pairs], design, name
