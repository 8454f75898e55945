"""What the two training loops share: the first stage, scoring, and ending a fit."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.batch import Batch
from smm_lightning.data.stream import Sample, Stream
from smm_lightning.distributed import Ranks
from smm_lightning.errors import DivergenceError
from smm_lightning.fitting.basis import Basis, scoring_basis
from smm_lightning.fitting.problem import Problem
from smm_lightning.fitting.scoring import Score, Scorer
from smm_lightning.fitting.tracker import Tracker
from smm_lightning.networks import assign, clone, flatten, unwrap

# A fit is called poor if the instruments explain this share of ψ², and beyond chance.
POOR_SHARE = 0.15
# Among networks that the data cannot tell apart, the earlier one has drifted less.
MARGIN = 0.5


@dataclass
class Study:
    """The data of one fit. Fits on the same rows may share `cache`."""

    stream: Stream
    train: Sample
    validation: Sample | None
    ranks: Ranks
    cache: dict[str, Any] = field(default_factory=dict)

    def scoring_basis(self, problem: Problem) -> tuple[Basis, float]:
        if "scoring" not in self.cache:
            rows = self.train.rows
            u = problem.plan.units.instruments(rows)
            self.cache["scoring"] = scoring_basis(problem.plan, u, rows.shares())
        return self.cache["scoring"]


class Engine:
    """The state of a running fit.

    Args:
        problem: The model and its moment, in full precision.
        study: The data.
        recency: See `Tracker`.
        scored: The rows on which candidates are compared, or None to watch the parameters instead.
    """

    # Whether `done` ends the fit even under a Trainer with limits of its own.
    ends_itself = False

    def __init__(
        self, problem: Problem, study: Study, recency: float | None, scored: Batch | None
    ) -> None:
        self.problem, self.study, self.ranks = problem, study, study.ranks
        self.plan, self.model = problem.plan, problem.caller.network
        self.first_stage = clone(unwrap(self.model)).eval().requires_grad_(False)
        self.frozen = problem.calling(replace(problem.caller, network=self.first_stage))
        self.tracker = Tracker(self.model, recency, 0.0 if self.plan.parametric else MARGIN)
        self.scorer = (
            None if scored is None else Scorer(problem, scored, *study.scoring_basis(problem))
        )
        self.steps = 0
        # The step that the first stage dates from, on average.
        self.refreshed = 0.0
        self.losses = torch.zeros((), dtype=problem.caller.dtype, device=self.ranks.device)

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
        return bool((self.losses + flatten(self.tracker.parameters).mul_(0).sum()).isfinite())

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
        self.tracker.release_average()
        assign(self.tracker.tensors(), self.chosen() or self.tracker.good)

    def _score(self) -> Score | None:
        if self.scorer is None:
            return None
        score = torch.tensor(self.scorer(self.problem), dtype=torch.float64)
        return Score(*self.ranks.first(score.to(self.ranks.device)).tolist())

    def review(self) -> Score | None:
        """Score the present estimate, and keep it if it is the best so far."""
        self.require_finite()
        with self.tracker.holding():
            self.problem.rescale_moment(self.study.train.rows)
            score = self._score()
            if score is None or math.isfinite(score.value):
                self.tracker.observe(self.steps, score)
        return score

    def review_if_due(self) -> None:
        """Called between batches."""

    def chosen(self) -> list[Tensor] | None:
        return self.tracker.best if self.problem.settings.keep_best else None

    def estimate(self) -> list[Tensor]:
        """Return the weights that the fit would deliver if it ended now. Nothing is changed."""
        with self.tracker.holding():
            best, score = self.chosen(), self.scorer and self.scorer(self.problem)
            if best is None or (score and self.tracker.improves(score)):
                return self.tracker.snapshot()
            return best

    def finish(self) -> list[str]:
        """Put the final estimate into the model, and return the reasons to doubt it."""
        assign(self.tracker.tensors(), [self.ranks.first(t.clone()) for t in self.estimate()])
        doubts = [] if self.converged() else [self.unfinished()]
        if self.scorer and not self.scorer.least_squares and not self.plan.parametric:
            score = self.scorer(self.problem)
            if not score.value <= max(POOR_SHARE * score.mean_square, 50 * score.noise):
                doubts.append(
                    "The fit is poor: the instruments still predict "
                    f"{min(score.value / score.mean_square, 1):.0%} of the squared residual. "
                    "Train longer or use a larger model. If t, x or y is far from unit scale, "
                    "standardise it or use StandardizedMLP."
                )
        return doubts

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
            **self.tracker.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.refreshed = state["steps"], state["refreshed"]
        assign(self._first_stage_tensors(), state["first_stage"])
        self.tracker.load_state_dict(state)
