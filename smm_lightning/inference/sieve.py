"""Features Φ(t, x) in which a fitted network may be wrong, scaled by how wrong it may be.

Each coefficient has a standard normal prior, in standard deviations of the residual.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import on_device
from smm_lightning.data.parts import as_columns
from smm_lightning.data.sample import SAMPLE_ROWS
from smm_lightning.data.units import narrowed
from smm_lightning.inference.level import Level
from smm_lightning.maths.devices import HOST
from smm_lightning.maths.linalg import flat, median, products, with_constant
from smm_lightning.nuisance.features import Whitening, kernel_map, soft_steps
from smm_lightning.nuisance.ridge import ridge
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.start.search import Regression
from smm_lightning.start.sparse_iv import fit_sparse_iv
from smm_lightning.start.terms import Dictionary, has_role
from smm_lightning.wrapping.jacobian import in_chunks

# A model is stiff if its start missed the regression's effects by this share of mean ψ². Without
# covariates, bands are finer and the regression is cheap.
STIFF, STIFF_WITHOUT_X = 0.02, 0.005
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
# The factors on the errors in t that are weighed. With no evidence, their root mean square is one.
FACTORS = torch.logspace(-2, 0.5, 11, dtype=torch.float64)


def is_stiff(misfit: float, rows: Batch) -> bool:
    return misfit >= (STIFF_WITHOUT_X if rows.x is None else STIFF)


@dataclass(frozen=True)
class Missed:
    """The regression's change with t less the model's, from a typical treatment on."""

    moment: Moment
    regression: Regression
    typical: Batch

    @classmethod
    def of(cls, moment: Moment, design: Design, rows: Batch) -> "Missed":
        typical = replace(rows[:1], t=median(flat(rows.t)).view_as(rows.t[:1]))
        design, rows = on_device(design, HOST), rows.subpanel(SAMPLE_ROWS).to(HOST)
        y = flat(rows.y).double() / moment.traits.moment_scale.to(HOST)
        found = fit_sparse_iv(
            Dictionary(design, design.convert(rows), y), controlled=design.controlled
        )
        return cls(moment, found.only(lambda term: has_role(term, "t")), typical)

    def __call__(self, t: Tensor, x: Any) -> Tensor:
        z = self.typical.z.expand(len(t), *self.typical.z.shape[1:])
        pair = [Batch(own, z, z, x) for own in (t, self.typical.t.expand(t.shape))]
        dictionary, scale = self.regression.dictionary, self.moment.traits.moment_scale
        inputs = dictionary.inputs(pair[0].to(HOST))
        theirs = [self.regression(dictionary.with_treatment(inputs, b.to(HOST))) for b in pair]
        ours = torch.stack([flat(self.moment.predict(rows)) for rows in pair])
        return (theirs[0] - theirs[1]).to(scale) * scale - (ours[0] - ours[1])


class Sieve:
    """Evaluates a fitted model together with its features."""

    def __init__(
        self, moment: Moment, design: Design, sample: Batch, level: Level, missed: Missed | None
    ) -> None:
        assert design.treatment_model is not None
        self.caller, self.units, self.outcomes = moment.caller, design.units, len(moment.scale)
        few, self.usual, self.level = sample.some(2048), design.treatment_model.usual, level
        self.missed = missed
        if sample.x is not None:
            self.x_axes = Whitening.of(self.columns(few.x), few.shares(), MAX_FEATURES)
        fitted, own = self._model(few.t, few.x).tensor_split([self.outcomes], 1)
        self.own_axes = Whitening.of(own, few.shares(), MAX_FEATURES)
        grid = torch.linspace(-5, 5, 41).to(fitted)[:, None]
        self.curve, self.detail = (
            kernel_map(grid, length, tolerance=1e-3, max_rank=24)
            for length in (LENGTH, DETAIL_LENGTH)
        )

        smooth = self.curve.on_each(self.units.treatments(few))
        best = fitted if missed is None else fitted + missed(few.t, few.x)
        self.trend = ridge(best, smooth, few.shares())
        some = sample.subpanel(2048)
        residual = some.panel.within(flat(some.y).double() - flat(moment.predict(some)))
        self.noise = (some.shares() @ residual.square()).sqrt().clamp_min(1e-150)
        start = 1 + len(self.units.t_mean)
        self.curves = slice(
            start, start + (start - 1) * sum(len(k.mix) for k in (self.curve, self.detail))
        )
        self.bend = moment.second_differences(few).square().mean(0).sqrt() / self.noise
        self.bend = self.bend.hypot((best - fitted).std(0) / self.noise)

    def columns(self, x: Any) -> Tensor:
        """Return the covariates as standardised columns."""
        units = self.units
        columns = as_columns(x, units.x_widths) - units.u_mean[units.z_width :]
        return narrowed(columns / units.u_scale[units.z_width :], 0)

    def _model(self, t: Tensor, x: Any) -> Tensor:
        caller, rows = self.caller, Batch.to_predict(t, x)
        return in_chunks(caller, rows, lambda part: caller.with_features(part.t, part.x)).double()

    def covariates(self, x: Any, usual: Tensor, level: Tensor) -> Tensor:
        """Return E[t | x] and the level of the data's own rows, and then the main axes of x."""
        return torch.cat([usual, level, self.x_axes(self.columns(x))], 1)

    def _of_new_rows(self, x: Any) -> Tensor:
        columns = self.columns(x)
        return torch.cat([self.usual(columns), self.level.at(columns), self.x_axes(columns)], 1)

    def __call__(self, t: Tensor, x: Any, covariates: Tensor | None = None) -> Tensor:
        """Return f, and then Φ. `covariates` saves computing them again."""
        model, scaled = self._model(t, x), self.units.standardised(t)
        own = self.own_axes(model[:, self.outcomes :])
        fitted, smooth = model[:, : self.outcomes], self.curve.on_each(scaled)
        detail = self.detail.on_each(scaled)
        missed = fitted[:, :0] if self.missed is None else self.missed(t, x)
        best = fitted if self.missed is None else fitted + missed
        wiggles = (best - self.trend[0] - smooth @ self.trend[1].coefficients) / self.noise
        parts = [fitted, FREE * with_constant(scaled), CURVE * smooth, DETAIL * detail]
        parts += [WIGGLES * wiggles, missed / self.noise[: missed.shape[1]], OWN * own]
        if x is not None:
            given = self._of_new_rows(x) if covariates is None else covariates
            usual, level, axes = given.tensor_split(
                [scaled.shape[1], scaled.shape[1] + self.outcomes], 1
            )
            parts[0] = fitted + level
            varying = products(scaled - usual, torch.cat([usual, axes], 1))
            parts += [FREE * usual, LEVELS * soft_steps(usual, 3), LEVELS * axes, VARYING * varying]
        return torch.cat(parts, 1)

    def slopes(self, gradients: Tensor) -> Tensor:
        """Return the part of some quantities' gradients on Φ that is on the standardised t."""
        return gradients[:, 1 : self.curves.start] / FREE

    def prior(self, slopes: Tensor, moments: Tensor, outcome: int) -> Tensor:
        """Return each coefficient's prior size, given moments with unit noise and their slopes.

        The errors in t are smaller where the fit is straight, and the moments rule large ones out.
        """
        sizes, grid = slopes.new_ones(slopes.shape[1]), FACTORS.to(slopes)
        sizes[self.curves] = 0
        chances = log_evidence(slopes * sizes, slopes[:, self.curves], moments, grid).softmax(0)
        sizes[self.curves] = (chances @ grid.square()).sqrt().hypot(self.bend[outcome]).clamp_max(1)
        return sizes


def log_evidence(others: Tensor, own: Tensor, moments: Tensor, sizes: Tensor) -> Tensor:
    """Return it for each size s, if the moments are N(0, I + others·othersᵀ + s²·own·ownᵀ)."""
    root = torch.linalg.cholesky(others @ others.T + torch.eye(len(others)).to(others))
    white = torch.linalg.solve_triangular(root, torch.cat([moments[:, None], own], 1), upper=False)
    axes, values, _ = torch.linalg.svd(white[:, 1:], full_matrices=False)
    signal = (sizes[:, None] * values).square()
    return ((white[:, 0] @ axes).square() * signal / (1 + signal) - signal.log1p()).sum(1) / 2
