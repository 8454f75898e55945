"""The averaged weights, the best ones so far, and whether the fit has settled."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.maths.vectors import assign, flatten
from smm_lightning.preparation.plan import Plan
from smm_lightning.training.scoring import Score
from smm_lightning.wrapping.networks import trainable

# A score counts as progress if it falls by this many degrees of freedom.
PROGRESS = 1.0
HISTORY = 64


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


class Selection:
    """Follows one model through a fit. A snapshot holds its trainable parameters and buffers.

    Args:
        model: The model.
        recency: The average gives step k the weight recency / (k + recency), so it spans about
            the last 1/recency of the fit. None keeps no average.
        margin: Later weights replace the best if they score this many degrees of freedom lower.
    """

    def __init__(self, model: nn.Module, recency: float | None, margin: float) -> None:
        self.model, self.recency, self.margin = model, recency, margin
        self.parameters = trainable(model)
        self.average = _copies(self.parameters) if recency else None
        self.good = self.snapshot()
        self.best: list[Tensor] | None = None
        self.best_score = Score(math.inf, 0.0, math.inf)
        self.mark, self.progress_at = math.inf, 0
        self.history: list[tuple[int, Tensor]] = []
        self._live: list[Tensor] | None = None

    def tensors(self) -> list[Tensor]:
        return [*self.parameters, *self.model.buffers()]

    def snapshot(self) -> list[Tensor]:
        return _copies(self.tensors())

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        if self.average and self.recency:
            torch._foreach_lerp_(
                self.average, self.parameters, self.recency / (step + self.recency)
            )

    def rewind(self, weights: list[Tensor]) -> None:
        """Set the parameters and their average back to earlier ones."""
        for tensors in (self.parameters, self.average or []):
            assign(tensors, weights[: len(tensors)])

    def hold_average(self) -> None:
        """Put the average into the model, until `release_average`."""
        if self.average and self._live is None:
            self._live = _copies(self.parameters)
            assign(self.parameters, self.average)

    def release_average(self) -> None:
        if self._live is not None:
            assign(self.parameters, self._live)
            self._live = None

    @contextmanager
    def holding(self, snapshot: list[Tensor] | None = None) -> Iterator[None]:
        """Put a snapshot, or else the average, into the model for a while."""
        before = self.snapshot()
        if snapshot or self.average:
            values = snapshot or self.average or []
            assign(self.tensors()[: len(values)], values)
        try:
            yield
        finally:
            assign(self.tensors(), before)

    def improves(self, score: Score) -> bool:
        return score.value < self.best_score.value - self.margin * score.noise

    def note(self, *, keep: bool) -> None:
        """Take note of finite weights that were judged elsewhere."""
        self.good = self.snapshot()
        self.best = self.good if keep else self.best

    def observe(self, step: int, score: Score | None) -> None:
        """Take note of the weights now in the model, which are finite."""
        self.good = self.snapshot()
        if score is None:
            self.history.append((step, flatten(self.parameters).double()))
            if len(self.history) > HISTORY:
                self.history = self.history[::2]
            return
        if self.improves(score):
            self.best, self.best_score = self.good, score
        if score.value < self.mark - PROGRESS * score.noise:
            self.mark, self.progress_at = score.value, step

    def drift(self, since: float, plan: Plan) -> float:
        """Return the most standard errors by which the estimate has moved after step `since`."""
        if not self.history or self.history[0][0] > since:
            return math.inf
        start = max(i for i, (step, _) in enumerate(self.history) if step <= since)
        moves = torch.stack([p for _, p in self.history[start:]]) - self.history[-1][1]
        assert plan.precision is not None
        moves = moves if plan.axes is None else torch.linalg.solve(plan.axes, moves.T).T
        return float(((moves @ plan.precision) * moves).sum(1).max().clamp_min(0).sqrt())

    def state_dict(self) -> dict[str, Any]:
        live = self.snapshot()
        if self._live is not None:
            live[: len(self._live)] = self._live
        return {
            "live": live,
            "average": self.average and _copies(self.average),
            "good": self.good,
            "best": self.best,
            "best_score": list(self.best_score),
            "mark": self.mark,
            "progress_at": self.progress_at,
            "history": list(self.history),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        assign(self.tensors(), state["live"])
        if self.average:
            assign(self.average, state["average"] or state["live"][: len(self.average)])
        self.good, self.best, self.history = state["good"], state["best"], state["history"]
        self.best_score = Score(*state["best_score"])
        self.mark, self.progress_at = state["mark"], state["progress_at"]
