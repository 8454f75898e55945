"""More ways in which a network may be wrong at a given x, which an average over x would cancel.

They are rough random functions of the covariates that the fit depends on: one in the level, one in
each slope in t, and one in each short stretch of t, as where a threshold moves with x. The sizes
of the first two are weighed by the evidence in the residuals.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.sieve import Sieve, log_evidence
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat, products, with_constant
from smm_lightning.nuisance.features import FeatureMap, soft_steps
from smm_lightning.nuisance.ridge import ridge
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment

# The features of the level, and of all slopes together, and the rows that they are built on.
RANK, LANDMARKS = 96, 512
# The distance over which an error keeps its course, in standard deviations of what the fit uses.
LENGTH = 0.6
# The share of that distance that all covariates have alike, as the fit may have missed some.
EVEN = 0.05
# A field is at least this share of the fit's own curvature in x: in the level, which each row shows
# directly, and in the slopes.
LEAST = 0.2, 1.0
# The instruments blur the stretches too much to weigh them. They get this share of the fit's own
# curvature in t, and are left out if that is negligible.
STRETCH_SHARE, NEGLIGIBLE = 0.35, 0.01
# The middles of the stretches, in standard deviations of t, and the features of each.
STRETCHES, STRETCH_RANK = torch.linspace(-2.5, 2.5, 11, dtype=torch.float64), 8
# The sizes that are weighed, in standard deviations of the residual.
SIZES = torch.logspace(-1.5, 1, 11, dtype=torch.float64)


def _relevance(columns: Tensor, values: Tensor) -> Tensor:
    """Return the share of the values' variation that a curve in each column follows."""
    curves = torch.stack([with_constant(soft_steps(c[:, None], 5)) for c in columns.unbind(1)])
    values = values - values.mean(0)
    loadings = curves.mT @ values
    explained = (loadings * (torch.linalg.pinv(curves.mT @ curves, 1e-9) @ loadings)).sum((1, 2))
    chance = 2 * curves.shape[2] / len(values) * values.square().sum()
    explained = (explained - chance).clamp_min(1e-30)
    return explained / explained.sum()


def _curvature(columns: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """Return the variance that a line leaves of each of the values."""
    level, line = ridge(values, columns, weight)
    return weight @ (values - level - columns @ line.coefficients).square()


@dataclass
class Field(FeatureMap):
    """A random function of x with unit variance and an exponential kernel, by Nyström's method."""

    metric: Tensor
    landmarks: Tensor
    axes: Tensor

    @classmethod
    def of(cls, columns: Tensor, values: Tensor, rank: int) -> "Field":
        """Measure distances along the columns that the values depend on."""
        shares = _relevance(columns, values).sqrt()
        metric = ((1 - EVEN) * shares / shares.sum() + EVEN / len(shares)).sqrt() / LENGTH
        landmarks = spread(columns, LANDMARKS) * metric
        sizes, axes = torch.linalg.eigh((-torch.cdist(landmarks, landmarks)).exp())
        kept = (sizes > 1e-6).nonzero()[-rank:, 0]
        return cls(metric, landmarks, axes[:, kept] / sizes[kept].sqrt())

    @property
    def width(self) -> int:
        return self.axes.shape[1] + 1

    def __call__(self, columns: Tensor, *, new: bool = False) -> Tensor:
        """Return its leading features, then the size of the rest, which only `new` points get.

        The data thus say nothing about that rest, and it keeps its whole prior variance.
        """
        blocks = (columns * self.metric).split(8192)
        leading = torch.cat([(-torch.cdist(b, self.landmarks)).exp_() @ self.axes for b in blocks])
        rest = (1 - leading.square().sum(1, keepdim=True)).clamp_min(0).sqrt()
        return torch.cat([leading, rest * new], 1)


class PointwiseSieve(Sieve):
    """The features of `Sieve`, then those of the level, the slopes and the stretches."""

    def __init__(self, moment: Moment, design: Design, sample: Batch, *learnt: Any) -> None:
        super().__init__(moment, design, sample, *learnt)
        few, self.treatments = sample.some(2048), len(design.units.t_mean)
        values = few.t.unique(dim=0)
        places = ((torch.arange(4) + 0.5) / 4 * len(values)).long().unique().tolist()
        points = [values[place].expand(few.t.shape) for place in places]
        fits = torch.stack([self._model(t, few.x)[:, : self.outcomes] for t in points]) / self.noise
        middle, columns = fits.mean(0), self.columns(few.x)
        scaled = torch.stack([self.units.standardised(t)[0] for t in points])
        slopes = (fits - middle) / scaled.var(0, correction=0).sum().sqrt().clamp_min(1e-150)
        self.in_level = Field.of(columns, middle, RANK)
        self.in_slope, self.in_stretch = (
            Field.of(columns, flat(slopes.transpose(0, 1)), -(-rank // self.treatments))
            for rank in (RANK, STRETCH_RANK)
        )
        curvature = [_curvature(columns, v, few.shares()) for v in (middle, *slopes)]
        trend = with_constant(scaled)
        bends = (fits.flatten(1) - trend @ torch.linalg.pinv(trend) @ fits.flatten(1)).view_as(fits)
        size = STRETCH_SHARE * float(bends.square().mean((0, 1)).amax().sqrt())
        self.stretch_size = size
        self.stretches = (STRETCHES if size > NEGLIGIBLE else STRETCHES[:0]).to(scaled)
        sizes = torch.stack([curvature[0], torch.stack(curvature[1:]).mean(0)], 1).sqrt()
        self.least = sizes * sizes.new_tensor(LEAST)

    def _fields(self, x: Any, *, new: bool) -> list[Tensor]:
        fields = self.in_level, self.in_slope, self.in_stretch
        return [field(self.columns(x), new=new) for field in fields]

    def covariates(self, x: Any, usual: Tensor, level: Tensor) -> Tensor:
        return torch.cat([super().covariates(x, usual, level), *self._fields(x, new=False)], 1)

    def _of_new_rows(self, x: Any) -> Tensor:
        return torch.cat([super()._of_new_rows(x), *self._fields(x, new=True)], 1)

    def __call__(self, t: Tensor, x: Any, covariates: Tensor | None = None) -> Tensor:
        given = self._of_new_rows(x) if covariates is None else covariates
        widths = [field.width for field in (self.in_level, self.in_slope, self.in_stretch)]
        given, level, slope, stretch = given.split([given.shape[1] - sum(widths), *widths], 1)
        scaled = self.units.standardised(t)
        varying = products(scaled - given[:, : self.treatments], slope)
        distances = (scaled[:, :, None] - self.stretches) / float(STRETCHES[1] - STRETCHES[0])
        tents = self.stretch_size * (1 - distances.abs()).clamp_min(0).flatten(1)
        bends = products(tents, with_constant(stretch))
        return torch.cat([super().__call__(t, x, given), level, varying, bends], 1)

    def prior(self, slopes: Tensor, moments: Tensor, outcome: int) -> Tensor:
        """Give each field the posterior mean of its log size, one after the other."""
        end = slopes.shape[1] - self.treatments * len(self.stretches) * (self.in_stretch.width + 1)
        middle = end - self.treatments * self.in_slope.width
        groups = slice(middle - self.in_level.width, middle), slice(middle, end)
        sizes, grid = super().prior(slopes, moments, outcome), SIZES.to(slopes)
        for _ in range(2):
            for group, least in zip(groups, self.least[outcome], strict=True):
                sizes[group] = 0
                chances = log_evidence(slopes * sizes, slopes[:, group], moments, grid).softmax(0)
                sizes[group] = (chances @ grid.log()).exp().hypot(least)
        return sizes
