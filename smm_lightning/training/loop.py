"""What the two training loops share: the first stage, scoring, and ending a fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.errors import DivergenceError
from smm_lightning.maths.vectors import assign, flatten
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.instruments import shapelessness
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.training.comparison import pooled_breach
from smm_lightning.training.course import Course, Findings
from smm_lightning.training.scoring import Score, Scorer
from smm_lightning.training.selection import Selection
from smm_lightning.training.verdicts import VERDICTS, doubt_about, uses_control_function
from smm_lightning.wrapping.networks import clone, unwrap

# A fit is called poor if the instruments explain this share of ψ², and beyond chance.
POOR_SHARE = 0.15
# Among networks that the data cannot tell apart, the earlier one has drifted less.
MARGIN = 0.5
# A parametric model's start is exact, and is kept against the noise of later steps.
PARAMETRIC_MARGIN = 0.1


class Loop:
    """The state of a running fit.

    Args:
        moment: The model and its moment, in full precision.
        data: The data.
        recency: See `Selection`.
        scored: The rows on which candidates are compared, or None to watch the parameters instead.
    """

    # Whether `done` ends the fit even under a Trainer with limits of its own.
    ends_itself = False
    # The steps in one tick of a `Course`, and the standard errors that later weights may lose.
    tick, tolerance = 1, 0.0

    def __init__(
        self, moment: ModelMoment, data: FitData, recency: float | None, scored: Batch | None
    ) -> None:
        self.moment, self.data, self.ranks = moment, data, data.ranks
        self.plan, self.model = moment.plan, moment.caller.network
        moment.known = data.jacobian
        self.first_stage = clone(unwrap(self.model)).eval().requires_grad_(False)
        self.frozen = moment.calling(replace(moment.caller, network=self.first_stage))
        self.selection = Selection(
            self.model, recency, PARAMETRIC_MARGIN if self.plan.parametric else MARGIN
        )
        self.scorer = (
            None if scored is None else Scorer(moment, scored, *data.scoring_basis(moment))
        )
        self.course = Course(moment, data, self.tick, self.tolerance) if self.plan.law else None
        self.steps, self.watched = 0, list(self.model.parameters())
        self.unfrozen = [p.requires_grad for p in self.watched]
        # The step that the first stage dates from, on average.
        self.refreshed = 0.0
        self.losses = torch.zeros((), dtype=moment.caller.dtype, device=self.ranks.device)

    def _first_stage_tensors(self) -> list[Tensor]:
        return [*self.first_stage.parameters(), *self.first_stage.buffers()]

    @torch.no_grad()
    def refresh_first_stage(self, momentum: float = 0.0) -> None:
        """Set f̃ ← momentum · f̃ + (1 − momentum) · f."""
        ours, theirs = list(self.first_stage.parameters()), list(self.model.parameters())
        self.refreshed = momentum * self.refreshed + (1 - momentum) * self.steps
        if momentum:
            torch._foreach_lerp_(ours, theirs, 1 - momentum)
        else:
            assign(ours, theirs)
        assign(list(self.first_stage.buffers()), list(self.model.buffers()))

    def is_finite(self) -> bool:
        return bool((self.losses + flatten(self.selection.parameters).mul_(0).sum()).isfinite())

    def require_finite(self) -> None:
        """Stop the fit if it has diverged."""
        if self.is_finite():
            return
        raise DivergenceError(
            f"The loss became non-finite (NaN or infinity) by step {self.steps}, so the fit was "
            "stopped. The model holds the last good weights. Check the data for NaN and the "
            "domain of the model and moment_fn; then try a lower lr, a larger reg, or "
            "gradient_clip_val."
        )

    def abandon(self) -> None:
        """Leave the best or the last good weights in the model, after an error."""
        self.selection.release_average()
        assign(self.selection.tensors(), self.chosen() or self.selection.good)

    def _agreed(self, figures: Sequence[float]) -> list[float]:
        """Return rank zero's figures, so that all ranks decide alike."""
        if self.ranks.size == 1:
            return list(figures)
        return self.ranks.first(
            torch.tensor(figures, dtype=torch.float64).to(self.ranks.device)
        ).tolist()

    def _score(self, scorer: Scorer) -> Score:
        score, extra = scorer(self.moment), self.data.extra
        return score._replace(value=score.value + float(extra.score())) if extra else score

    def follow_freezing(self) -> None:
        """Start the selection anew if parameters were frozen or thawed since the last step."""
        if self.unfrozen == (unfrozen := [p.requires_grad for p in self.watched]):
            return
        if self.plan.parametric or not any(unfrozen):
            raise ValueError(
                "Parameters were frozen or thawed during the fit, which needs a network with some "
                "left to train; a small or linear model is solved as a whole. Call fit once for "
                "each set of parameters, or thaw them with Lightning's BaseFinetuning."
            )
        old, self.unfrozen = self.selection, unfrozen
        start = dict(zip(map(id, old.parameters), self.data.start, strict=False))
        self.selection = Selection(self.model, old.recency, old.margin)
        if start:
            self.data.start = [
                start.get(id(p), p.detach().clone()) for p in self.selection.parameters
            ]
        self.selection.progress_at = self.steps
        if self.course:
            self.course.forget(self.steps)

    def review(self) -> float | None:
        """Score the present estimate, keep it if it is the best so far, and return the score."""
        self.require_finite()
        if self.course:
            return self._follow(self.course)
        with self.selection.holding():
            self.moment.rescale_moment(self.data.train.rows)
            score = Score(*self._agreed(self._score(self.scorer))) if self.scorer else None
            if score is None or math.isfinite(score.value):
                self.selection.observe(self.steps, score)
        return score.value if score else None

    def _follow(self, course: Course) -> float:
        with self.selection.holding():
            self.moment.rescale_moment(self.data.train.rows)
            course.refit_if_due(self.steps)
            view, found = course.examine()
            found, phase = Findings(*self._agreed(found)), course.phase
            self.selection.note(keep=course.keeps(found))
        value = course.value + found.change
        course.observe(self.steps, view, found)
        if (phase, course.phase) == ("control", "test"):
            self.selection.rewind(self.selection.best or self.selection.good)
            self.refresh_first_stage()
            course.begin_test(*self._agreed([pooled_breach(self.moment, self.data)]))
        elif phase != course.phase == "moments":
            self.restart()
        return value

    def restart(self) -> None:
        """Go back to the first weights: a rejected fit's bias would stay where z cannot see it."""
        self.selection.rewind(self.data.start)
        self.refresh_first_stage()

    def verdict(self) -> str:
        """Return what the estimate rests on, as a key of `VERDICTS`."""
        verdict = self.course.verdict() if self.course else "unused"
        return "rejected" if verdict == "unreplaced" and self.chosen() is None else verdict

    def ending(self) -> str:
        """Return the line that a fit ends with."""
        line = f"{'Converged' if self.converged() else 'Stopped'} after {self.position()}."
        return (
            f"{line} Control function: {VERDICTS[self.verdict()]}."
            if self.plan.controlled
            else line
        )

    def position(self) -> str:
        """Return how far the fit has come, in words."""
        return f"{self.steps:,} step{'s' * (self.steps != 1)}"

    def review_if_due(self) -> None:
        """Called between batches."""

    def chosen(self) -> list[Tensor] | None:
        return self.selection.best if self.moment.settings.keep_best else None

    def estimate(self) -> list[Tensor]:
        """Return the weights that the fit would deliver if it ended now. Nothing is changed."""
        with self.selection.holding():
            best = self.chosen()
            if best is not None and self.course:
                # A change of verdict waits for a review.
                found = self.course.examine()[1]._replace(breach=0.0)
                better = self.verdict() != "unreplaced" and self.course.keeps(found)
            else:
                better = bool(
                    best and self.scorer and self.selection.improves(self._score(self.scorer))
                )
            return self.selection.snapshot() if best is None or better else best

    def finish(self) -> list[str]:
        """Put the final estimate into the model, and return the reasons to doubt it."""
        assign(self.selection.tensors(), [self.ranks.first(t.clone()) for t in self.estimate()])
        doubts = [None if self.converged() else self.unfinished(), doubt_about(self.verdict())]
        doubts.append(shapelessness(self.plan, uses_control_function(self.verdict())))
        if self.scorer and not self.scorer.least_squares and not self.plan.parametric:
            score = self.scorer(self.moment)
            if not score.value <= max(POOR_SHARE * score.mean_square, 50 * score.noise):
                doubts.append(
                    "The fit is poor: the instruments still predict "
                    f"{min(score.value / score.mean_square, 1):.0%} of the squared residual. "
                    "Train longer or use a larger model. If t, x or y is far from unit scale, "
                    "standardise it or use StandardizedMLP."
                )
        return [doubt for doubt in doubts if doubt]

    def converged(self) -> bool:
        """Whether the estimate has stopped moving."""
        raise NotImplementedError

    def done(self) -> bool:
        """Whether more training is pointless."""
        raise NotImplementedError

    def unfinished(self) -> str:
        """Return the warning for a fit that ends before it has converged."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        first_stage = [tensor.detach().clone() for tensor in self._first_stage_tensors()]
        return {
            "steps": self.steps,
            "refreshed": self.refreshed,
            "first_stage": first_stage,
            "unfrozen": self.unfrozen,
            "course": self.course and self.course.state_dict(),
            "start": self.data.start if self.course and self.course.phase != "moments" else [],
            **self.selection.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.refreshed = state["steps"], state["refreshed"]
        assign(self._first_stage_tensors(), state["first_stage"])
        for parameter, flag in zip(self.watched, state.get("unfrozen", ()), strict=False):
            parameter.requires_grad_(flag)
        self.follow_freezing()
        self.selection.load_state_dict(state)
        self.data.start = state["start"] or self.data.start
        if self.course and state["course"]:
            self.course.load_state_dict(state["course"])
        elif self.course:
            self.course.since = self.course.progress_at = self.steps
