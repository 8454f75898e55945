"""Whether training has reached a fit that meets the moments, and that the model can hold."""

from collections.abc import Callable

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.clusters import cluster_labels
from smm_lightning.data.parts import as_columns
from smm_lightning.inference.evidence import Evidence, FitEvidence, SummaryEvidence
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat, products, with_constant
from smm_lightning.maths.variance import pair_sum
from smm_lightning.start.applicability import why_no_baseline
from smm_lightning.training.schedule import LEAST_SCORED
from smm_lightning.training.solver import Solver

# The p-value of the restriction under which a warning is due.
REJECTED = 0.025
# A fit is called poor if the instruments explain this share of ψ², by this many standard errors.
POOR_SHARE, POOR_ERRORS = 0.15, 4.0
# It is called worse than a line or a constant from this z-score on, if by this share of mean ψ².
BEHIND, LEAST_BEHIND = 2.5, 0.01
# A model cannot follow its target if it misses the effects by this share of mean ψ².
MAX_MISFIT = 0.1
# Rounding may move predictions by this share of the residual's size.
TOLERANCE = 0.05


def not_converged(evidence: FitEvidence) -> str | None:
    return None if evidence.solver.converged() else evidence.solver.unfinished()


def not_converged_on_rows(evidence: SummaryEvidence) -> str | None:
    if evidence.result.converged:
        return None
    return (
        "The fit has not converged on these rows. Train longer, and pass the data that it was "
        "fitted on."
    )


def untested_control_function(evidence: Evidence) -> str | None:
    if evidence.test_result != "untested":
        return None
    return (
        "The curve rests on the control function, an assumption that can be far off. The fit ended "
        "before it was tested. Train longer, or pass control_function=False."
    )


def rejected_restriction(evidence: SummaryEvidence) -> str | None:
    if not (pvalue := evidence.result.pvalue) < REJECTED:
        return None
    return (
        f"The moment restriction is rejected (p = {pvalue:.2g}): an instrument is invalid, or "
        "the model cannot express the causal function."
    )


def poor_fit(evidence: FitEvidence) -> str | None:
    """Return a warning if the instruments predict much of the residual, across clusters."""
    solver, design = evidence.solver, evidence.design
    if solver.traits.parametric or not solver.moment.estimator.instrumented:
        return None
    batch = solver.selector.held_out.batch.some(LEAST_SCORED)
    psi = spread(solver.held_out_residuals.psi, LEAST_SCORED)
    basis, ridge = solver.problem.scoring_basis()
    scored = solver.selector.held_out.batch
    features = scored.panel.within(basis.whitened(design.units.instruments(scored), ridge))
    scores = products(batch.shares()[:, None] * spread(features, LEAST_SCORED), psi)
    violation, error = pair_sum(scores, cluster_labels(batch, design.cluster or 0))
    share = violation / max(float(batch.shares() @ psi.square().sum(1)), 1e-300)
    if share <= POOR_SHARE or violation <= POOR_ERRORS * error:
        return None
    attack = " attack_strength flattens a fit too." if solver.settings.attack_strength else ""
    return (
        f"The fit is poor: the instruments still predict {min(share, 1):.0%} of the squared "
        "residual. Train longer or use a larger model. If t, x or y is far from unit scale, "
        f"standardise it or use StandardizedMLP.{attack}"
    )


def _behind(solver: Solver, rival: Callable[[Batch], Tensor]) -> float:
    """Return by how many errors held-out rows prefer a rival, or zero unless that is clear."""
    held_out = solver.selector.held_out
    theirs = held_out.residuals_of(lambda batches: torch.stack(list(map(rival, batches))))
    change = held_out.change(solver.held_out_residuals, theirs)
    least = max(LEAST_BEHIND * held_out.mean_square(theirs.psi), BEHIND * change.error)
    return change.value / change.error if change.value >= least else 0.0


def behind_constant(evidence: FitEvidence) -> str | None:
    solver, rows = evidence.solver, evidence.rows
    moment = solver.moment
    if solver.traits.parametric or moment.moment_fn or not moment.estimator.instrumented:
        return None
    mean = rows.shares() @ flat(rows.y).double() / solver.traits.moment_scale
    if not (z_score := _behind(solver, lambda batch: mean.expand(len(batch), -1))):
        return None
    return (
        "The fit is worse than a constant: on held-out rows it violates the moments more than the "
        f"mean of y does, by {z_score:.1f} standard errors. Do not use it. Train longer, and check "
        "the learning rate and the scale of t, x and y."
    )


def behind_line(evidence: FitEvidence) -> str | None:
    """Return a warning if held-out rows clearly prefer two-stage least squares, with μ as z."""
    solver, units = evidence.solver, evidence.design.units
    if why_no_baseline(solver.problem, solver.settings):
        return None

    def terms(rows: Batch) -> tuple[Tensor, Tensor]:
        return units.treatments(rows), with_constant(units.split(units.instruments(rows))[1])

    rows = evidence.design.convert(evidence.rows)
    assert rows.conditional is not None
    y, (t, x) = flat(rows.batch.y) / solver.traits.moment_scale, terms(rows.batch)
    iv = LinearIV.on(rows.batch, Columns(y, t, rows.conditional.mean, x))
    if not (z_score := _behind(solver, lambda batch: iv.predict(*terms(batch)))):
        return None
    return (
        "The fit is worse than a straight line: on held-out rows it violates the moments "
        f"more than linear two-stage least squares does, by {z_score:.1f} standard errors. Train "
        "longer, check that the model can express a line in t and x, or fit an nn.Linear."
    )


def cannot_follow(evidence: FitEvidence) -> str | None:
    if (misfit := evidence.solver.selector.stopping.start_misfit) < MAX_MISFIT:
        return None
    return (
        "The model cannot follow the sparse IV regression that it started from: its changes "
        f"with t miss by a mean square of {misfit:.0%} of the residual's. It may be too smooth for "
        "a step or a sharp curve. Use TabularMLP, or a larger model."
    )


def rounding_error(evidence: Evidence) -> str | None:
    """Return a warning that names the column to blame."""
    exact, own, units = evidence.moment, evidence.own_precision, evidence.design.units
    if not exact.traits.precise:
        return None
    rows = evidence.rows.some(2048)
    names = evidence.names.get("t", []) + evidence.names.get("x", [])
    moved = flat(exact.calling(own).predict(rows)) - flat(exact.predict(rows))
    size = (exact.evaluate(rows) * exact.scale).square().mean().sqrt() + 1e-4 * units.y_scale.mean()
    if (error := moved.square().mean().sqrt()) <= TOLERANCE * size:
        return None
    blocks = {"t": rows.t, "x": rows.x, "y": rows.y}
    columns = {role: as_columns(v) for role, v in blocks.items() if v is not None}
    labels = [f"{role}[{index}]" for role, v in columns.items() for index in range(v.shape[1])]
    labels[: len(names)] = map(repr, names)
    values = torch.cat(list(columns.values()), 1)
    offsets = (values.mean(0).abs() / values.std(0)).nan_to_num(0, 0)
    worst = [
        labels[i] for i in offsets.argsort(descending=True)[:3] if offsets[i] >= offsets.max() / 4
    ]
    return (
        f"The model's {own.dtype} weights cannot hold the estimate: rounding moves its predictions "
        f"by {float(error):.2g}, because {' and '.join(worst)} lies far from zero. "
        "The summary uses the exact weights. To predict, centre it or use model.double()."
    )
