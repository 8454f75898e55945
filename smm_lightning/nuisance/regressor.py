"""The interface of the auxiliary regressions: of t on z and x, of ψ on x, and the like."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.folds import Sampling
from smm_lightning.data.packing import Stored

# Inputs, their targets and their weights.
Block = tuple[Tensor, Tensor, Tensor]


class Predictor(Stored):
    """A fitted regression: a frozen dataclass of tensors, which predicts with no device sync."""

    def __call__(self, inputs: Tensor, folds: Tensor | None = None) -> Tensor:
        """Predict, in float64. Rows that the fit may have seen must pass their `folds`."""
        raise NotImplementedError

    def with_shift(
        self, inputs: Tensor, folds: Tensor | None, instruments: int
    ) -> tuple[Tensor, Tensor]:
        """Return the prediction, and how far it is from that with the first inputs at zero."""
        return shift_of(self, inputs, folds, instruments)

    def leverage(self, inputs: Tensor) -> Tensor:
        """Return how far a row of the fit has moved its own prediction, through the instruments."""
        return inputs.new_zeros(len(inputs), 1)

    def own_part(self, inputs: Tensor, residual: Tensor, weight: Tensor) -> Tensor | float:
        """Return what rows of the fit, of mean weight one, have added to their own levels in x."""
        return 0.0

    def left_out(self, inputs: Tensor, target: Tensor, sampling: Sampling) -> Tensor:
        """Predict the rows of the fit, each without its own part."""
        value, weight = self(inputs, sampling.folds), sampling.weight[:, None] * len(inputs)
        return value - self.own_part(inputs, target - value, weight)

    @property
    def is_smooth(self) -> bool:
        """Whether it has no steps, such as those of trees and of level effects."""
        return True


def shift_of(
    function: Callable[[Tensor, Tensor | None], Tensor],
    inputs: Tensor,
    folds: Tensor | None,
    instruments: int,
) -> tuple[Tensor, Tensor]:
    """Return a function's values, and their distance from those with the first inputs at zero."""
    both = torch.cat([inputs, F.pad(inputs[:, instruments:], (instruments, 0))])
    value, other = function(both, folds if folds is None else folds.repeat(2)).tensor_split(2)
    return value, value - other


@dataclass(frozen=True, kw_only=True)
class Regressor:
    """A learner, with what it is told of its task.

    Attributes:
        instruments: How many of the first inputs are instruments.
        quick: Whether the fit is only a trial, or must be cheap.
        more_rows: If the rows are a sample, each call yields many more.
    """

    instruments: int = 0
    quick: bool = False
    more_rows: Callable[[], Iterable[Block]] | None = None

    def fit(self, inputs: Tensor, target: Tensor, sampling: Sampling) -> tuple[Predictor, float]:
        """Return the predictor, and its log evidence over a constant. Inputs are standardised."""
        raise NotImplementedError
