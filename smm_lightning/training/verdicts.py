"""What a delivered curve rests on, in words."""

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
