"""Other estimates of the effects that stand for a fit: linear ones, and one of fewer rows."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.debiased import supports
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.headline import Effects
from smm_lightning.inference.scores import Scores
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import flat, products, with_constant
from smm_lightning.maths.variance import critical_value
from smm_lightning.nuisance.outlier_detector import fit_detector

# More wrong rows than this share are a population of their own. So many rows teach the detector.
MOST_WRONG = 0.2
DETECTOR_ROWS = 2**13


def _contrasts(effects: list[Effects], width: int, outcomes: int) -> Tensor:
    """Return what turns a line's slopes, outcome by outcome, into these effects."""
    found = []
    for query, places, _ in effects:
        changes = torch.eye(width) if query.t is None else query.t[0].flatten(1).diff(dim=0).cpu()
        found.append(torch.block_diag(*[changes.double()] * outcomes)[places])
    return torch.cat(found)


def _with_interval(value: Tensor, error: Tensor) -> Estimate:
    half = critical_value(0.95) * error
    return Estimate(value, error, value - half, value + half, 0.95)


def _estimate(iv: LinearIV, contrasts: Tensor) -> Estimate:
    """An effect that the instruments do not identify is NaN."""
    value = contrasts @ iv.slopes.T.flatten()
    covariance = iv.covariance(lambda y, t, z: products(y - t @ iv.slopes, z @ iv.weights))
    error, width = ((contrasts @ covariance) * contrasts).sum(1).sqrt(), len(iv.slopes)
    parts = contrasts.view(len(contrasts), -1, width)
    unseen = parts - parts @ iv.weights.T @ iv.first_stage
    blind = unseen.norm(dim=(1, 2)) > 1e-6 * parts.norm(dim=(1, 2))
    value, error = (v.masked_fill(blind, torch.nan) for v in (value, error))
    return _with_interval(value, error)


def linear_estimates(analysis: Analysis, effects: list[Effects]) -> dict[str, Estimate]:
    """Return both, with x as linear controls, on the rows that the fit's own estimate is of."""
    units, (first, *others) = analysis.design.units, analysis.linearisation.samples
    sample = first
    if others:
        held = all(part.complete for part in analysis.parts)
        sample = Sample.of(analysis.all_rows) if held else replace(first, rest=others[0])
    scale, outcomes = units.t_scale.where(units.t_scale > 0, 1.0), first.rows.y[0].numel()
    contrasts = _contrasts(effects, len(scale), outcomes).to(scale) / scale.repeat(outcomes)

    def columns(rows: Batch, *, instrumented: bool) -> Columns:
        t, (z, x) = units.treatments(rows), units.instruments(rows).tensor_split([units.z_width], 1)
        return Columns(flat(rows.y).double(), t, z if instrumented else t, with_constant(x))

    return {
        name: _estimate(LinearIV(sample, partial(columns, instrumented=instrumented)), contrasts)
        for name, instrumented in (("least squares", False), ("two-stage least squares", True))
    }


def without_wrong_rows(analysis: Analysis, effects: list[Effects]) -> dict[str, Estimate]:
    """Return the mean score of the rows that look sound, if it is over an error off the fit's."""
    rows = analysis.all_rows
    if not supports(analysis.moment, analysis.design, analysis.rows):
        return {}
    detector = fit_detector(rows.some(DETECTOR_ROWS), MOST_WRONG, brief=True)
    wrong = torch.cat([detector.rejects(block) for block in rows.split(4096)])
    if not wrong.any() or detector.share > MOST_WRONG:
        return {}
    scores, sound = Scores(analysis, effects), rows[~wrong]
    kept = scores.of_sample()[~wrong]
    value = sound.shares() @ kept
    if not ((value - scores.estimate.value).abs() > scores.estimate.std_error).any():
        return {}
    error = sound.covariance(sound.shares()[:, None] * (kept - value)).diagonal().sqrt()
    name = f"without the {100 * float(wrong.double().mean()):.2g}% of rows that look wrong"
    return {name: _with_interval(value, error)}
