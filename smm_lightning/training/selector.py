"""Model selection and early stopping, by a check after each round of training."""

import math
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.ranks import moved
from smm_lightning.maths.vectors import as_vector
from smm_lightning.objectives.control_function import ControlFunction
from smm_lightning.objectives.design import Rows
from smm_lightning.objectives.loss_term import LossTerms
from smm_lightning.objectives.problem import Problem
from smm_lightning.training.schedule import Schedule
from smm_lightning.training.score import DRAWS, LEVEL_LOSS, HeldOutRows, Residuals
from smm_lightning.training.state import StoppingState, drift
from smm_lightning.training.weights import Weights

# The z-score that decides a test, and the share of mean ψ² by which a large misspecification moves
# a curve.
SIGNIFICANT, LARGE_MISSPECIFICATION = 3.0, 0.2
# The pooled z-score is taken once and is conservative, so it needs less.
POOLED_SIGNIFICANT = 2.3
# The moments cannot resolve a violation of less than this share of mean ψ², however many the rows.
LEAST_MISSPECIFICATION = 1e-3
# A gain is progress if it exceeds this times mean ψ² / ∛n, as the error that remains falls so.
PROGRESS = 0.035
# The moments alone take this many times longer than least squares to show what many rows reveal.
MOMENT_SLOWNESS = 10
# Under a Trainer's limit, the control phase takes at most this share of the fit.
CONTROL_SHARE = 0.4
# What training adds to a start comes early, so it gets this share of the patience.
START_PATIENCE = 0.3
# The standard errors by which trained weights must gain on the start, and later on each other: in
# the phase's loss and in the moments, where a negative margin is a veto.
FIRST_MARGINS, LATER_MARGINS = (2.0, 1.0), (0.5, -0.5)
# What a gain in the level counts, once the start has been beaten.
LEVEL_GAIN = 0.05
# A gain counts even if all of it is in the level, if it is this many times the least progress and
# this many standard errors. A start that has been beaten lacks something, and then less will do.
LARGE_FIRST_GAINS = [(50, SIGNIFICANT), (2, 8.0)]
LARGE_LATER_GAINS = [(2, SIGNIFICANT)]
# The moments veto such a gain if they worsen by this many standard errors.
VETO = 1.0


class Preview(NamedTuple):
    """Whether the fit would deliver the candidate or the best weights at a step, and its score."""

    step: int
    takes_candidate: bool
    score: float


class ModelSelector:
    """Scores candidates, tests the control function and ends the fit, for both solvers.

    A score is the first candidate's loss, plus each later one's paired difference from the best.
    """

    def __init__(
        self,
        problem: Problem,
        weights: Weights,
        schedule: Schedule,
        control_function: ControlFunction | None,
        terms: LossTerms,
    ) -> None:
        self.problem, self.moment, self.data = problem, problem.moment, problem.data
        self.design, self.traits = problem.design, problem.moment.traits
        self.weights, self.schedule = weights, schedule
        self.control_function, self.terms = control_function, terms
        self.stopping = (
            StoppingState("control", "untested") if control_function else StoppingState()
        )
        self.stopping.next_check = self._interval(schedule.limit)
        # (step, θ) of recent checks, if candidates are not compared.
        self.path: list[tuple[int, Tensor]] = []
        self._best: Residuals | None = None
        self._preview: Preview | None = None

    @property
    def phase(self) -> str:
        return self.stopping.phase

    @cached_property
    def held_out(self) -> HeldOutRows:
        """A parametric model is judged on its training rows, each left out of its own fit."""
        data, sample = self.data, self.data.train
        if self.traits.parametric and self.schedule.selects:
            batch = sample.rows
        else:
            sample = data.validation or sample
            batch = sample.rows.subpanel(self.schedule.scored_rows)
        basis, training = self.problem.scoring_basis, sample is data.train
        return HeldOutRows(self.moment, self.design, batch, basis, data.ranks, training=training)

    def control(self, rows: Rows) -> Tensor:
        """Return g(v)."""
        assert self.control_function is not None
        return self.control_function(rows)

    def choose_start(self, given: list[Tensor], kind: str, misfit: float, step: int) -> None:
        """Begin anew from the model's distilled weights, or from the `given` ones if those win."""
        stopping = self.stopping
        stopping.enter("moments" if self.phase == "moments" else "control", step)
        if self.phase == "control":
            stopping.test_result = "untested"
        elif self.control_function:
            stopping.test_result = "rejected"
        stopping.start, stopping.start_misfit, stopping.start_is_best = kind, misfit, True
        stopping.score = stopping.control_loss = self._preview = None
        stopping.started_at = stopping.refitted_at = step
        self.weights.rewind(self.weights.parameters)
        if self.control_function:
            self.control_function.refit(self.schedule.affordable_rows(step))
        self.weights.keep_candidate()
        self._best = None
        stopping.score, _ = self._compare(self._best_residuals())
        if given:
            rival = self._evaluate(given)
            if self._compare(rival)[1] or not math.isfinite(stopping.score):
                self.weights.rewind(given)
                self.weights.keep_candidate()
                self._best, stopping.score = rival, None
                stopping.score, _ = self._compare(rival)
                stopping.start, stopping.start_misfit = "given", 0.0
        stopping.mark = stopping.score
        stopping.next_check = step + self._interval(self.schedule.limit)

    def keep_solution(self, step: int) -> None:
        """Deliver the model's present weights, whatever further steps do to them."""
        self.weights.rewind(self.weights.parameters)
        self.weights.keep_candidate()
        self._best = self._preview = self.stopping.score = None
        self.stopping.score, _ = self._compare(self._best_residuals())
        self.stopping.solved = True
        self.stopping.next_check = step + 1

    @property
    def has_start(self) -> bool:
        return self.stopping.start != "none"

    def is_due(self, step: int) -> bool:
        return step >= self.stopping.next_check

    def check(self, step: int) -> float | None:
        """Judge the candidate, move on to the next phase if it is time, and return its score."""
        if self.stopping.solved:
            self.stopping.checked_at = step
            self.stopping.next_check = step + self.schedule.round
            return self.stopping.score
        self._refit(step)
        score = None
        if self.schedule.selects:
            score = self._select(step)
        else:
            self._track(step)
        left = self._steps_left(step)
        if self.phase == "control" and self._control_is_over(step, left):
            self._begin_test(step)
        self.stopping.checked_at = step
        self._preview = (
            Preview(step, False, self.stopping.score or 0.0) if self._keeps_best() else None
        )
        self.stopping.next_check = step + self._interval(step + left)
        return score

    def _select(self, step: int) -> float | None:
        stopping, candidate = self.stopping, self._evaluate(self.weights.candidate())
        if not math.isfinite(self.held_out.mean_square(candidate.psi)):
            return None
        if self.phase in ("test", "blend") and stopping.control_loss is None:
            stopping.control_loss = self._control_loss(self._best_residuals())
        if self.phase == "test":
            self._test(step, candidate)
        score, wins = self._compare(candidate)
        if score < stopping.mark - self._least_gain(candidate):
            stopping.mark, stopping.progress_at = score, step
        if wins:
            self.weights.keep_candidate()
            self._best, stopping.score = candidate, score
            stopping.start_is_best = False
            if stopping.test_result == "unreplaced":
                stopping.test_result = self.stopping.successor()
            if self.phase == "blend" and self._is_far_from_control(candidate):
                self._restart(step)
        return score

    def _compare(self, candidate: Residuals) -> tuple[float, bool]:
        """Return a candidate's score, and whether it replaces the best weights."""
        stopping = self.stopping
        rows = self.held_out
        by_squares = self.phase in ("control", "test")
        if stopping.score is None:
            first = self._control_loss(candidate) if by_squares else rows.violation(candidate)
            return first + candidate.extra, True
        best = self._best_residuals()
        control = self.control(rows.rows) if by_squares else None
        if self.has_start:
            gain, wins = self._gain_in_effect(candidate, best, control)
            # Weights that lose must not look better than the best to a ModelCheckpoint.
            return stopping.score + (-abs(gain) if wins else abs(gain)), wins
        change = rows.change(candidate, best, control)
        score = stopping.score + change.value + candidate.extra - best.extra
        threshold = stopping.score
        if stopping.test_result == "unreplaced":
            # A rejected fit gives way to any that is not clearly worse.
            threshold += SIGNIFICANT * change.error
        elif self.schedule.prefers_later and not by_squares:
            threshold = max(threshold, stopping.mark + self._least_gain(candidate))
        return score, score < threshold

    def _gain_in_effect(
        self, candidate: Residuals, best: Residuals, control: Tensor | None
    ) -> tuple[float, bool]:
        """Return how much a candidate gains in a fit with a start, and whether that is enough.

        The control function's loss is precise, but also falls if a model follows confounding that
        g has missed. So the moments must agree.
        """
        stopping = self.stopping
        rows = self.held_out
        level_gain = 0.0 if stopping.start_is_best else LEVEL_GAIN
        # g was fitted beside other curves in t than the start's, and would favour those.
        absorbed = None
        if self.control_function and control is not None:
            absorbed = self.control_function.columns(rows.rows)
        change = rows.change(candidate, best, control, absorbed=absorbed, level_gain=level_gain)
        by_moments = rows.change(candidate, best, level_gain=level_gain)
        margin, moment_margin = FIRST_MARGINS if stopping.start_is_best else LATER_MARGINS
        if -change.z_score > margin and -by_moments.z_score > moment_margin:
            return -change.value, True
        overall = rows.change(candidate, best, control, absorbed=absorbed)
        large = LARGE_FIRST_GAINS if stopping.start_is_best else LARGE_LATER_GAINS
        least = self._least_gain(candidate)
        if any(-overall.value > size * least and -overall.z_score > z for size, z in large):
            # A slight loss in the effect must not forfeit a level that the start has missed.
            with_level = rows.change(candidate, best, level_gain=LEVEL_LOSS)
            if with_level.z_score < VETO:
                return -overall.value, True
        return -change.value, False

    def _test(self, step: int, candidate: Residuals) -> None:
        """Reject g if held-out rows confirm the way in which the moments have moved its fit."""
        stopping = self.stopping
        misspecification = self.held_out.misfit_toward(candidate, self._best_residuals())
        # A z-score of s on m rows stands for a violation of s²/m.
        needed = max(SIGNIFICANT, (LEAST_MISSPECIFICATION * len(self.held_out.batch)) ** 0.5)
        if misspecification > needed or (
            misspecification > 0 and stopping.pooled_z_score > POOLED_SIGNIFICANT
        ):
            self.stopping.enter("blend", step)
            stopping.test_result = "unreplaced"
        else:
            stopping.test_result = "accepted"

    def _track(self, step: int) -> None:
        self.weights.keep_candidate()
        theta = as_vector(
            self.weights.candidate()[: len(self.weights.parameters)], self.data.ranks.device
        )
        since = step - self._patience(step)
        needed = max((earlier for earlier, _ in self.path if earlier <= since), default=0)
        self.path = [*(entry for entry in self.path if entry[0] >= needed), (step, theta)]
        starts = (step - self._patience(step) / 2, since)
        moves = [drift(self.path, start, self.traits) for start in starts]
        self.stopping.recent_drift, self.stopping.drift = self.data.ranks.first_object(moves)

    def _refit(self, step: int) -> None:
        """Let a moment's scale and g follow the candidate; g at ever longer intervals."""
        due = self.phase == "control" and step >= 1.5 * self.stopping.refitted_at
        if not (due or self.moment.rescales):
            return
        with self.weights.holding(self.weights.candidate()):
            if self.moment.rescales:
                self.moment.rescale_moment(self.data.train.rows.some(self.schedule.scored_rows))
                self._best = None
            if self.control_function and due:
                self.control_function.refit(self.schedule.affordable_rows(step))
                self.stopping.refitted_at = step

    def _evaluate(self, version: list[Tensor], *, tests: bool = True) -> Residuals:
        """Return a version's residuals. In the test phase, only the test needs their projection."""
        by_moments = self.phase != "control" and (tests or self.phase != "test")
        with self.weights.holding(version):
            residuals = self.held_out.residuals(projected=by_moments or self.has_start)
            if self.has_start and self.held_out.batch.x is not None:
                residuals = residuals._replace(level=self.held_out.level())
            found = [term.score(self.held_out.batch) for term in self.terms]
        # A score is twice a loss.
        extra = sum(2 * float(self.data.ranks.first(mean)) for mean in found if mean is not None)
        return residuals._replace(extra=extra)

    def _best_residuals(self) -> Residuals:
        if self._best is None:
            self._best = self._evaluate(self.weights.best)
        return self._best

    def _control_loss(self, fit: Residuals) -> float:
        return self.held_out.mean_square(fit.psi - self.control(self.held_out.rows))

    def _is_far_from_control(self, fit: Residuals) -> bool:
        """The control function's loss rises with the squared distance from its own fit."""
        distance = self._control_loss(fit) - (self.stopping.control_loss or 0.0)
        return distance > LARGE_MISSPECIFICATION * self.held_out.mean_square(fit.psi)

    def _least_gain(self, fit: Residuals) -> float:
        noise = max(self.held_out.mean_square(fit.psi), self.schedule.least_noise)
        return PROGRESS * noise / self.design.effective_rows ** (1 / 3)

    def _begin_test(self, step: int) -> None:
        assert self.control_function is not None
        stopping = self.stopping
        self.weights.rewind(self.weights.best)
        self._best = None
        rows = self.schedule.affordable_rows(step)
        stopping.pooled_z_score = self.control_function.pooled_z_score(rows)
        passes = stopping.start == "controlled" and stopping.pooled_z_score <= POOLED_SIGNIFICANT
        if stopping.start_is_best and (passes or stopping.start == "moments"):
            # The regression has had a test of its own, and nothing is left to wait for.
            stopping.phase, stopping.test_result = "test", "accepted"
            stopping.progress_at = step - math.ceil(self._patience(step))
        else:
            stopping.enter("test", step)
        stopping.mark = stopping.score or 0.0

    def _restart(self, step: int) -> None:
        """Go back to the first weights: a rejected fit's bias would stay where z cannot see it."""
        self.stopping.enter("moments", step)
        self.stopping.test_result, self.stopping.started_at = "unreplaced", step
        self.weights.go_back()

    def forget(self, step: int) -> None:
        """Let the next candidate win, as the earlier ones are of another problem."""
        self.stopping.enter(self.phase, step)
        self.stopping.score = self._best = self._preview = None
        self.stopping.start_is_best = False

    def _interval(self, length: float) -> int:
        """Return the steps until the next check, in a fit of about this length."""
        if not self.schedule.selects:
            return self.schedule.round
        passes = 2 + (DRAWS if self.design.treatment_model and self.phase != "control" else 0)
        refitted = self.data.train.total if self.design.levels_of_y else 0
        steps = self.schedule.interval(passes * len(self.held_out.batch) + refitted, length)
        return min(steps, int(self.schedule.patience)) if self.traits.parametric else steps

    def _steps_left(self, step: int) -> float:
        spent = torch.tensor(self.data.limit.time_spent(), device=self.data.ranks.device)
        share = float(self.data.ranks.first(spent))
        return min(self.schedule.limit - step, step * (1 - share) / share if share else math.inf)

    def _control_is_over(self, step: int, left: float) -> bool:
        last_chance = left <= 2 * self._interval(step + left)
        had_its_share = step >= max(self._patience(step), CONTROL_SHARE * (step + left))
        return last_chance or had_its_share or self._is_quiet(step, 1.0)

    def _patience(self, step: int) -> float:
        least = self.schedule.patience * (START_PATIENCE if self.has_start else 1)
        if self.phase == "test":
            return least
        if self.phase in ("blend", "moments") and not self.traits.parametric:
            # On the moments, a network improves by fits and starts.
            least *= 2
        for_rows = self.schedule.long_patience * (MOMENT_SLOWNESS if self.phase == "moments" else 1)
        return max(least, for_rows, (step - self.stopping.started_at) / 3)

    def _is_quiet(self, step: int, share: float) -> bool:
        """Whether this share of the patience has passed without progress."""
        return self.stopping.progress_at <= step - share * self._patience(step)

    def _is_ripe(self, step: int) -> bool:
        return self.schedule.is_warm(step) and self.stopping.test_result != "untested"

    def has_converged(self, step: int) -> bool:
        """Whether the estimate has stopped moving."""
        if self.stopping.solved:
            return True
        if not self.schedule.selects:
            return self.stopping.recent_drift < 0.5
        return self._is_ripe(step) and self._is_quiet(step, 0.5)

    def is_done(self, step: int) -> bool:
        """Whether more training is pointless."""
        if self.stopping.solved:
            return True
        if not self.schedule.selects:
            return self.stopping.drift < self.schedule.tolerance
        return self._is_ripe(step) and self._is_quiet(step, 1.0)

    def is_provisional(self, step: int) -> bool:
        """Whether the control function's test, or the fit that it called for, is unfinished."""
        has_time = self.schedule.limit >= 2 * self.schedule.round
        return self.design.controlled and has_time and not self.has_converged(step)

    def preview(self, step: int) -> Preview:
        """Judge the candidate between checks. All ranks call this, and the fit is not changed."""
        if self.stopping.solved:
            return Preview(step, False, self.stopping.score or 0.0)
        if self._preview is None or self._preview.step != step:
            stopping = self.stopping
            score, wins = self._compare(self._evaluate(self.weights.candidate(), tests=False))
            # A change of test result waits for a check.
            takes = not self._keeps_best() or (wins and stopping.test_result != "unreplaced")
            self._preview = Preview(step, takes, score if takes else stopping.score or 0.0)
        return self._preview

    def score_of(self, version: list[Tensor]) -> float:
        """Return any weights' score. All ranks call this."""
        return self._compare(self._evaluate(version, tests=False))[0]

    def _keeps_best(self) -> bool:
        return self.schedule.keeps_best and self.stopping.score is not None

    def estimate(self, step: int) -> list[Tensor]:
        """Return the weights that the fit would deliver, by the latest preview or check."""
        takes = not self._keeps_best()
        if self._preview is not None and self._preview.step == step:
            takes = self._preview.takes_candidate
        return self.weights.candidate() if takes else self.weights.best

    def test_result(self) -> str:
        """Return what the estimate rests on, as a key of `TEST_RESULTS`."""
        if (
            self.control_function
            and self.stopping.start_is_best
            and self.stopping.start == "moments"
        ):
            return "rejected"
        replaced = self.stopping.test_result == "unreplaced" and not self._keeps_best()
        return self.stopping.successor() if replaced else self.stopping.test_result

    def state_dict(self) -> dict[str, Any]:
        function = self.control_function
        return {
            "stopping": asdict(self.stopping),
            "path": list(self.path),
            "control_function": function.state() if function else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stopping = replace(self.stopping, **state["stopping"])
        self.path = moved(state["path"], self.data.ranks.device)
        self._best = self._preview = None
        if self.control_function and state["control_function"] is not None:
            self.control_function.load(state["control_function"])
