"""The interface of the auxiliary regressions: of t on z and x, of μ on x, and the like."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.packing import Stored
from smm_lightning.data.ranks import Ranks
from smm_lightning.regression.training import Block


class Predictor(Stored):
    """A fitted regression: a frozen dataclass of tensors, which predicts with no device sync."""

    def __call__(self, inputs: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return float64 predictions. Costly parts may be computed in `dtype`."""
        raise NotImplementedError

    def leverage(self, inputs: Tensor) -> Tensor:
        """Return how far a row of the fit has moved its own prediction, through the instruments."""
        return inputs.new_zeros(len(inputs), 1)

    def refined(
        self, blocks: Callable[[], Iterable[Block]], sample: int, ranks: Ranks
    ) -> "Predictor":
        """Improve a fit to `sample` rows on many more. Each call of `blocks` yields this rank's."""
        return self


@dataclass(frozen=True, kw_only=True)
class Regressor:
    """A learner, with what it is told of its task.

    Attributes:
        instruments: How many of the first inputs are instruments.
        quick: Whether the fit is only a trial, or must be cheap.
        sharp: Whether fine detail is worth looking for.
        refines: Whether the predictor will be `refined`.
        on_progress: Called now and then.
    """

    instruments: int = 0
    quick: bool = False
    sharp: bool = False
    refines: bool = False
    on_progress: Callable[[], Any] = lambda: None

    def fit(
        self, inputs: Tensor, target: Tensor, weight: Tensor, clusters: Tensor | None = None
    ) -> tuple[Predictor, float]:
        """Return the predictor, and its log evidence over a constant.

        Inputs are standardised, and weights sum to one. Rows of a cluster are no evidence for each
        other.
        """
        raise NotImplementedError
