"""What a delivered curve rests on, in words."""

from functools import partial

from smm_lightning.preparation.fit_data import FitData
from smm_lightning.training.schedule import LEAST_SCORED
from smm_lightning.training.score import HeldOutRows

# A fit is called poor if the instruments explain this share of ψ², and beyond chance.
POOR_SHARE = 0.15

VERDICTS = {
    "unused": "not used; the curve rests on the moment restriction alone",
    "accepted": "used; held-out rows do not reject it, but it remains an assumption",
    "corrected": "used; held-out rows show a small breach, corrected where the instruments see it",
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


def uses_control_function(verdict: str) -> bool:
    """Whether the curve depends on the control function."""
    return verdict not in ("unused", "rejected")


def doubt_about(verdict: str) -> str | None:
    """Return a warning if the curve leans on a control function that it should not."""
    if verdict not in ("untested", "unreplaced"):
        return None
    return (
        f"The curve leans on the control function, an assumption that can be far off. It was "
        f"{VERDICTS[verdict]}. Train longer, or pass control_variate=False."
    )


def poor_fit(scored: HeldOutRows, data: FitData) -> str | None:
    """Return a warning if a kernel on the instruments predicts much of the residual."""
    moment = scored.moment.planned(law=None)
    if not moment.settings.estimator.instrumented:
        return None
    rows = HeldOutRows(
        moment, scored.batch.some(LEAST_SCORED), partial(data.scoring_basis, moment), data.ranks
    )
    fit = rows.residuals()
    share = rows.violation(fit) / max(rows.mean_square(fit.psi), 1e-300)
    if share <= max(POOR_SHARE, 50 / len(rows.batch)):
        return None
    return (
        f"The fit is poor: the instruments still predict {min(share, 1):.0%} of the squared "
        "residual. Train longer or use a larger model. If t, x or y is far from unit scale, "
        "standardise it or use StandardizedMLP."
    )
