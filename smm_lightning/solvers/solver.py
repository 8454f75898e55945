"""What the two training loops share: the weights, the first stage, and the review."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.errors import DivergenceError
from smm_lightning.maths.seeds import seeded
from smm_lightning.maths.vectors import assign
from smm_lightning.model_selection.schedule import Schedule
from smm_lightning.model_selection.selector import Reviewer
from smm_lightning.model_selection.verdicts import (
    VERDICTS,
    behind_line,
    doubt_about,
    leaning_note,
    poor_fit,
    shapelessness,
    uses_control_function,
)
from smm_lightning.model_selection.weights import Weights
from smm_lightning.objectives.fit_data import FitData
from smm_lightning.objectives.moment import ModelMoment
from smm_lightning.objectives.target_network import FirstStage
from smm_lightning.sparse_iv.shrinkage import Leaning, has_floor
from smm_lightning.wrapping.networks import unwrap


class Settled(NamedTuple):
    """The estimate of a step, after it has leant toward the floor by `share`."""

    step: int
    weights: list[Tensor]
    score: float
    share: float


class Loop:
    """The state of a running fit. `moment` is the model with its moment, in full precision."""

    # Whether `done` ends the fit even under a Trainer with limits of its own.
    ends_itself = False

    def __init__(self, moment: ModelMoment, data: FitData, schedule: Schedule) -> None:
        self.moment, self.data, self.ranks = moment, data, data.ranks
        self.plan, self.model = moment.plan, moment.caller.network
        moment.known = data.jacobian
        self.first_stage = FirstStage(moment)
        self.frozen = self.first_stage.moment
        self.weights = Weights(self.model, schedule.recency, data.start)
        self.reviewer = Reviewer(moment, data, self.weights, schedule)
        self.steps, self.watched = 0, list(self.model.parameters())
        self.unfrozen = [p.requires_grad for p in self.watched]
        # The ids of the parameters that have had a gradient.
        self.reached: set[int] = set()
        # Only for delivery: training goes on from the weights that `reviewer` knows.
        self.settled: Settled | None = None
        # Stays zero until a loss is not finite.
        self.losses = torch.zeros((), dtype=moment.caller.dtype, device=self.ranks.device)

    def begin(self) -> None:
        """Make a parametric model's warm start the first candidate of a new fit."""
        if self.plan.parametric and self.moment.settings.warm_start:
            self.review()

    def refresh_first_stage(self, momentum: float = 0.0) -> None:
        self.first_stage.refresh(self.steps, momentum)

    def is_finite(self) -> bool:
        sizes = [p.detach().sum(dtype=self.losses.dtype) for p in self.weights.parameters]
        return bool(torch.stack([self.losses, *sizes]).isfinite().all())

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
        """Leave the best weights in the model, after an error."""
        self.settled = None
        self.weights.release()
        assign(self.weights.tensors(), self.weights.best)

    def follow_freezing(self) -> None:
        """Choose the best weights anew if parameters were frozen or thawed since the last step."""
        if self.unfrozen == (unfrozen := [p.requires_grad for p in self.watched]):
            return
        if self.plan.parametric or not any(unfrozen):
            raise ValueError(
                "Parameters were frozen or thawed during the fit, which needs a network with some "
                "left to train; a small or linear model is solved as a whole. Call fit once for "
                "each set of parameters, or thaw them with Lightning's BaseFinetuning."
            )
        self.unfrozen = unfrozen
        self.weights.follow_freezing()
        self.first_stage.copy_model()
        self.reviewer.forget(self.steps)
        self.settled = None

    def review(self) -> float | None:
        """Return the candidate's score, and follow the weights if the review set them back."""
        self.require_finite()
        before = self.reviewer.phase
        score = self.reviewer.review(self.steps)
        if self.reviewer.phase not in (before, "blend"):
            self.refresh_first_stage()
            if self.reviewer.phase == "moments":
                self.restart()
        if not self.converged():
            self.settled = None
        return score

    def review_if_due(self) -> None:
        """Called between batches."""

    def restart(self) -> None:
        """Forget what was learnt beside the weights."""

    def preview(self) -> None:
        """Bring `estimate` up to this step. All ranks call this."""
        self.require_finite()
        if self.reviewer.schedule.selects:
            self.reviewer.preview(self.steps)

    @cached_property
    def leaning(self) -> Leaning | None:
        applies = has_floor(self.moment, self.data)
        return Leaning(self.moment, self.data, self.reviewer.held_out) if applies else None

    def leans(self) -> bool:
        """Whether the estimate is to lean toward the floor. A short trial cannot afford that."""
        settings, patience = self.moment.settings, self.reviewer.schedule.patience
        return (
            settings.floor and settings.keep_best and self.steps >= patience and bool(self.leaning)
        )

    def settle(self) -> None:
        """Bring `estimate` up to this step, and lean it toward the floor. All ranks call this."""
        self.preview()
        if not self.leans() or (self.settled and self.settled.step == self.steps):
            return
        reviewer, weights, version = self.reviewer, self.weights, self.reviewer.estimate(self.steps)
        assert self.leaning is not None
        controlled = uses_control_function(reviewer.verdict())
        with weights.holding(version), seeded(self.moment.settings.seed, self.ranks.device):
            control = reviewer.control(reviewer.held_out.rows) if controlled else None
            share = self.leaning.lean(control, reviewer.schedule.affordable_rows(self.steps))
            for parameter in weights.parameters:
                self.ranks.first(parameter.data)
            version = weights.snapshot()
        share = self.ranks.first_object(share)
        self.settled = Settled(self.steps, version, reviewer.score_of(version), share)

    def estimate(self) -> list[Tensor]:
        """Return the weights that the fit would deliver."""
        return self.settled.weights if self.settled else self.reviewer.estimate(self.steps)

    @property
    def floor_share(self) -> float:
        """How far the estimate leans toward the floor."""
        return self.settled.share if self.settled else 0.0

    def score(self) -> float:
        """Return the estimate's score. All ranks call this."""
        return (self.settled or self.reviewer.preview(self.steps)).score

    def hold_estimate(self) -> None:
        """Score the estimate and put it into the model, until `weights.release`."""
        self.require_finite()
        self.score()
        self.weights.hold(self.estimate())

    def converged(self) -> bool:
        return self.reviewer.has_converged(self.steps)

    def done(self) -> bool:
        return self.reviewer.standing.reviewed_at == self.steps and self.reviewer.is_done(
            self.steps
        )

    def finish(self) -> list[str]:
        """Put the final estimate into the model, and return the reasons to doubt it."""
        self.settle()
        assign(self.weights.tensors(), self.estimate())
        for tensor in self.weights.tensors():
            self.ranks.first(tensor.data)
        verdict = self.reviewer.verdict()
        doubts = [
            None if self.converged() else self.unfinished(),
            doubt_about(verdict),
            shapelessness(self.moment, self.data.train.rows, verdict),
            None if self.plan.parametric else poor_fit(self.reviewer.held_out, self.data),
            behind_line(self.leaning.behind_line()) if self.leaning else None,
        ]
        return [doubt for doubt in doubts if doubt]

    def untrained(self) -> list[str]:
        """Return the trainable parameters that no rank has found a gradient for. All call this."""
        named = [(name, p) for name, p in unwrap(self.model).named_parameters() if p.requires_grad]
        missed = self.ranks.gather({name for name, p in named if id(p) not in self.reached})
        return [name for name, _ in named if all(name in own for own in missed)]

    def ending(self) -> str:
        """Return the line that a fit ends with."""
        line = f"{'Converged' if self.converged() else 'Stopped'} after {self.position()}."
        if self.plan.controlled:
            line += f" Control function: {VERDICTS[self.reviewer.verdict()]}."
        return f"{line} {leaning_note(self.floor_share)}" if self.floor_share else line

    def position(self) -> str:
        """Return how far the fit has come, in words."""
        return f"{self.steps:,} step{'s' * (self.steps != 1)}"

    def unfinished(self) -> str:
        """Return the warning for a fit that ends before it has converged."""
        raise NotImplementedError

    def state_dict(self, *, together: bool = True) -> dict[str, Any]:
        """Return what a resume needs. Ranks exchange data only if they call this `together`."""
        return {
            "steps": self.steps,
            "refreshed": self.first_stage.step,
            "first_stage": self.first_stage.state(),
            "unfrozen": self.unfrozen,
            **self.weights.state_dict(),
            **self.reviewer.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.first_stage.step = state["steps"], state["refreshed"]
        for parameter, flag in zip(self.watched, state.get("unfrozen", ()), strict=False):
            parameter.requires_grad_(flag)
        self.follow_freezing()
        self.first_stage.load(state["first_stage"])
        self.weights.load_state_dict(state)
        self.reviewer.load_state_dict(state)
