"""The course of a network's fit: the control function, its test, and which weights to keep.

| phase | loss | a candidate is kept if |
|---|---|---|
| control | least squares on y − g(v) | it lowers that loss on held-out rows |
| test | the moments, with a fading share α of that loss | it lowers that loss, or rejects it |
| blend | the same, after a small breach was found | it meets the moments about as well as any |
| moments | the moments alone, from the first weights | likewise |

Time is counted in ticks, each 100 steps of the game or one round of L-BFGS.
"""

import math
from typing import Any, NamedTuple

import torch

from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.training.comparison import View, Viewer
from smm_lightning.training.control_function import ControlFunction

PATIENCE = 5.0
# A score counts as progress if it falls by this multiple of var ψ / n.
PROGRESS = 2.0
ANCHOR_HALF_LIFE = 0.5
# On large data, g is fitted on this many rows for each tick so far.
ROWS_PER_TICK = 2**14
# Under a Trainer's limit, the control phase leaves time for the rest.
CONTROL_SHARE, MIN_CONTROL = 0.4, 3.0
# The z-score that shows a breach, and the share of var ψ by which a large one moves the curve.
BREACH, LARGE = 3.0, 0.2
# The pooled score is taken once and is conservative, so it needs less.
POOLED_BREACH = 2.3
# A fresh start replaces the rejected fit unless it is worse by this many standard errors.
FRESH_TOLERANCE = 2.5


class Findings(NamedTuple):
    """A candidate against the champion, and against the best control-function fit."""

    change: float
    error: float
    noise: float
    breach: float = 0.0
    distance: float = 0.0


class Course:
    """Decides, at each review, what becomes of a candidate and of the fit."""

    def __init__(self, moment: ModelMoment, data: FitData, tick: float, tolerance: float) -> None:
        self.plan, self.extra, self.tick = moment.plan, data.extra, tick
        self.budget, self.tolerance = data.budget / tick, tolerance
        rows, basis = (data.validation or data.train).rows, data.scoring_basis(moment)[0]
        self.viewer = Viewer(moment, rows, basis, training=data.validation is None)
        self.function = ControlFunction(moment, data) if self.plan.controlled else None
        self.phase = "control" if self.function else "moments"
        # The steps at which the phase began, the score last fell, and g was last fitted.
        self.since = self.progress_at = self.fitted_at = 0
        self.value, self.mark = 0.0, math.inf
        self.champion: View | None = None
        self.reference: View | None = None
        # Whether the kept weights lean on the control function, and the pooled z-score against it.
        self.leans, self.pooled = bool(self.function), 0.0
        if self.function:
            self.function.refit(0)

    def anchor(self, step: int) -> float:
        """Return α. A remnant that shrinks with the data holds what z cannot see."""
        if self.phase in ("control", "moments"):
            return float(self.phase == "control")
        return max(
            0.5 ** (1 + (step - self.since) / self.tick / ANCHOR_HALF_LIFE), self.plan.rows**-0.5
        )

    def examine(self) -> tuple[View, Findings]:
        """Compare the weights now in the model with the champion. Nothing is changed."""
        viewer = self.viewer
        view = View(psi := viewer.residual(), psi) if self.phase == "control" else viewer.view()
        view = view._replace(extra=self.extra.score()) if self.extra else view
        old, psi = self.champion or view, view.psi
        if self.function and self.phase in ("control", "test"):
            control = self.function(viewer.rows.given)
            figures = viewer.mean(psi + old.psi - 2 * control, psi - old.psi)
        else:
            figures = viewer.mean(psi + old.psi, view.projection - old.projection)
        found = [
            figures[0] + view.extra - old.extra,
            figures[1],
            viewer.weight.square() @ psi.square().sum(1),
        ]
        if reference := self.reference:
            moved, error = viewer.mean(reference.psi, reference.projection - view.projection)
            gap = reference.psi - view.psi
            found += [moved / error, viewer.mean(gap, gap)[0] / viewer.mean(view.psi, view.psi)[0]]
        return view, Findings(*torch.stack(found).tolist())

    def _breached(self, found: Findings) -> bool:
        return found.breach > BREACH or (self.pooled > POOLED_BREACH and found.breach > 0)

    def begin_test(self, pooled: float) -> None:
        """Take the weights now in the model as the control function's fit."""
        self.champion = self.reference = self.examine()[0]
        self.pooled = pooled

    def _wins(self, found: Findings) -> bool:
        fresh = self.phase == "moments" and self.leans
        if self.phase == "test" and self._breached(found):
            return True
        return self.champion is None or found.change < FRESH_TOLERANCE * found.error * fresh

    def keeps(self, found: Findings) -> bool:
        """Whether a candidate replaces the weights that were kept so far."""
        near = self.phase in ("blend", "moments") and found.change < self.tolerance * found.error
        return math.isfinite(found.change) and (near or self._wins(found))

    def _enter(self, phase: str, step: int) -> None:
        self.phase, self.progress_at, self.mark = phase, step, math.inf
        self.since = self.since if phase == "blend" else step

    def forget(self, step: int) -> None:
        """Let the next candidate win, as the earlier ones are of another problem."""
        self.champion, self.mark, self.progress_at = None, math.inf, step

    def observe(self, step: int, view: View, found: Findings) -> None:
        """Take note of a candidate, and move on to the next phase if it is time."""
        if not math.isfinite(found.change):
            return
        value = self.value + found.change
        if value < self.mark - PROGRESS * found.noise:
            self.mark, self.progress_at = value, step
        if self._wins(found):
            self.champion, self.value = view, value
            self.leans = self.phase != "moments"
        if self.phase == "control":
            limit = max(MIN_CONTROL, CONTROL_SHARE * self.budget) * self.tick
            if self.is_quiet(step, PATIENCE, 1 / 3) or step - self.since >= limit:
                self._enter("test", step)
        elif self.phase == "test" and found.change < 0:
            # The control function's own loss fell, so its fit was unfinished and not wrong.
            self.reference = view
        elif self.reference:
            if self._breached(found) and found.distance > LARGE:
                self.reference = None
                self._enter("moments", step)
            elif self._breached(found) and self.phase == "test":
                self._enter("blend", step)

    def refit_if_due(self, step: int) -> None:
        """Fit g again, at ever longer intervals."""
        if self.function and self.phase == "control" and step >= 1.5 * self.fitted_at:
            self.fitted_at = step
            self.function.refit(int(ROWS_PER_TICK * step / self.tick))

    def is_quiet(self, step: int, ticks: float, share: float) -> bool:
        """Whether the score has not fallen for some ticks, and for a share of the fit so far."""
        begun = self.since if self.phase == "moments" else 0
        return step - self.progress_at >= max(ticks * self.tick, share * (step - begun))

    def has_settled(self, step: int) -> bool:
        return self.phase != "control" and self.is_quiet(step, 2, 1 / 5)

    def is_over(self, step: int) -> bool:
        """Whether more training is pointless."""
        return self.phase != "control" and self.is_quiet(step, PATIENCE, 1 / 3)

    def verdict(self) -> str:
        """Return what the kept weights rest on, as a key of `VERDICTS`."""
        if self.phase == "moments" and self.function:
            return "unreplaced" if self.leans else "rejected"
        return {"control": "untested", "test": "accepted", "blend": "corrected"}.get(
            self.phase, "unused"
        )

    _PLAIN = ("phase", "since", "progress_at", "fitted_at", "value", "mark", "leans", "pooled")

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self._PLAIN},
            "views": [view and list(view) for view in (self.champion, self.reference)],
            "coefficients": self.function and self.function.coefficients,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._PLAIN:
            setattr(self, name, state[name])
        self.champion, self.reference = (view and View(*view) for view in state["views"])
        if self.champion and len(self.champion.psi) != len(self.viewer.weight):
            # The validation rows have changed, so the comparison starts over.
            self.champion, self.mark = None, math.inf
            self.reference = self.reference and self.viewer.view()
        if self.function:
            self.function.load(state["coefficients"])
