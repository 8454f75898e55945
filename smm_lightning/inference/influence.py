"""The one way from an estimate to its interval.

The sandwich, the debiased score and the bootstrap each write an estimate's error as a sum of
influence scores. Its variance and its interval then follow alike for all three.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.query import Query
from smm_lightning.maths.variance import critical_value, largest_of_normals


@dataclass(frozen=True)
class Influence:
    """Values, and how each row has moved them.

    Attributes:
        value: The estimates, of shape (points, outcomes).
        scores: Each row's part of the error of k quantities, of shape (n, k).
        rows: Those rows, with their clusters or times. None stands for independent draws.
        gradients: The values' gradients in those quantities, unless they are the flat values
            themselves. Of shape (values, k), or (points, k / outcomes) if each outcome has its own
            block of the quantities. Many points thus need no matrix of rows × points.
        bias_bound: B, such that BᵀB is the covariance of a bias that the rows cannot show.
        unidentified: Which of the flat values the data say nothing about.
        freedom: The degrees of freedom of the variance.
        warnings: Reasons not to trust the values.
    """

    value: Tensor
    scores: Tensor
    rows: Batch | None
    gradients: Tensor | None = None
    bias_bound: Tensor | None = None
    unidentified: Tensor | None = None
    freedom: float = math.inf
    warnings: tuple[str | None, ...] = ()

    def _covariance_of(self, columns: slice) -> Tensor:
        scores = self.scores[:, columns]
        covariance = scores.T @ scores if self.rows is None else self.rows.covariance(scores)
        if self.bias_bound is None:
            return covariance
        return covariance + self.bias_bound[:, columns].T @ self.bias_bound[:, columns]

    def covariance(self) -> Tensor:
        """Return that of the flat values. The quantities must be one block."""
        covariance = self._covariance_of(slice(None))
        if self.gradients is None:
            return covariance
        return self.gradients @ covariance @ self.gradients.T

    def std_errors(self) -> Tensor:
        """Return those of the flat values."""
        if self.gradients is None:
            variances = self.covariance().diagonal()
        else:
            width = self.gradients.shape[1]
            starts = range(0, self.scores.shape[1], width)
            blocks = [self._covariance_of(slice(start, start + width)) for start in starts]
            by_block = [((self.gradients @ block) * self.gradients).sum(1) for block in blocks]
            variances = torch.stack(by_block, 1).flatten()
        errors = variances.clamp_min(0).sqrt()
        if self.unidentified is None:
            return errors
        return errors.masked_fill(self.unidentified, math.inf)


class Linearisation(Protocol):
    """A way to find the influence scores of any prediction or effect."""

    @property
    def samples(self) -> Sequence[Sample]:
        """The rows that its averages are over."""

    def linearise(self, query: Query) -> Influence: ...


def as_estimate(query: Query, influence: Influence, level: float) -> Estimate:
    """Put an interval around each value, or a band around all of them if the query is joint."""
    value = influence.value
    error = influence.std_errors().view(value.shape)
    width = critical_value(level, influence.freedom)
    if query.joint:
        largest = largest_of_normals(influence.covariance(), level)
        width *= max(1.0, largest / critical_value(level))
    if query.t is None:
        value = value[0]
        error = error[0]
    value = value.squeeze(-1)
    error = error.squeeze(-1)
    return Estimate(value, error, value - width * error, value + width * error, level)
