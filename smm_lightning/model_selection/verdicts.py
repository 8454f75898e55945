"""What a delivered curve rests on, in words."""

from dataclasses import replace

import torch

from smm_lightning.data.batch import Batch
from smm_lightning.data.clusters import cluster_labels
from smm_lightning.data.units import Units
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.variance import pair_sum
from smm_lightning.model_selection.schedule import LEAST_SCORED
from smm_lightning.model_selection.score import HeldOutRows
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem

# A fit is called poor if the instruments explain this share of ψ², by this many standard errors.
POOR_SHARE, POOR_ERRORS = 0.15, 4.0
# It is called worse than a line from this z-score on.
BEHIND = 2.5
# With R² the share of t that z explains, n·R² is the first-stage F and n·R⁴ the evidence on a
# curve.
MIN_BEND_EVIDENCE = 50.0
# A curve counts as straight if its mean squared second difference is under this share of var y.
STRAIGHT = 0.01

TEST_RESULTS = {
    "unused": "not used; the curve rests on the moment restriction alone",
    "accepted": "used; held-out rows do not reject it, but it remains an assumption",
    "corrected": "used; slightly misspecified, and corrected where the instruments see that",
    "rejected": "rejected by held-out rows; the curve rests on the moment restriction alone",
    "untested": "used, but the fit ended before it was tested",
    "unreplaced": "rejected by held-out rows, but no fit without it has done as well",
}
PHASES = {
    "control": "with the control function",
    "test": "testing the control function",
    "blend": "correcting the control function",
    "moments": "on the moments alone",
}


def uses_control_function(test_result: str) -> bool:
    """Whether the curve depends on the control function."""
    return test_result not in ("unused", "rejected")


def untested_control_function(test_result: str) -> str | None:
    """Return a warning if the curve rests on a control function that it should not."""
    if test_result not in ("untested", "unreplaced"):
        return None
    return (
        f"The curve rests on the control function, an assumption that can be far off. It was "
        f"{TEST_RESULTS[test_result]}. Train longer, or pass control_function=False."
    )


def shrinkage_note(share: float) -> str:
    return f"The model was shrunk {share:.0%} of the way toward a sparse IV regression."


def _curvature(moment: Moment, units: Units, rows: Batch) -> bool:
    """Whether the fit is curved in t, between the treatments of random pairs of rows."""
    rows = rows.some(512)
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    other = rows.t[order.to(rows.t.device)]
    places = rows.t, (rows.t + other) / 2, other
    first, middle, last = (flat(moment.predict(replace(rows, t=t))) for t in places)
    second = first - 2 * middle + last
    return bool(second.square().mean() > STRAIGHT * units.y_scale.square().mean())


def unidentified_shape(moment: Moment, design: Design, rows: Batch, test_result: str) -> str | None:
    """Return a warning if the fit is curved in t, and the instruments pin little but its slope."""
    treatment_model = design.treatment_model
    if (
        treatment_model is None
        or treatment_model.explained**2 * design.effective_rows >= MIN_BEND_EVIDENCE
    ):
        return None
    if (treatment_model.support.diff() != 0).sum(1).max() < 2 or not _curvature(
        moment, design.units, rows
    ):
        return None
    where = " in its weakest direction" * (len(treatment_model.support) > 1)
    source = "the model's own inductive bias"
    if uses_control_function(test_result):
        source = "the control function, which is an assumption"
    return (
        f"The instruments explain {treatment_model.explained:.1%} of the treatment{where}, which "
        f"on these rows pins little more than a slope. The rest of the shape comes from {source}."
    )


def poor_fit(scored: HeldOutRows, problem: Problem, attacked: bool) -> str | None:
    """Return a warning if the instruments predict much of the residual, across clusters."""
    moment, design = problem.moment, replace(problem.design, treatment_model=None)
    if not moment.estimator.instrumented:
        return None
    batch = scored.batch.some(LEAST_SCORED)
    rows = HeldOutRows(moment, design, batch, problem.scoring_basis, problem.data.ranks)
    psi = rows.residuals(projected=False).psi
    scores = (rows.weight[:, None] * rows.phi)[:, :, None] * psi[:, None]
    violation, error = pair_sum(scores.flatten(1), cluster_labels(batch, design.cluster or 0))
    share = violation / max(rows.mean_square(psi), 1e-300)
    if share <= POOR_SHARE or violation <= POOR_ERRORS * error:
        return None
    return (
        f"The fit is poor: the instruments still predict {min(share, 1):.0%} of the squared "
        "residual. Train longer or use a larger model. If t, x or y is far from unit scale, "
        "standardise it or use StandardizedMLP." + " attack_strength flattens a fit too." * attacked
    )


def behind_line(z_score: float) -> str | None:
    """Return a warning if held-out rows clearly prefer linear two-stage least squares."""
    if z_score < BEHIND:
        return None
    return (
        "The fit is worse than a straight line: on held-out rows it violates the moments "
        f"more than linear two-stage least squares does, by {z_score:.1f} standard errors. Train "
        "longer, check that the model can express a line in t and x, or fit an nn.Linear."
    )
