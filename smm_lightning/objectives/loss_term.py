"""The interface through which both solvers call a loss term, and the two plainest."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.data.stream import Stream
from smm_lightning.objectives.design import Rows
from smm_lightning.wrapping.networks import evaluating

T = TypeVar("T")
ExtraLossFn = Callable[[nn.Module, Any], Tensor]


@dataclass(kw_only=True)
class TermRows:
    """Rows on their way through the loss.

    Attributes:
        rows: The rows.
        phase: The phase of the fit.
        step: Its step.
        seed: Seeds whatever is drawn for these rows.
        targets: What has been `fixed`. The game keeps it for a step, and L-BFGS for a round.
        raw: The loader's own form of the rows, if the solver steps on its batches.
        instrument: The adversary's latest h, where the solver has it when it asks for `sums`.
        shift: Zeros that were added to t. After a backward pass, their `grad` is the slope in t.
    """

    rows: Rows
    phase: str
    step: int
    seed: tuple[int, ...]
    targets: dict[Any, Any] = field(default_factory=dict)
    raw: Any = None
    instrument: Tensor | None = None
    shift: Tensor | None = None

    def fixed(self, key: Any, compute: Callable[[], T]) -> T:
        """Return a target, which is computed without a graph when it is first asked for."""
        if key not in self.targets:
            with torch.no_grad():
                self.targets[key] = compute()
        return self.targets[key]


class LossTerm:
    """An addition to the model's loss. Each method does nothing unless it is overridden."""

    # Whether `loss` runs the model again. The game then gives it a backward pass of its own.
    calls_model = False
    # Whether it reads the rows' `shift`, and whether it has `sums`.
    needs_slope = has_sums = False
    # Whether GMM's equations hold the term, so that a parametric model needs no training for it.
    is_in_gmm = False

    def offset(self, part: TermRows) -> Tensor | None:
        """Return what is taken out of ψ."""
        return None

    def moment_weight(self, phase: str) -> float:
        """Return the weight that the term leaves to the paper's objective."""
        return 1.0

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor | None:
        """Return each row's term. `psi` is ψ_Δ less all offsets, and `plain` is ψ."""
        return None

    def own_batches(self) -> Iterator[Tensor]:
        """Yield the parts of a term that needs the loader's batches, for a solver that has none."""
        return iter(())

    def sums(self, part: TermRows, psi: Tensor) -> dict[str, Tensor]:
        """Return weighted sums over the rows, whose means over all ranks `update` gets."""
        return {}

    def update(self, means: dict[str, Tensor]) -> None:
        """Called after each step of the game, and before each gradient of L-BFGS."""

    def refresh(self, phase: str) -> None:
        """Called after each check of the weights. Only here may a term wait for the device."""

    def restart(self, phase: str, *, has_start: bool) -> None:
        """Called when the weights have been set to a start, or back to untrained ones."""

    def score(self, rows: Batch) -> Tensor | None:
        """Return the term's mean, if it counts in the choice of weights on these held-out rows."""
        return None

    def state(self) -> Any:
        """Return what a resume needs, as plain values and tensors."""

    def load(self, state: Any) -> None:
        """Take back a `state`."""


class LossTerms(list[LossTerm]):
    """All terms of a fit."""

    @property
    def are_in_gmm(self) -> bool:
        return all(term.is_in_gmm for term in self)

    def offset(self, part: TermRows) -> Tensor | None:
        found = [offset for term in self if (offset := term.offset(part)) is not None]
        return sum(found[1:], found[0]) if found else None

    def moment_weight(self, phase: str) -> float:
        return math.prod(term.moment_weight(phase) for term in self)

    def losses(
        self, part: TermRows, psi: Tensor, plain: Tensor, *, calls_model: bool
    ) -> Iterator[Tensor]:
        """Yield the weighted sum of each term of one kind."""
        weight = part.rows.weight
        for term in self:
            if (
                term.calls_model == calls_model
                and (loss := term.loss(part, psi, plain)) is not None
            ):
                yield loss.to(weight) @ weight

    def sums(self, part: TermRows, psi: Tensor) -> dict[str, Tensor]:
        return {name: value for term in self for name, value in term.sums(part, psi).items()}

    def update(self, means: dict[str, Tensor]) -> None:
        for term in self:
            term.update(means)

    def state_dict(self) -> dict[str, Any]:
        return {type(term).__name__: term.state() for term in self}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for term in self:
            if (own := state.get(type(term).__name__)) is not None:
                term.load(own)


class LeastSquares(LossTerm):
    """ψ²/2."""

    is_in_gmm = True

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor:
        return psi.square().sum(1) / 2


class ExtraLoss(LossTerm):
    """Calls `extra_loss(model, batch)` on the loader's own batches.

    Outside the game's steps, the term is taken over the first batches that hold `rows` rows.
    """

    calls_model = True

    def __init__(self, function: ExtraLossFn, model: nn.Module, stream: Stream, rows: int) -> None:
        self.function, self.model, self.batches = function, model, []
        for raw, batch in stream.as_it_comes():
            self.batches.append((raw, len(batch)))
            if (rows := rows - len(batch)) <= 0:
                break

    def _of(self, raw: Any) -> Tensor:
        value = self.function(self.model, raw)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"extra_loss must return a scalar tensor, such as a mean; got {got}.")
        return value.reshape(())

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor | None:
        return None if part.raw is None else self._of(part.raw).to(psi.device).expand(len(psi))

    def own_batches(self) -> Iterator[Tensor]:
        total = sum(rows for _, rows in self.batches)
        return (self._of(raw) * (rows / total) for raw, rows in self.batches)

    @torch.no_grad()
    def score(self, rows: Batch) -> Tensor:
        with evaluating(self.model):
            return torch.stack(list(self.own_batches())).sum().to(rows.y.device).double()
