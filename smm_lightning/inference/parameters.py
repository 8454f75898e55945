"""Linearising the equations that a parametric model solves, for its errors and its test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.levels import joint_panel
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import is_part_of_clusters, whole_cluster_scores
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.noise import first_stage_of, groupings
from smm_lightning.inference.restriction import moment_test, restriction_pvalue
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.maths import profiles
from smm_lightning.maths.leverage import Leverage
from smm_lightning.maths.linalg import inverse_root
from smm_lightning.maths.vectors import as_vector, assign, unflatten
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.start.gmm import BLOCK_ROWS, GMM, Equations

# The standard errors by which an estimate may miss its equations, if they are exact and if not.
EXACT_GAP, APPROXIMATE_GAP = 0.5, 2.0
# A summary takes the pull toward least squares out of its parameters from this many errors on.
NOTABLE_PULL = 0.25


def _own_share(gmm: GMM, rows: Batch, instruments: Tensor, pulls: Tensor) -> Tensor:
    """Return the share of each row's ∂ψ/∂θ that spare instruments put into its own a."""
    features = map(gmm.features, gmm.blocks)
    of_all = torch.cat([profiles.leverage(own, gmm.weighting, 0) for own in features])
    of_all, of_needed = (
        rows.unit_shares() / rows.panel.kept() * leverage.mean(1)
        for leverage in (of_all.diagonal(dim1=1, dim2=2), -(pulls * instruments).sum(2))
    )
    share = (of_all - of_needed) / (1 - of_needed).clamp_min(1e-3)
    return share.where(share > 1e-9, 0).clamp_max(1)


def _of_clusters(
    gmm: GMM, rows: Batch, instruments: Tensor, jacobian: Tensor, labels: Tensor
) -> Tensor:
    root, outcomes = rows.shares().sqrt()[:, None], jacobian.shape[1]
    needed = inverse_root(torch.einsum("n,nmp,nmq->pq", rows.shares(), instruments, jacobian))
    blocks = labels.unique(return_inverse=True)[1] % (len(rows) // BLOCK_ROWS + 1)
    part = torch.empty_like(jacobian)
    for outcome in range(outcomes):
        values, axes = torch.linalg.eigh(gmm.weighting[outcome::outcomes, outcome::outcomes])
        for picks in (blocks == block for block in blocks.unique()):
            features = gmm.features(rows[picks]) @ (axes * values.clamp_min(0).sqrt())
            of_all, of_needed = (
                Leverage(root[picks] * basis, labels[picks])
                for basis in (features, instruments[picks, outcome] @ needed)
            )
            slopes = jacobian[picks, outcome]
            left = of_all.apply(lambda leverage: 1 - leverage, root[picks] * slopes)
            left = of_needed.apply(lambda leverage: 1 / (1 - leverage).clamp_min(1e-3), left)
            part[picks, outcome] = slopes - left / root[picks]
    return part


def _own_part(
    gmm: GMM, rows: Batch, instruments: Tensor, jacobian: Tensor, share: Tensor
) -> Tensor:
    """Return the part of a row's instruments that comes from its own ∂ψ/∂θ, or its cluster's.

    Their confounding comes with it, and pulls the estimate toward least squares. Taking it out is
    Ackerberg and Devereux's (2009) jackknife, less what as many instruments as θ would leave.
    """
    if rows.cluster is None or not share.any():
        return share[:, None, None] * jacobian
    clusterings = [own.labels for own in groupings(rows) if own.time is None]
    first, *others = (
        _of_clusters(gmm, rows, instruments, jacobian, labels)
        for labels in clusterings
        if labels is not None
    )
    # The last grouping is of the rows that share both clusters.
    return first + others[0] - others[1] if others else first


@dataclass(frozen=True)
class Parameters:
    """Figures for each parameter, in the order of `model.parameters()`.

    Attributes:
        names: Their names.
        estimate: Their values and errors.
        sandwich: How they depend on the rows.
        pvalue: That of the moments which they cannot absorb.
        solved: Whether they solve their equations on these rows.
        moved: By how many errors at most the summary has moved them from the model's own.
    """

    names: list[str]
    estimate: Estimate
    sandwich: Sandwich
    pvalue: float
    solved: bool
    moved: float


def _bread(instruments: Tensor, jacobian: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return what turns a row's instruments into its pulls, then θ's null space and scale.

    The instruments a and ∂ψ/∂θ have the shape (n, m, p).
    """
    weighted = (weight[:, None, None] * jacobian).flatten(0, 1)
    gram = jacobian.flatten(0, 1).T @ weighted
    scale = gram.diagonal().sqrt()
    scale = scale.where(scale > 0, 1.0)
    # In these coordinates the predictions are uncorrelated, so the rank is free of units.
    root = inverse_root(gram)
    left, values, right = torch.linalg.svd(root.T @ instruments.flatten(0, 1).T @ weighted @ root)
    keep = values > 1e-11 * values[:1]
    inverse = root @ (right[keep].T / values[keep]) @ left[:, keep].T @ root.T
    spectrum, axes = torch.linalg.eigh(gram / scale / scale[:, None])
    collinear = axes[:, : len(spectrum) - root.shape[1]] / scale[:, None]
    return -inverse.T, torch.cat([collinear, root @ right[~keep].T], 1), scale


def _misses_equations(scores: Tensor, scale: Tensor, equations: Equations | None) -> bool:
    """The scores add up to the Newton step that would solve the equations."""
    size = scores.norm(dim=0)
    gap = float((scores.sum(0).abs() / size).where(size * scale > 1e-9, 0).max())
    return gap >= (EXACT_GAP if equations is None or equations.exact else APPROXIMATE_GAP)


def _take_out_pull(sandwich: Sandwich) -> tuple[Estimate, float]:
    """Move the model to its intervals' centre, if that is well defined and notably far."""
    found, moment = sandwich.of_parameters(0.95), sandwich.moment
    free = [p for p in moment.caller.network.parameters() if p.requires_grad]
    errors = found.std_error[found.std_error > 0]
    step = moment.traits.to_parameters(sandwich.shift)
    is_bounded = (found.high - found.low)[found.std_error.isfinite()].isfinite().all()
    if len(errors) != len(step) or not is_bounded:
        return found, 0.0
    if (distance := float((step / errors).abs().max())) < NOTABLE_PULL:
        return found, 0.0
    assign(free, unflatten(as_vector(free, step.device) + step, free))
    sandwich.shift = torch.zeros_like(step)
    return sandwich.of_parameters(0.95), distance


def parameters_of(
    moment: Moment,
    design: Design,
    equations: Equations | None,
    samples: Sequence[Sample],
    names: list[str],
    *,
    textbook: bool,
) -> Parameters:
    """Linearise the equations that the model solves on the first of the samples.

    The model may be moved, so it must be a copy.
    """
    train, *others = samples
    rows = train.rows
    weight = rows.shares()
    gmm = GMM(moment, design, equations, Sample.of(rows))
    gmm.reweight(moment)
    blocks = [(*gmm.partialled(part), gmm.instruments(part)) for part in gmm.blocks]
    psi, jacobian, instruments = map(torch.cat, zip(*blocks, strict=True))
    # Partialling has shrunk the residuals, by their degrees of freedom.
    controls = design.covariates.other.shape[1] if design.covariates else 0
    restoring = rows.units() / max(rows.units() - controls, 1)
    psi = psi * restoring**0.5
    solved_by = instruments
    if gmm.leverage is not None:
        solved_by = instruments - gmm.jackknife_share * gmm.leverage @ jacobian
    jackknifed = equations is not None and not textbook
    if jackknifed:
        share = _own_share(
            gmm, rows, instruments, instruments @ _bread(instruments, jacobian, weight)[0]
        )
        left_out = _own_part(gmm, rows, instruments, jacobian, share)
    instruments = instruments - left_out if jackknifed else solved_by
    bread, null_space, scale = _bread(instruments, jacobian, weight)

    def scores_of(instruments: Tensor, psi: Tensor) -> Tensor:
        return (psi[:, None] @ instruments)[:, 0] @ bread

    missed = _misses_equations(weight[:, None] * scores_of(solved_by, psi), scale, equations)
    # Each of all rows has had less pull on itself than one of a sample has.
    shift = weight @ scores_of(instruments - solved_by, psi) * len(rows) / train.total
    psi = psi + jacobian @ shift
    # The tested moments are apart from those controls, and had not been shrunk.
    tested = psi, rows, jacobian, 1.0 if textbook else restoring
    if not (equations and equations.linear):
        pvalue = restriction_pvalue(design, *tested, textbook=textbook)
    elif len(gmm.weighting) > len(scale) - null_space.shape[1]:
        pvalue = moment_test(equations.features(rows), *tested, textbook=textbook)
    else:
        pvalue = math.nan
    whole = None
    if is_part_of_clusters([train]):
        whole = whole_cluster_scores(
            [train], lambda _, new: scores_of(gmm.instruments(new), gmm.partialled(new)[0])
        )
    unseen = [part for other in others for part in other.rows.split(BLOCK_ROWS)]
    pulls = torch.cat([instruments, *map(gmm.instruments, unseen)]) @ bread
    residuals = torch.cat([psi, *(own + j @ shift for own, j in map(gmm.partialled, unseen))])
    if unseen and rows.fixed_effects is not None:
        # The validation rows may have levels of their own.
        panel = joint_panel([sample.rows for sample in samples])
        for values in (pulls, residuals):
            values[len(rows) :] = panel.within(values)[len(rows) :]
    sandwich = Sandwich(
        moment, [train], textbook, pulls, residuals, null_space, scale, shift, whole
    )
    if jackknifed:
        sandwich.first_stage = first_stage_of(pulls[: len(rows)], jacobian, rows)
        both = torch.cat([psi[:, :, None], sandwich.first_stage[0]], 2)
        own = torch.einsum("n,nmv,nmp->vp", weight, both, left_out) @ bread
        # That variance is the square of the rows' own pull, over the number of spare instruments.
        spare = (weight / rows.unit_shares()) @ share
        sandwich.paired = own * (len(rows) / train.total) / spare.clamp_min(1e-9).sqrt()
    estimate, moved = _take_out_pull(sandwich)
    return Parameters(names, estimate, sandwich, pvalue, not (train.complete and missed), moved)
