"""The learner of every auxiliary regression: an additive one, and boosted trees for the rest."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.folds import Sampling
from smm_lightning.nuisance.additive import AdditiveRegressor
from smm_lightning.nuisance.regressor import Predictor, Regressor, shift_of
from smm_lightning.nuisance.trees import Trees, grow_trees


@dataclass(frozen=True)
class BoostedFit(Predictor):
    """A base, plus trees on the covariates alone, plus trees on all inputs.

    The first cancel exactly when the instruments change, however much noise they have followed.
    """

    base: Predictor
    instruments: int
    on_covariates: Trees | None
    on_all: Trees | None

    def __call__(self, inputs: Tensor, folds: Tensor | None = None) -> Tensor:
        value = self.base(inputs, folds)
        if self.on_covariates:
            value = value + self.on_covariates(inputs[:, self.instruments :], folds)
        return value + self.on_all(inputs, folds) if self.on_all else value

    def with_shift(
        self, inputs: Tensor, folds: Tensor | None, instruments: int
    ) -> tuple[Tensor, Tensor]:
        value, shift = self.base.with_shift(inputs, folds, instruments)
        if self.on_covariates:
            value = value + self.on_covariates(inputs[:, self.instruments :], folds)
        if self.on_all:
            trees, more = shift_of(self.on_all, inputs, folds, instruments)
            value, shift = value + trees, shift + more
        return value, shift

    def leverage(self, inputs: Tensor) -> Tensor:
        return self.base.leverage(inputs)

    def own_part(self, inputs: Tensor, residual: Tensor, weight: Tensor) -> Tensor | float:
        return self.base.own_part(inputs, residual, weight)

    @property
    def is_smooth(self) -> bool:
        return False


class Learner(Regressor):
    """A `quick` fit has no trees."""

    @torch.no_grad()
    def fit(self, inputs: Tensor, target: Tensor, sampling: Sampling) -> tuple[Predictor, float]:
        base, evidence = AdditiveRegressor(**vars(self)).fit(inputs, target, sampling)
        if self.quick:
            return base, evidence
        residual, x = target - base(inputs), inputs[:, self.instruments :]
        on_covariates = grow_trees(x, residual, sampling) if x.shape[1] else None
        if on_covariates:
            residual = residual - on_covariates(x, sampling.folds)
        on_all = grow_trees(inputs, residual, sampling) if self.instruments else None
        if on_covariates or on_all:
            return BoostedFit(base, self.instruments, on_covariates, on_all), math.inf
        return base, evidence
