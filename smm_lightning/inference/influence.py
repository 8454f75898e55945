"""The one way from an estimate to its interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from smm_lightning.data.sample import Sample
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.query import Query
from smm_lightning.maths.spread import Spread
from smm_lightning.maths.variance import critical_value, largest_of_normals


@dataclass(frozen=True)
class Influence:
    """Values, and how far the rows' noise may have moved them.

    Attributes:
        value: The estimates, of shape (points, outcomes).
        spread: That of the flat values.
        covariance: Theirs, if a band is to hold them all.
        shift: What takes the flat values to the centre of their intervals, if anything.
        unidentified: Which of the flat values the data say nothing about.
        plug_in: The model's own values, if the estimates correct them.
        warnings: Reasons not to trust the values.
    """

    value: Tensor
    spread: Spread
    covariance: Tensor | None = None
    shift: Tensor | float = 0.0
    unidentified: Tensor | None = None
    plug_in: Tensor | None = None
    warnings: tuple[str | None, ...] = ()

    def estimate(self, level: float) -> Estimate:
        """Put an interval around each value, or with a covariance a band around all of them."""
        usual, widening = critical_value(level), 1.0
        if self.covariance is not None:
            widening = max(1.0, largest_of_normals(self.covariance, level) / usual)
        value = self.value.flatten()
        low, high = (value + self.shift + end for end in self.spread.bounds(level, widening))
        figures = torch.stack([self.spread.std_errors(), low.minimum(value), high.maximum(value)])
        if self.unidentified is not None:
            figures[:, self.unidentified] = value.new_tensor([[math.inf], [-math.inf], [math.inf]])
        error, low, high = figures.view(3, *self.value.shape)
        return Estimate(self.value, error, low, high, level)


class Linearisation(Protocol):
    """A way to find the influence on any prediction or effect."""

    @property
    def samples(self) -> Sequence[Sample]:
        """The rows that its averages are over."""

    def linearise(self, query: Query) -> Influence: ...


def as_estimate(query: Query, influence: Influence, level: float) -> Estimate:
    """Return the estimate without an axis for one outcome, or for a derivative's one point."""
    return influence.estimate(level).map(lambda v: (v[0] if query.t is None else v).squeeze(-1))
