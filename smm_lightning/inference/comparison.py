"""Other estimates of the effects that stand for a fit: linear ones, and one of fewer rows."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import is_part_of_clusters, whole_cluster_scores
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.debiased import supports
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.headline import Effects
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.noise import WEAK_DIRECTIONS, FirstStage, Noise, Pulls, hat_basis
from smm_lightning.inference.projection import Scores, mean_of
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import flat, for_each_outcome, products, with_constant
from smm_lightning.maths.spread import Spread
from smm_lightning.nuisance.outlier_detector import fit_detector

# More wrong rows than this share are a population of their own. So many rows teach the detector.
MOST_WRONG = 0.2
DETECTOR_ROWS = 2**13
# Two estimates disagree from this many errors on, reckoned as if they were independent.
CLEARLY_APART = 2.0


def _contrasts(effects: list[Effects], width: int, outcomes: int) -> Tensor:
    """Return what turns a line's slopes, outcome by outcome, into these effects."""
    found = []
    for query, places, _ in effects:
        changes = torch.eye(width) if query.t is None else query.t[0].flatten(1).diff(dim=0).cpu()
        found.append(torch.block_diag(*[changes.double()] * outcomes)[places])
    return torch.cat(found)


def _spread(iv: LinearIV, contrasts: Tensor, samples: Sequence[Sample]) -> Spread:
    """Return that of the contrasts, from the rows that the samples hold."""
    rows = concatenate([sample.rows for sample in samples])
    outcomes = iv.slopes.shape[1]

    def pulls_and_residuals(some: Batch) -> tuple[Tensor, Tensor]:
        y, t, z = iv.residuals(iv.columns(some))
        pulls = for_each_outcome(z @ iv.weights, outcomes)
        return pulls @ contrasts.T, y - t @ iv.slopes

    def scores(_: Sample, some: Batch) -> Tensor:
        return torch.einsum("nmk,nm->nk", *pulls_and_residuals(some))

    pulls, residuals = pulls_and_residuals(rows)
    whole = whole_cluster_scores(samples, scores) if is_part_of_clusters(samples) else None
    columns = iv.columns(rows)
    _, t, z = iv.residuals(columns)
    fitted, on_slopes = z @ iv.first_stage, z @ iv.weights
    basis = hat_basis(torch.cat([fitted, columns.x], 1)[:, None], rows).expand(-1, outcomes, -1)
    first_stage = FirstStage(*(for_each_outcome(own, outcomes) for own in (fitted - t, on_slopes)))
    noise = Noise(
        rows, residuals, basis, first_stage if t.shape[1] <= WEAK_DIRECTIONS else None, samples
    )
    return noise.spread(Pulls(pulls, whole=whole))


def _estimate(
    iv: LinearIV, contrasts: Tensor, samples: Sequence[Sample], *, textbook: bool
) -> Estimate:
    """An effect that the instruments do not identify is NaN."""
    if textbook:
        covariance = iv.covariance(lambda y, t, z: products(y - t @ iv.slopes, z @ iv.weights))
        spread = Spread.of((contrasts @ covariance * contrasts).sum(1))
    else:
        spread = _spread(iv, contrasts, samples)
    parts = contrasts.view(len(contrasts), -1, len(iv.slopes))
    unseen = parts - parts @ iv.weights.T @ iv.first_stage
    blind = unseen.norm(dim=(1, 2)) > 1e-6 * parts.norm(dim=(1, 2))
    found = Influence(contrasts @ iv.slopes.T.flatten(), spread).estimate(0.95)
    for figure in (found.value, found.std_error, found.low, found.high):
        figure[blind] = torch.nan
    return found


def _linear_estimate(
    analysis: Analysis, effects: list[Effects], sample: Sample, *, instrumented: bool
) -> Estimate:
    units = analysis.design.units
    scale, outcomes = units.t_scale.where(units.t_scale > 0, 1.0), sample.rows.y[0].numel()
    contrasts = _contrasts(effects, len(scale), outcomes).to(scale) / scale.repeat(outcomes)

    def columns(rows: Batch) -> Columns:
        t, (z, x) = units.treatments(rows), units.instruments(rows).tensor_split([units.z_width], 1)
        return Columns(flat(rows.y).double(), t, z if instrumented else t, with_constant(x))

    samples = [sample] if sample.complete and not sample.rest else analysis.linearisation.samples
    return _estimate(LinearIV(sample, columns), contrasts, samples, textbook=analysis.textbook)


def linear_estimates(analysis: Analysis, effects: list[Effects]) -> dict[str, Estimate]:
    """Return both, with x as linear controls, on the rows that the fit's own estimate is of."""
    sample, *others = analysis.linearisation.samples
    if others:
        held = all(part.complete for part in analysis.parts)
        sample = Sample.of(analysis.all_rows) if held else replace(sample, rest=others[0])
    return {
        name: _linear_estimate(analysis, effects, sample, instrumented=instrumented)
        for name, instrumented in (("least squares", False), ("two-stage least squares", True))
    }


def line_of_sending(analysis: Analysis) -> Estimate:
    """Return the effect of a binary z on each outcome, by least squares with x as controls."""
    sample, units = analysis.parts[0], analysis.design.units

    def columns(rows: Batch) -> Columns:
        z, x = units.instruments(rows).tensor_split([1], 1)
        return Columns(flat(rows.y).double(), z, z, with_constant(x))

    change = (sample.rows.z.max() - sample.rows.z.min()) / units.u_scale[0]
    contrasts = change * torch.eye(sample.rows.y[0].numel()).to(change)
    return _estimate(LinearIV(sample, columns), contrasts, [sample], textbook=analysis.textbook)


def disagreement(analysis: Analysis, names: list[str], found: Estimate) -> list[str]:
    """Return a note for the first of a network's effects that a line clearly contradicts."""
    line = _linear_estimate(
        analysis, analysis.headline({}), Sample.of(analysis.all_rows), instrumented=True
    )
    apart = (found.value - line.value).abs() > CLEARLY_APART * found.std_error.hypot(line.std_error)
    return [
        f"Two-stage least squares gives {line.value[at]:.4g} (standard error "
        f"{line.std_error[at]:.3g}) for {names[at]}. It weighs rows by how far z moves them, and "
        "controls for x by a line, so an effect that varies or a curve in x can explain the gap."
        for at in apart.nonzero()[:1, 0].tolist()
    ]


def without_wrong_rows(analysis: Analysis, effects: list[Effects]) -> dict[str, Estimate]:
    """Return the mean score of the rows that look sound, if it is over an error off the fit's."""
    rows = analysis.all_rows
    if not supports(analysis.moment, analysis.design, analysis.rows):
        return {}
    detector = fit_detector(rows.some(DETECTOR_ROWS), MOST_WRONG, brief=True)
    wrong = torch.cat([detector.rejects(block) for block in rows.split(4096)])
    if not wrong.any() or detector.share > MOST_WRONG:
        return {}
    scores = Scores(analysis, effects)
    sound = ~wrong[scores.picks]
    found = mean_of(scores.of_sample()[sound], scores.rows[sound], textbook=analysis.textbook)
    if not ((found.value - scores.estimate.value).abs() > scores.estimate.std_error).any():
        return {}
    name = f"without the {100 * float(wrong.double().mean()):.2g}% of rows that look wrong"
    return {name: found}
