"""A regression on any number of columns: a line, level effects, curves, a network.

Each of the last three parts is kept only if it clearly predicts what the parts before it left.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.packing import Stored
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, inverse_root, with_constant
from smm_lightning.maths.variance import cluster_sums
from smm_lightning.optim import OptimisticAdam
from smm_lightning.regression.features import bumps
from smm_lightning.regression.network import BETAS, RATE, SPARSITY, fit_network, hidden
from smm_lightning.regression.regressor import Predictor, Regressor
from smm_lightning.regression.ridge import ridge
from smm_lightning.regression.smooth_terms import SmoothTerms, fit_smooth_terms
from smm_lightning.regression.training import Block, least_squares_steps, regrouped

MAX_CODE_COLUMNS = 32
# Rows in a step, over all ranks. Common rank counts divide it, and it divides a stream's chunks.
STEP_ROWS = 1680
# A second network also gets bumps along each of a few columns. It learns sharp shapes quickly,
# and smooth ones badly. They are shrunk less than columns are.
BUMPS, BUMP_SPARSITY = 64, 0.07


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


@dataclass(frozen=True)
class AdditiveFit(Predictor):
    """constant + [u, hidden(u)] · slopes + level effects + curves.

    `own` and `centre` give how far a row of the fit moved its own prediction through z.
    """

    constant: Tensor
    slopes: Tensor
    layers: list[Tensor]
    tables: list[Levels]
    own: Tensor
    centre: Tensor
    smooth_terms: SmoothTerms | None = None

    def features(self, u: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return u and the network's features, which are computed in `dtype`."""
        if not self.layers:
            return u
        inputs = u if self.layers[0].shape[1] == u.shape[1] else _with_bumps(u)
        return torch.cat([u, hidden([p.to(dtype) for p in self.layers], inputs.to(dtype))], 1)

    def __call__(self, u: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        value = torch.addmm(self.constant, self.features(u, dtype), self.slopes)
        for table in self.tables:
            index, known = table.find(u)
            value = value.addcmul(table.effects[index], known)
        return value if self.smooth_terms is None else value + self.smooth_terms(u)

    def leverage(self, u: Tensor) -> Tensor:
        value = torch.addmm(self.centre, u, self.own).square().sum(1, keepdim=True)
        for table in self.tables:
            if table.column < self.own.shape[1]:
                value = value + 1 / (table.counts[table.find(u)[0], None] + table.prior)
        return value

    def refined(
        self, blocks: Callable[[], Iterable[Block]], sample: int, ranks: Ranks
    ) -> "AdditiveFit":
        """Train any network for one pass, and then solve for the rest in another."""
        weights = [self.constant, self.slopes, *self.layers]

        def with_weights(weights: list[Tensor]) -> AdditiveFit:
            return replace(self, constant=weights[0], slopes=weights[1], layers=weights[2:])

        if self.layers:
            live = [part.clone().requires_grad_() for part in weights]
            steps = regrouped(blocks(), max(STEP_ROWS // ranks.size, 1))
            for average in least_squares_steps(
                with_weights(live),
                OptimisticAdam(live, RATE, betas=BETAS),
                steps,
                averaging=lambda step: 5 / (step + 50),
                ranks=ranks,
            ):
                weights = average
        return with_weights(weights)._solved_on(blocks(), sample, ranks)

    def _solved_on(self, blocks: Iterable[Block], sample: int, ranks: Ranks) -> "AdditiveFit":
        """Fit the slopes and the level effects again."""
        width, outputs = len(self.slopes) + 1, len(self.constant)
        sums = [self.slopes.new_zeros(width, width + outputs)]
        sums += [self.slopes.new_zeros(len(table.values), 1 + outputs) for table in self.tables]
        for u, target, weight in blocks:
            design, residual = with_constant(self.features(u)), target - self(u)
            sums[0] += cross(design, torch.cat([design, residual], 1), weight)
            for table, total in zip(self.tables, sums[1:], strict=True):
                index, known = table.find(u)
                total.index_add_(0, index, with_constant(residual) * weight[:, None] * known)
        if not all(ranks.sum(total).isfinite().all() for total in sums):
            raise ValueError(
                "The training data has NaN or infinite values. Repair or drop those rows."
            )
        step = torch.linalg.solve(
            sums[0][:, :width] + torch.eye(width).to(sums[0]), sums[0][:, width:]
        )
        tables = []
        for table, total in zip(self.tables, sums[1:], strict=True):
            # The step on the features has already moved the overall level.
            moves = total[:, 1:] - total[:, :1] * total[:, 1:].sum(0) / total[:, 0].sum()
            effects = (moves + total[:, :1] * table.effects) / (total[:, :1] + table.prior)
            tables.append(replace(table, effects=effects, counts=total[:, 0].clone()))
        own, centre = (part * (sample / sums[0][0, 0]).sqrt() for part in (self.own, self.centre))
        return AdditiveFit(
            self.constant + step[0], self.slopes + step[1:], self.layers, tables, own, centre
        )


def _with_bumps(u: Tensor) -> Tensor:
    count = min(16, BUMPS // u.shape[1])
    return u if count < 4 else bumps(u, count)


def _levels(
    column: int, u: Tensor, residual: Tensor, weight: Tensor, clusters: Tensor | None
) -> Levels | None:
    """Return a column's level effects, if its values repeat and differ beyond chance."""
    values, index = u[:, column].unique(return_inverse=True)
    rows, levels = len(u), len(values)
    if not 2 < levels <= 0.8 * rows:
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


class AdditiveRegressor(Regressor):
    """A `quick` fit has no network. `sharp` also tries one with bumps, in place of the curves.

    A fit that `refines` has no curves, as its network goes on learning and they would not.
    """

    @torch.no_grad()
    def fit(
        self, inputs: Tensor, target: Tensor, weight: Tensor, clusters: Tensor | None = None
    ) -> tuple[AdditiveFit, float]:
        u, z_width = inputs, self.instruments
        clusters = None if clusters is None else clusters.unique(return_inverse=True)[1]
        constant, line = ridge(target, u, weight, clusters)
        residual, tables = target - constant - u @ line.coefficients, []
        for column in spread(torch.arange(u.shape[1]), MAX_CODE_COLUMNS).tolist():
            if table := _levels(column, u, residual, weight, clusters):
                tables.append(table)
                residual = residual - table.effects[table.find(u)[0]]
        uncurved, curves = residual, None
        if not self.refines and (
            curves := fit_smooth_terms(u, line.coefficients, residual, weight, clusters)
        ):
            residual = residual - curves(u)
            shift, rest = ridge(residual, u, weight)
            residual = residual - shift - u @ rest.coefficients
        lowest, layers = math.inf, list[Tensor]()
        if not self.quick:
            lowest, layers = fit_network(u, residual, weight, clusters, SPARSITY, self.on_progress)
        if not self.quick and self.sharp and (wider := _with_bumps(u)) is not u:
            loss, other = fit_network(
                wider, uncurved, weight, clusters, BUMP_SPARSITY, self.on_progress
            )
            if other and loss < lowest:
                layers, curves = other, None
        slopes = torch.cat([torch.zeros_like(line.coefficients), *layers[4:]])
        fit = AdditiveFit(torch.zeros_like(constant), slopes, layers[:4], tables, u, u, curves)
        if curved := bool(tables or curves or layers):
            constant, line = ridge(target - fit(u), u, weight)
        slopes[: u.shape[1]] = line.coefficients
        # The leverage of z given x: a row's pull through x alone is absorbed by the model.
        inverse = line.root @ line.root[:z_width].T / len(u)
        own = inverse @ inverse_root(inverse[:z_width]) if z_width else inverse
        own = F.pad(own, (0, z_width - own.shape[1]))
        fit = replace(fit, constant=constant, own=own, centre=-weight @ u @ own)
        return fit, math.inf if curved else line.evidence
