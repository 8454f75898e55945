"""An additive regression on any number of columns: a line, curves and level effects.

The last two are kept only if they clearly predict what the parts before them left. All three have
few degrees of freedom for each row, so leaving single rows out stands in for folds.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.folds import Sampling
from smm_lightning.data.packing import Stored
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, inverse_root, partial_out, with_constant
from smm_lightning.maths.variance import cluster_sums
from smm_lightning.nuisance.curves import Curves
from smm_lightning.nuisance.regressor import Block, Predictor, Regressor
from smm_lightning.nuisance.ridge import Ridge, effective_rows, ridge
from smm_lightning.nuisance.smooth_terms import SmoothTerms, fit_smooth_terms

# The columns that may get level effects, and the fewest values for which a covariate needs them.
MAX_CODE_COLUMNS, MANY_LEVELS = 32, 32
# The squared z-score that one column may reach by chance.
CHANCE = 9.0


@dataclass(frozen=True)
class Levels(Stored):
    """An effect for each value of one column, shrunk as if by `prior` more rows of zero."""

    column: int
    values: Tensor
    effects: Tensor
    counts: Tensor
    prior: float

    def find(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's level, and whether its value is a known one."""
        column = u[:, self.column].contiguous()
        index = torch.searchsorted(self.values, column).clamp_max_(len(self.values) - 1)
        return index, (self.values[index] == column)[:, None]

    def leverage(self, u: Tensor) -> Tensor:
        index, known = self.find(u)
        return known / (self.counts[index, None] + self.prior)


def fit_levels(
    column: int, least: int, u: Tensor, residual: Tensor, weight: Tensor, clusters: Tensor | None
) -> Levels | None:
    """Return a column's level effects, if it has `least` values that repeat, and that matter."""
    values, index = u[:, column].unique(return_inverse=True)
    rows, levels = len(u), len(values)
    if not least <= levels <= 0.8 * rows:
        return None
    weight = weight * rows
    parts = torch.cat([weight[:, None], weight[:, None] ** 2, weight[:, None] * residual], 1)
    sums = parts.new_zeros(levels, parts.shape[1]).index_add_(0, index, parts)
    counts, totals = sums[:, 0], sums[:, 2:]
    between = float((totals.square().sum(1) / counts).sum())
    within = (float(weight @ residual.square().sum(1)) - between) / (rows - levels) + 1e-12
    chance = float((sums[:, 1] / counts).sum())
    if clusters is not None:
        # Rows of one cluster agree by chance, too.
        scores = weight[:, None] * residual / counts[index, None].sqrt()
        cells = cluster_sums(scores, clusters * levels + index)
        chance = max(chance, float(cells.square().sum()) / within)
    if between / within < chance * (1 + 3 * (2 / levels + 2 / (rows - levels)) ** 0.5) + 6:
        return None
    prior = rows / (between / within - chance)
    return Levels(column, values, totals / (counts + prior)[:, None], counts, prior)


def _adaptive_ridge(
    target: Tensor, u: Tensor, weight: Tensor, clusters: Tensor | None = None
) -> tuple[Tensor, Ridge]:
    """Penalise a column less as far as it predicts the target by itself, beyond chance.

    Under one penalty for all, a few strong columns would let hundreds of idle ones fit the noise.
    """
    columns, rest = (values - weight @ values for values in (u, target))
    variances = (weight @ columns.square())[:, None] * (weight @ rest.square())
    shares = (cross(columns, rest, weight).square() / variances.clamp_min(1e-300)).amax(1)
    sizes = (
        (shares * effective_rows(weight) / (CHANCE + 2 * math.log(max(len(shares), 1))))
        .clamp_min(1)
        .sqrt()
    )
    constant, fit = ridge(target, u * sizes, weight, clusters)
    return constant, Ridge(
        sizes[:, None] * fit.coefficients, sizes[:, None] * fit.root, fit.evidence
    )


def _left_out_share(degrees: float, treatments: int, instruments: int) -> float:
    """Return how much of a row's pull on its own μ to take out, given z's degrees of freedom.

    Two-stage least squares is biased by the instruments that it has beyond the treatments. Taking
    out all of the pull would bias it the other way, by the number of treatments.
    """
    needed = min(treatments, instruments) - 1
    return max(1 - needed / max(degrees, 1e-12), 0.0)


@dataclass(frozen=True)
class AdditiveFit(Predictor):
    """constant + u · slopes + level effects + curves.

    `own` and `centre` give how far a row of the fit moved its own prediction through z.
    """

    constant: Tensor
    slopes: Tensor
    tables: list[Levels]
    own: Tensor
    centre: Tensor
    smooth_terms: SmoothTerms | None = None

    @classmethod
    def line(cls, u: Tensor, target: Tensor, weight: Tensor) -> "AdditiveFit":
        """Return a ridge regression alone."""
        constant, found = ridge(target, u, weight)
        return cls(constant, found.coefficients, [], u.new_zeros(u.shape[1], 0), u.new_zeros(0))

    def __call__(self, u: Tensor, folds: Tensor | None = None) -> Tensor:
        value = torch.addmm(self.constant, u, self.slopes)
        for table in self.tables:
            index, known = table.find(u)
            value = value.addcmul(table.effects[index], known)
        return value if self.smooth_terms is None else value + self.smooth_terms(u)

    def leverage(self, u: Tensor) -> Tensor:
        line = torch.addmm(self.centre, u, self.own).square().sum(1, keepdim=True)
        return sum((t.leverage(u) for t in self.tables if t.column < self.own.shape[1]), line)

    def own_part(self, u: Tensor, residual: Tensor, weight: Tensor) -> Tensor | float:
        if not (tables := [table for table in self.tables if table.column >= self.own.shape[1]]):
            return 0.0
        leverage = (weight * sum(table.leverage(u) for table in tables)).clamp_max(0.9)
        return residual * leverage / (1 - leverage)

    @property
    def is_smooth(self) -> bool:
        return not self.tables


def _solved_on(fit: AdditiveFit, blocks: Iterable[Block], sample: int) -> AdditiveFit:
    """Improve a fit to `sample` rows on many more, which also show finer detail of its curves."""
    curves = fit.smooth_terms
    detail = None
    if curves:
        at_knots = Curves.of(curves.knots.T, "local")(curves.knots.T)
        detail = replace(
            curves, tables=at_knots.unflatten(1, (len(curves.knots), -1)).transpose(0, 1)
        )

    def features(u: Tensor) -> Tensor:
        return torch.cat([u, detail.features(u)], 1) if detail else u

    width, outputs = 1 + features(fit.slopes.T).shape[1], len(fit.constant)
    sums = [fit.slopes.new_zeros(width, width + outputs)]
    sums += [fit.slopes.new_zeros(len(table.values), 1 + outputs) for table in fit.tables]
    for u, target, weight in blocks:
        design, residual = with_constant(features(u)), target - fit(u)
        sums[0] += cross(design, torch.cat([design, residual], 1), weight)
        for table, total in zip(fit.tables, sums[1:], strict=True):
            index, known = table.find(u)
            total.index_add_(0, index, with_constant(residual) * weight[:, None] * known)
    if not all(total.isfinite().all() for total in sums):
        raise ValueError("The training data has NaN or infinite values. Repair or drop those rows.")
    step = torch.linalg.solve(sums[0][:, :width] + torch.eye(width).to(sums[0]), sums[0][:, width:])
    level, slopes, bends = step.tensor_split([1, 1 + len(fit.slopes)])
    if curves and detail:
        curves = replace(curves, tables=curves.tables + detail.weighted(bends).tables)
    tables = []
    for table, total in zip(fit.tables, sums[1:], strict=True):
        # The step on the features has already moved the overall level.
        moves = total[:, 1:] - total[:, :1] * total[:, 1:].sum(0) / total[:, 0].sum()
        effects = (moves + total[:, :1] * table.effects) / (total[:, :1] + table.prior)
        tables.append(replace(table, effects=effects, counts=total[:, 0].clone()))
    own, centre = (part * (sample / sums[0][0, 0]).sqrt() for part in (fit.own, fit.centre))
    return AdditiveFit(fit.constant + level[0], fit.slopes + slopes, tables, own, centre, curves)


class AdditiveRegressor(Regressor):
    """A `quick` fit has only smooth curves."""

    @torch.no_grad()
    def fit(self, inputs: Tensor, target: Tensor, sampling: Sampling) -> tuple[AdditiveFit, float]:
        u, z_width = inputs, self.instruments
        weight, clusters = sampling.weight, sampling.clusters
        clusters = None if clusters is None else clusters.unique(return_inverse=True)[1]
        constant, line = _adaptive_ridge(target, u, weight, clusters)
        residual, tables = target - constant - u @ line.coefficients, []
        if curves := fit_smooth_terms(
            u, line.coefficients, residual, sampling, z_width, sharp=not self.quick
        ):
            residual = partial_out(
                residual - curves(u), with_constant(u @ curves.directions.T), weight
            )
        for column in spread(torch.arange(u.shape[1]), MAX_CODE_COLUMNS).tolist():
            least = 3 if column < z_width else MANY_LEVELS
            if table := fit_levels(column, least, u, residual, weight, clusters):
                tables.append(table)
                residual = residual - table.effects[table.find(u)[0]]
        if curved := bool(tables or curves):
            rest = AdditiveFit(0 * constant, 0 * line.coefficients, tables, u, u, curves)
            constant, line = _adaptive_ridge(target - rest(u), u, weight)
        # The leverage of z given x: a row's pull through x alone is absorbed by the model.
        inverse = line.root @ line.root[:z_width].T / len(u)
        own = inverse @ inverse_root(inverse[:z_width]) if z_width else inverse
        own = F.pad(own, (0, z_width - own.shape[1]))
        if z_width:
            pulls = len(u) * weight @ ((u - weight @ u) @ own).square().sum(1)
            own = own * _left_out_share(float(pulls), target.shape[1], z_width) ** 0.5
        fit = AdditiveFit(constant, line.coefficients, tables, own, -weight @ u @ own, curves)
        if self.more_rows:
            fit = _solved_on(fit, self.more_rows(), len(u))
        return fit, math.inf if curved else line.evidence
