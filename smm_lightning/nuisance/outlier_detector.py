"""Telling the rows that do not belong, before a fit and whatever its model.

The outlier detector predicts t from z and x, and y from all three. Neither regression is causal,
and neither needs to be: a wrong value is far from what the rest of its row leads one to expect.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import Sampling
from smm_lightning.data.packing import Stored
from smm_lightning.data.parts import as_columns, widths
from smm_lightning.data.units import narrowed
from smm_lightning.maths.linalg import flat, mean_and_scale, median
from smm_lightning.maths.seeds import seeded
from smm_lightning.nuisance.additive import AdditiveFit, AdditiveRegressor
from smm_lightning.nuisance.gross_outliers import MOST, Cutoffs, examined
from smm_lightning.nuisance.robust import RobustFit, fit_robust
from smm_lightning.nuisance.tails import resolution, tail_limit

# No residual is a fault under this share of a column's spread, or under this many median ones.
FINEST, NEAREST = 0.005, 4.0


@dataclass(frozen=True)
class Band(Stored):
    """Where some columns of t or y are expected, given the rest of their row.

    Attributes:
        columns: Which ones.
        fit: Their prediction.
        centre: The mean of what their noise may depend on.
        scale: Its standard deviation.
        noise: The log of how much noisier than most rows a row is expected to be.
        limits: How far a residual may go below zero, and how far above.
    """

    columns: Tensor
    fit: RobustFit
    centre: Tensor
    scale: Tensor
    noise: AdditiveFit
    limits: Tensor

    def residuals(self, values: Tensor, inputs: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals, and the factor by which each is expected to exceed a usual one."""
        mean, inflation = self.fit(inputs)
        noise = self.noise((given - self.centre) / self.scale).clamp_min(0).exp()
        return values[:, self.columns] - mean, inflation * noise

    def excess(self, residual: Tensor, factor: Tensor) -> Tensor:
        return (residual / factor / self.limits[:, None]).amax((0, 2))


def _exogenous(rows: Batch, x_widths: list[int]) -> Tensor:
    parts = [flat(rows.z).double(), *([] if rows.x is None else [as_columns(rows.x, x_widths)])]
    return narrowed(torch.cat(parts, 1), parts[0].shape[1])


@dataclass(frozen=True)
class OutlierDetector(Stored):
    """A fixed rule for any rows, which depends on their own values alone.

    Attributes:
        x_widths: The columns that each part of x has.
        cutoffs: Limits on the `examined` columns of z, t and y that no band covers.
        coarse: Which of those of t have no band.
        usual: The medians of t, y and z, which stand in for the values of a rejected row.
        treatment: The band of t.
        outcome: That of y.
        bar: How many times a row must exceed a limit. Above one, more rows looked wrong than may.
        share: The share of the sampled rows that looked wrong.
    """

    x_widths: list[int]
    cutoffs: list[Cutoffs]
    coarse: Tensor
    usual: list[Tensor]
    treatment: Band | None = None
    outcome: Band | None = None
    bar: float = 1.0
    share: float = 0.0

    def _before_outcome(self, rows: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Return the excess so far, what y is predicted from, and what its noise may depend on."""
        u, values = _exogenous(rows, self.x_widths), [examined(v) for v in (rows.z, rows.t, rows.y)]
        pairs = zip(self.cutoffs, values, strict=True)
        excess = torch.cat([cutoff.excess(v) for cutoff, v in pairs], 1).amax(1)
        inputs = [narrowed(flat(rows.t).double(), 0), u]
        if self.treatment:
            residual, factor = self.treatment.residuals(values[1], u, u)
            excess = excess.maximum(self.treatment.excess(residual, factor))
            inputs.insert(1, residual)
        # Noise that could vary with any t would explain away the rows whose t is wrong.
        return excess, torch.cat(inputs, 1), torch.cat([u, values[1][:, self.coarse]], 1)

    def excess(self, rows: Batch) -> Tensor:
        """Return how many times each row exceeds the limit that it exceeds most."""
        excess, inputs, given = self._before_outcome(rows.without_features())
        if not self.outcome:
            return excess
        found = self.outcome.residuals(examined(rows.y), inputs, given)
        return excess.fmax(self.outcome.excess(*found))

    def rejects(self, rows: Batch) -> Tensor:
        return self.excess(rows) > self.bar

    @torch.no_grad()
    def __call__(self, rows: Batch) -> Batch:
        """Give the rejected rows a weight of zero, and values that no model overflows on."""
        wrong = self.rejects(rows)
        t, y, z = (
            torch.where(wrong.view(-1, *[1] * usual.ndim), usual.to(own), own)
            for usual, own in zip(self.usual, (rows.t, rows.y, rows.z), strict=True)
        )
        return replace(rows, t=t, y=y, z=z, weight=rows.weights().masked_fill(wrong, 0))


def _is_coarse(values: Tensor, contamination: float) -> Tensor:
    """Return which columns have a value that too many rows share for it to be an error.

    A robust regression would settle on that value, and find all other rows wrong.
    """
    counts = torch.stack([column.unique(return_counts=True)[1].max() for column in values.T])
    return counts > max(contamination * len(values), 1)


def _nearer_half(residual: Tensor) -> Tensor:
    distance = (residual / median(residual.abs()).clamp_min(1e-300)).square().sum(1)
    return distance <= distance.median()


def _band(
    values: Tensor,
    columns: Tensor,
    inputs: Tensor,
    given: Tensor,
    *,
    network: bool,
    core: Tensor | None = None,
) -> Band | None:
    if not len(columns):
        return None
    target, weight = values[:, columns], values.new_full((len(values),), 1 / len(values))
    spread = median((target - median(target)).abs())
    least = (FINEST * spread).maximum(target.new_tensor(list(map(resolution, target.T))))
    fit = fit_robust(inputs, target, least, network=network, core=core)
    mean, inflation = fit(inputs)
    # Jitter hides the steps of a rounded or counted column.
    residual = (target - mean) / inflation + least * torch.randn(target.shape).to(target)
    centre, scale = mean_and_scale(given, weight)
    given, sizes = (given - centre) / scale, residual.abs()
    logs = (sizes / median(sizes) + 0.3).log()
    one_fold = Sampling(weight, torch.zeros_like(weight, dtype=torch.long))
    noise = AdditiveRegressor(quick=True).fit(given, logs, one_fold)[0]
    noise = replace(noise, constant=noise.constant - median(noise(given)))
    residual = residual / noise(given).clamp_min(0).exp()
    most, tests = int(MOST * len(values)), len(columns)
    sides = [[tail_limit(sign * r, most, tests=tests) for r in residual.T] for sign in (-1, 1)]
    below, above = values.new_tensor(sides).maximum(NEAREST * median(residual.abs()))
    return Band(columns, fit, centre, scale, noise, torch.stack([-below, above]))


@torch.no_grad()
def fit_detector(rows: Batch, contamination: float, *, brief: bool = False) -> OutlierDetector:
    """Return a detector that rejects at most this share of the rows. Each row counts once."""
    with seeded(0, rows.t.device):
        values = [examined(v) for v in (rows.z, rows.t, rows.y)]
        cutoffs, sizes = list(map(Cutoffs.around, values)), [] if rows.x is None else widths(rows.x)
        tame = [(cutoff.excess(v) <= 1).all(1) for cutoff, v in zip(cutoffs, values, strict=True)]
        coarse_t, coarse_y = (_is_coarse(values[i][tame[i]], contamination) for i in (1, 2))
        cutoffs[1:] = cutoffs[1].only(coarse_t), cutoffs[2].only(coarse_y)
        detector = OutlierDetector(sizes, cutoffs, coarse_t.nonzero()[:, 0], [])

        kept = detector.excess(rows) <= 1
        u, columns = _exogenous(rows, sizes), (~coarse_t).nonzero()[:, 0]
        band = _band(values[1][kept], columns, u[kept], u[kept], network=False)
        detector = replace(detector, treatment=band)

        excess, inputs, given = detector._before_outcome(rows)
        kept, columns = excess <= 1, (~coarse_y).nonzero()[:, 0]
        core = _nearer_half(band.residuals(values[1], u, u)[0][kept]) if band else None
        band = _band(
            values[2][kept], columns, inputs[kept], given[kept], network=not brief, core=core
        )
        detector = replace(detector, outcome=band)

    excess = torch.cat([detector.excess(block) for block in rows.split(4096)])
    bar = excess.sort(descending=True).values[math.floor(contamination * len(rows))]
    sound = rows[excess <= bar]
    return replace(
        detector,
        usual=[median(values) for values in (sound.t, sound.y, sound.z)],
        bar=max(float(bar), 1.0),
        share=float((excess > 1).double().mean()),
    )
