"""Where a fit stands. It goes through some of these phases, in this order.

| phase | the model's loss | candidates are compared by |
|---|---|---|
| control | least squares on y − g(v) | that loss on held-out rows |
| test | the moments, with a small share of that loss | the same, unless they reject g |
| blend | the same, if g is slightly misspecified | their violation of the moments |
| moments | the moments alone, from the first weights | the same |
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.objectives.moment import ModelTraits


@dataclass
class StoppingState:
    """The state of early stopping. Times are the solver's steps.

    Attributes:
        phase: A row of the table above.
        test_result: What the best weights rest on, as a key of `TEST_RESULTS`.
        score: The best weights' score, or None before the first check.
        mark: The score at the latest progress.
        progress_at: When that was.
        started_at: When the weights were last at their start.
        checked_at: When the latest check was.
        next_check: When the next one is due.
        refitted_at: When g was last fitted.
        control_loss: mean (ψ − g)² at the end of the control phase.
        pooled_z_score: The pooled z-score against g at that time.
        drift: How many standard errors θ moved within the patience, if it is not scored.
        recent_drift: The same within half of it.
        highest_rate: The highest learning rate that a scheduler had set at a check.
        start: What the fit started from, as a key of `STARTS`.
        start_is_best: Whether no trained weights have yet beaten that start.
        start_misfit: That of `Start`.
        solved: Whether the best weights solve the estimator's equations, and so are final.
        has_moved: False until a check has seen that the optimizer moves the weights.
    """

    phase: str = "moments"
    test_result: str = "unused"
    score: float | None = None
    mark: float = math.inf
    progress_at: int = 0
    started_at: int = 0
    checked_at: int = 0
    next_check: int = 0
    refitted_at: int = 0
    control_loss: float | None = None
    pooled_z_score: float = 0.0
    drift: float = math.inf
    recent_drift: float = math.inf
    highest_rate: float = 0.0
    start: str = "none"
    start_is_best: bool = False
    start_misfit: float = 0.0
    solved: bool = False
    has_moved: bool = True

    def enter(self, phase: str, step: int) -> None:
        """Begin a phase, in which progress is counted anew."""
        self.phase, self.mark, self.progress_at = phase, math.inf, step

    def follow_rate(self, rate: float, step: int) -> None:
        """Count a warm-up as progress, so that no fit ends in one."""
        if rate > self.highest_rate:
            self.highest_rate, self.progress_at = rate, step

    def successor(self) -> str:
        """Return the test result on weights that replace a rejected control function's."""
        return "corrected" if self.phase == "blend" else "rejected"


TEST_RESULTS = {
    "unused": "not used; the curve rests on the moment restriction alone",
    "accepted": "used; its test does not reject it, but it remains an assumption",
    "corrected": "used; slightly misspecified, and corrected where the instruments see that",
    "rejected": "rejected by its test; the curve rests on the moment restriction alone",
    "untested": "used, but the fit ended before it was tested",
    "unreplaced": "rejected by held-out rows, but no fit without it has done as well",
}


STARTS = {
    "none": "",
    "controlled": "a sparse IV regression with a control function",
    "moments": "a sparse IV regression",
    "given": "its own weights, which beat a sparse IV regression on held-out rows",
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


def drift(path: list[tuple[int, Tensor]], since: float, traits: ModelTraits) -> float:
    """Return the most standard errors by which θ has moved since a step, given (step, θ) pairs."""
    earlier = [index for index, (step, _) in enumerate(path) if step <= since]
    if not earlier:
        return math.inf
    thetas = torch.stack([theta for _, theta in path[earlier[-1] :]])
    moves = thetas - thetas[-1]
    if traits.axes is not None:
        moves = torch.linalg.solve(traits.axes, moves.T).T
    assert traits.precision is not None
    return float(((moves @ traits.precision) * moves).sum(1).max().clamp_min(0).sqrt())
