"""Where a fit stands. It goes through some of these phases, in this order.

| phase | the model's loss | candidates are compared by |
|---|---|---|
| control | least squares on y − g(v) | that loss on held-out rows |
| test | the moments, with a small share of that loss | the same, unless they reject g |
| blend | the same, after a small breach was found | their violation of the moments |
| moments | the moments alone, from the first weights | the same |
"""

import math
from dataclasses import dataclass


@dataclass
class Standing:
    """All that a review remembers. Times are the loop's steps.

    Attributes:
        phase: A row of the table above.
        verdict: What the best weights rest on, as a key of `VERDICTS`.
        score: The best weights' score, or None before the first review.
        mark: The score at the latest progress.
        progress_at: When that was.
        started_at: When the weights were last at their start.
        reviewed_at: When the latest review was.
        next_review: When the next one is due.
        refitted_at: When g was last fitted.
        control_loss: mean (ψ − g)² at the end of the control phase.
        pooled_breach: The pooled z-score against g at that time.
        drift: How many standard errors θ moved within the patience, if it is not scored.
        recent_drift: The same within half of it.
    """

    phase: str = "moments"
    verdict: str = "unused"
    score: float | None = None
    mark: float = math.inf
    progress_at: int = 0
    started_at: int = 0
    reviewed_at: int = 0
    next_review: int = 0
    refitted_at: int = 0
    control_loss: float | None = None
    pooled_breach: float = 0.0
    drift: float = math.inf
    recent_drift: float = math.inf

    def enter(self, phase: str, step: int) -> None:
        """Begin a phase, in which progress is counted anew."""
        self.phase, self.mark, self.progress_at = phase, math.inf, step

    def successor(self) -> str:
        """Return the verdict on weights that replace a rejected control function's."""
        return "corrected" if self.phase == "blend" else "rejected"
