"""Features Φ(t, x) in which a fitted network may be wrong, scaled by how wrong it may be.

Each coefficient has a standard normal prior, in standard deviations of the residual.
"""

from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import as_columns
from smm_lightning.data.units import narrowed
from smm_lightning.maths.linalg import flat, products, with_constant
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.regression.features import Whitening, kernel_map, soft_steps
from smm_lightning.regression.learner import Learner
from smm_lightning.regression.ridge import ridge
from smm_lightning.wrapping.jacobian import in_chunks

# The level, the slopes in t and the part of x that moves t are left to the data alone.
FREE = 100.0
# A smooth error in each treatment: its size, and its length in standard deviations of t.
CURVE, LENGTH = 1.3, 1.2
# The same for a finer error beside it.
DETAIL, DETAIL_LENGTH = 0.11, 0.6
# The share of the fit's own wiggles, beyond the smooth error's reach, that may be spurious.
WIGGLES = 0.5
# Errors along the model's last features, in the level given x, and in slopes that vary with x.
OWN, LEVELS, VARYING = 0.25, 0.6, 0.25
MAX_FEATURES = 24


class Sieve:
    """Evaluates a fitted model together with its features."""

    def __init__(self, moment: Moment, design: Design, sample: Batch, means: Tensor) -> None:
        """`means` are μ on the sample."""
        self.caller, self.units, self.outcomes = moment.caller, design.units, len(moment.scale)
        few, self.usual = sample.some(2048), None
        if sample.x is not None:
            x = self.columns(sample.x)
            labels, weight = design.labels(sample), sample.shares()
            self.usual = Learner().fit(x, means, weight, labels)[0]
            self.x_axes = Whitening.of(self.columns(few.x), few.shares(), MAX_FEATURES)
        fitted, own = self._model(few.t, few.x).tensor_split([self.outcomes], 1)
        self.own_axes = Whitening.of(own, few.shares(), MAX_FEATURES)
        grid = torch.linspace(-5, 5, 41).to(means)[:, None]
        self.curve, self.detail = (
            kernel_map(grid, length, tolerance=1e-3, max_rank=24)
            for length in (LENGTH, DETAIL_LENGTH)
        )

        smooth = self.curve.on_each(self.units.treatments(few))
        self.trend = ridge(fitted, smooth, few.shares())
        self.noise = (few.shares() @ (flat(few.y) - fitted).square()).sqrt().clamp_min(1e-150)

    def columns(self, x: Any) -> Tensor:
        """Return the covariates as standardised columns."""
        units = self.units
        columns = as_columns(x, units.x_widths) - units.u_mean[units.z_width :]
        return narrowed(columns / units.u_scale[units.z_width :], 0)

    def _model(self, t: Tensor, x: Any) -> Tensor:
        caller, rows = self.caller, Batch(t, t, t, x)
        return in_chunks(caller, rows, lambda part: caller.with_features(part.t, part.x)).double()

    def covariates(self, x: Any) -> Tensor:
        """Return E[t | x], and then the main axes of x."""
        assert self.usual is not None
        columns = self.columns(x)
        return torch.cat([self.usual(columns), self.x_axes(columns)], 1)

    def __call__(self, t: Tensor, x: Any, covariates: Tensor | None = None) -> Tensor:
        """Return f, and then Φ. `covariates` saves computing them again."""
        model, scaled = self._model(t, x), self.units.treatments(Batch(t, t, t))
        own = self.own_axes(model[:, self.outcomes :])
        fitted, smooth = model[:, : self.outcomes], self.curve.on_each(scaled)
        detail = self.detail.on_each(scaled)
        wiggles = (fitted - self.trend[0] - smooth @ self.trend[1].coefficients) / self.noise
        parts = [fitted, FREE * with_constant(scaled), CURVE * smooth, DETAIL * detail]
        parts += [WIGGLES * wiggles, OWN * own]
        if x is not None:
            given = self.covariates(x) if covariates is None else covariates
            usual, axes = given[:, : scaled.shape[1]], given[:, scaled.shape[1] :]
            varying = products(scaled - usual, given)
            parts += [FREE * usual, LEVELS * soft_steps(usual, 3), LEVELS * axes, VARYING * varying]
        return torch.cat(parts, 1)

    def prior(self, slopes: Tensor, moments: Tensor, outcome: int) -> Tensor:
        """Return each coefficient's prior size, given moments with unit noise and their slopes."""
        return slopes.new_ones(slopes.shape[1])
