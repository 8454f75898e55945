"""What the two solvers share: the weights, the target network, and the check."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.packing import on_first_rank
from smm_lightning.errors import DivergenceError, counted
from smm_lightning.maths.seeds import seeded
from smm_lightning.maths.vectors import assign
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.control_function import ControlFunction
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import Settings
from smm_lightning.start.applicability import can_rescale, why_no_start
from smm_lightning.start.network import start_network
from smm_lightning.training.loss_terms import loss_terms
from smm_lightning.training.rescaling import rescale
from smm_lightning.training.schedule import Schedule
from smm_lightning.training.score import Residuals
from smm_lightning.training.selector import ModelSelector
from smm_lightning.training.state import STARTS, TEST_RESULTS
from smm_lightning.training.weights import TargetNetwork, Weights
from smm_lightning.wrapping.networks import unwrap


class Rescaled(NamedTuple):
    """The estimate of a step, after its rescaling."""

    step: int
    weights: list[Tensor]
    score: float


class Solver:
    """The state of a running fit. `moment` is in full precision, and `live` in that of a step."""

    # Whether `done` ends the fit even under a Trainer with limits of its own.
    ends_itself = False

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        schedule: Schedule,
        adversary: Adversary | None = None,
        autocast: torch.dtype | None = None,
    ) -> None:
        self.problem, self.settings, moment, data = problem, settings, problem.moment, problem.data
        self.moment, self.data, self.ranks = moment, data, data.ranks
        self.design, self.traits, self.model = problem.design, moment.traits, moment.caller.network
        moment.known = data.jacobian
        self.target_network = TargetNetwork(moment)
        self.frozen = self.target_network.moment
        self.frozen.caller.autocast = autocast = autocast or moment.caller.autocast
        self.live = moment.calling(replace(moment.caller, autocast=autocast))
        control = ControlFunction(problem) if self.design.controlled else None
        self.terms = loss_terms(
            replace(problem, moment=self.live),
            settings,
            schedule,
            self.target_network,
            control,
            adversary,
        )
        first = next((each.weights for each in self.traits.representations), [])
        self.weights = Weights(self.model, schedule.recency, data.start, first)
        self.selector = ModelSelector(problem, self.weights, schedule, control, self.terms)
        self.steps, self.watched = 0, list(self.model.parameters())
        self.unfrozen = [p.requires_grad for p in self.watched]
        # The ids of the parameters that have had a gradient.
        self.reached: set[int] = set()
        # Only for delivery: training goes on from the weights that `selector` knows.
        self.final: Rescaled | None = None
        # Stays zero until a loss is not finite.
        self.losses = torch.zeros((), dtype=moment.caller.dtype, device=self.ranks.device)

    def begin(self, progress: dict[str, Any] | None, *, keeps_weights: bool) -> None:
        """Go on from a checkpoint's `progress`, or make a start the first candidate.

        With `keeps_weights`, the model's own weights may win against that start.
        """
        delivered = self.weights.best
        if progress is not None:
            self.load_state_dict(progress)
        if progress and progress.get("was_shrunk"):
            # Format 5 kept its final mix of the network and the regression in the model alone.
            assign(self.weights.tensors(), delivered)
            self.selector.choose_start([], "given", 0.0, self.steps)
            self.refresh_target()
        elif not self.why_no_start() and not self.selector.has_start:
            self._start(self.weights.best if keeps_weights else [])
        elif progress is None and self.traits.parametric and self.settings.warm_start:
            self.check()
        elif (control := self.selector.control_function) and not control.coefficients.any():
            control.refit(self.selector.schedule.scored_rows)

    def why_no_start(self) -> str | None:
        schedule = self.selector.schedule
        return why_no_start(self.problem, self.settings, brief=schedule.limit < 2 * schedule.round)

    def relative_rates(self) -> dict[int, float]:
        """Return, by id, how fast each parameter may move beside the fastest."""
        return {id(parameter): 1.0 for parameter in self.weights.parameters}

    def _start(self, given: list[Tensor]) -> None:
        """Start from the sparse IV regression, unless the `given` weights are better."""
        selector, rates = self.selector, self.relative_rates()
        control = selector.control_function if selector.phase != "moments" else None
        distil = partial(start_network, self.problem, rates, controlled=control is not None)
        with seeded(self.settings.seed, self.ranks.device):
            start = on_first_rank(distil, self.ranks)
        self.ranks.first_of_each(self.weights.parameters)
        if control:
            control.vary_with(start.modifiers)
        kind = "controlled" if start.controlled else "moments"
        selector.choose_start(given, kind, start.misfit, self.steps)
        self.refresh_target()
        self.restart()
        for term in self.terms:
            term.restart(selector.phase, has_start=True)

    def refresh_target(self, momentum: float = 0.0) -> None:
        self.target_network.refresh(momentum)

    def is_finite(self) -> bool:
        sizes = [p.detach().sum(dtype=self.losses.dtype) for p in self.weights.parameters]
        return bool(self.losses.isfinite() and torch.stack(sizes).isfinite().all())

    def require_finite(self) -> None:
        """Stop the fit if it has diverged."""
        if not self.is_finite():
            raise self.divergence()

    def divergence(self) -> DivergenceError:
        """Mark the fit as one that cannot be resumed, and return the error that ends it."""
        self.losses += math.nan
        return DivergenceError(
            f"The loss became non-finite (NaN or infinity) by step {self.steps}, so the fit was "
            "stopped. The model holds the last good weights. Check the data for NaN and the "
            "domain of the model and moment_fn; then try a lower lr, a larger reg, or "
            "gradient_clip_val."
        )

    def abandon(self) -> None:
        """Leave the best weights in the model, after an error."""
        self.final = None
        self.weights.release()
        assign(self.weights.tensors(), self.weights.best)

    def follow_freezing(self) -> None:
        """Choose the best weights anew if parameters were frozen or thawed since the last step."""
        if self.unfrozen == (unfrozen := [p.requires_grad for p in self.watched]):
            return
        if self.traits.parametric or not any(unfrozen):
            raise ValueError(
                "Parameters were frozen or thawed during the fit, which needs a network with some "
                "left to train; a small or linear model is solved as a whole. Call fit once for "
                "each set of parameters, or thaw them with Lightning's BaseFinetuning."
            )
        self.unfrozen = unfrozen
        if backbone := self.traits.backbone:
            backbone.modules.clear()
        self.weights.follow_freezing()
        self.target_network.copy_model()
        self.selector.forget(self.steps)
        self.final = None

    def check(self) -> float | None:
        """Return the candidate's score, and follow the weights if the check set them back."""
        self.require_finite()
        before = self.selector.phase
        score = self.selector.check(self.steps)
        if self.selector.phase not in (before, "blend"):
            self.refresh_target()
            if self.selector.phase == "moments" and self.selector.has_start:
                self._start([])
            elif self.selector.phase == "moments":
                self.restart()
        for term in self.terms:
            term.refresh(self.selector.phase)
            if self.selector.phase == "moments" != before and not self.selector.has_start:
                term.restart("moments", has_start=False)
        if not self.converged():
            self.final = None
        return score

    def check_if_due(self) -> None:
        """Called between batches."""

    def restart(self) -> None:
        """Forget what was learnt beside the weights."""

    def preview(self) -> None:
        """Bring `estimate` up to this step. All ranks call this."""
        self.require_finite()
        if self.selector.schedule.selects:
            self.selector.preview(self.steps)

    def rescales(self) -> bool:
        """Whether `finalize` rescales the estimate."""
        return self.selector.schedule.warms_up and can_rescale(self.problem, self.settings)

    def finalize(self) -> None:
        """Bring `estimate` up to this step, and perhaps rescale it. All ranks call this."""
        self.preview()
        if not self.rescales() or (self.final and self.final.step == self.steps):
            return
        with self.weights.holding(self.selector.estimate(self.steps)):
            rescale(self.problem, self.selector.held_out, self.weights.parameters)
            self.ranks.first_of_each(self.weights.parameters)
            version = self.weights.snapshot()
        self.final = Rescaled(self.steps, version, self.selector.score_of(version))

    def estimate(self) -> list[Tensor]:
        """Return the weights that the fit would deliver."""
        return self.final.weights if self.final else self.selector.estimate(self.steps)

    @cached_property
    def held_out_residuals(self) -> Residuals:
        """The finished fit's residuals on the held-out rows. All ranks ask for this."""
        return self.selector.held_out.residuals()

    def score(self) -> float:
        """Return the estimate's score. All ranks call this."""
        return (self.final or self.selector.preview(self.steps)).score

    def hold_estimate(self) -> None:
        """Score the estimate and put it into the model, until `weights.release`."""
        self.require_finite()
        self.score()
        self.weights.hold(self.estimate())

    def converged(self) -> bool:
        return self.selector.has_converged(self.steps)

    def done(self) -> bool:
        return self.selector.stopping.checked_at == self.steps and self.selector.is_done(self.steps)

    def finish(self) -> None:
        """Put the final estimate into the model."""
        self.finalize()
        assign(self.weights.tensors(), self.estimate())
        for tensor in self.weights.tensors():
            self.ranks.first(tensor.data)

    def untrained(self) -> list[str]:
        """Return the trainable parameters that no rank has found a gradient for. All call this."""
        named = [(name, p) for name, p in unwrap(self.model).named_parameters() if p.requires_grad]
        missed = self.ranks.gather({name for name, p in named if id(p) not in self.reached})
        return [name for name, _ in named if all(name in own for own in missed)]

    def start_note(self) -> str | None:
        """Say what a network started from, or why it had no start."""
        stopping = self.selector.stopping
        if self.selector.has_start:
            trained = "did not improve" if stopping.start_is_best else "improved"
            return f"The model started from {STARTS[stopping.start]}. Training {trained} on that."
        if self.traits.parametric or not self.settings.sparse_iv:
            return None
        return (
            f"The model did not start from a sparse IV regression, because {self.why_no_start()}."
        )

    def ending(self) -> str:
        """Return the line that a fit ends with."""
        line = f"{'Converged' if self.converged() else 'Stopped'} after {self.position()}."
        if self.design.controlled:
            line += (
                " The further assumption that hidden causes act alike at every value of the "
                f"instrument (a control function) was {TEST_RESULTS[self.selector.test_result()]}."
            )
        return line

    def position(self) -> str:
        """Return how far the fit has come, in words."""
        return counted(self.steps, "step")

    def unfinished(self) -> str:
        """Return the warning for a fit that ends before it has converged."""
        raise NotImplementedError

    def state_dict(self, *, together: bool = True) -> dict[str, Any]:
        """Return what a resume needs. Ranks exchange data only if they call this `together`."""
        return {
            "steps": self.steps,
            "target_network": self.target_network.state(),
            "unfrozen": self.unfrozen,
            "terms": self.terms.state_dict(),
            **self.weights.state_dict(),
            **self.selector.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        for parameter, flag in zip(self.watched, state.get("unfrozen", ()), strict=False):
            parameter.requires_grad_(flag)
        self.follow_freezing()
        self.target_network.load(state["target_network"])
        self.weights.load_state_dict(state)
        self.selector.load_state_dict(state)
        self.terms.load_state_dict(state["terms"])
