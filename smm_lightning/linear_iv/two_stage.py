"""Two-stage least squares, from sums over batches and ranks."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import ScoreSums
from smm_lightning.maths.linalg import EXACT, orthonormal_axes, regress


class Columns(NamedTuple):
    """The float64 outcomes, treatments, instruments and covariates of some rows."""

    y: Tensor
    t: Tensor
    z: Tensor
    x: Tensor


class LinearIV:
    """The regression of y on t and x, with the instruments z, on all rows that a sample stands for.

    One pass adds up the second moments. They are kept as a triangular root, which loses no digits
    where columns are nearly collinear. Each robust covariance takes one more pass.

    Attributes:
        units: How many units the rows stand for.
        x_axes: Turn x into orthonormal columns.
        t_gram: mean[ttᵀ], with x partialled out.
        first_stage: The slopes of t on orthonormal instruments, with x partialled out.
        reduced_form: Those of y.
        weights: Turn those instruments into each row's pull on the slopes.
        slopes: The two-stage estimate.
    """

    def __init__(self, sample: Sample, columns: Callable[[Batch], Columns]) -> None:
        self.sample, self._columns = sample, columns
        self._demeaned: tuple[Batch, Columns] | None = None
        roots, units, weight = list[Tensor](), 0.0, 0.0
        for rows in sample.blocks():
            weighted = rows.weights().double().sqrt()[:, None] * torch.cat(self.columns(rows), 1)
            roots = [torch.linalg.qr(torch.cat([*roots, weighted]), mode="r").R]
            units, weight = units + rows.units(), weight + float(rows.weights().double().sum())
        self.units, self._weight = (sum(sample.ranks.gather(own)) for own in (units, weight))
        # The rows of the ranks' roots have the same second moments as the data.
        root = torch.cat([own for found in sample.ranks.gather(roots) for own in found])
        y, t, z, x = (root / self._weight**0.5).split(
            [v.shape[1] for v in columns(sample.rows[:2])], 1
        )
        self.x_axes = orthonormal_axes(x.T @ x, tolerance=EXACT)
        ones = root.new_ones(len(root))
        self._on_x = [self.x_axes @ regress(v, x @ self.x_axes, ones) for v in (y, t, z)]
        y, t, z = (v - x @ fit for v, fit in zip((y, t, z), self._on_x, strict=True))
        self._z_axes = sample.ranks.first_object(orthonormal_axes(z.T @ z, 1e-12))
        self.t_gram, z = t.T @ t, z @ self._z_axes
        self.first_stage, self.reduced_form = z.T @ t, z.T @ y
        self.weights = self.first_stage @ torch.linalg.pinv(self.first_stage.T @ self.first_stage)
        self.slopes = self.weights.T @ self.reduced_form

    @classmethod
    def on(cls, rows: Batch, columns: Columns) -> "LinearIV":
        """Return that of rows in memory."""
        return cls(Sample.of(rows), lambda _: columns)

    def columns(self, rows: Batch) -> Columns:
        """Return those of some rows, without any fixed effects."""
        if rows.fixed_effects is None:
            return self._columns(rows)
        if self._demeaned is None or self._demeaned[0] is not rows:
            given = self._columns(rows)
            within = rows.panel.within(torch.cat(given, 1))
            self._demeaned = rows, Columns(*within.split([own.shape[1] for own in given], 1))
        return self._demeaned[1]

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the first stage."""
        levels = (self.sample.whole or self.sample.rows).panel.freedom
        return self.units - len(self.first_stage) - self.x_axes.shape[1] - levels

    def residuals(self, columns: Columns) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, t and orthonormal instruments, all with x partialled out."""
        y, t, z = (v - columns.x @ fit for v, fit in zip(columns, self._on_x, strict=False))
        return y, t, z @ self._z_axes

    def predict(self, t: Tensor, x: Tensor) -> Tensor:
        return x @ self._on_x[0] + (t - x @ self._on_x[1]) @ self.slopes

    def covariance(self, scores: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        """Return the covariance of the mean of a function of the `residuals`."""
        total = ScoreSums()
        for rows in self.sample.blocks():
            values = scores(*self.residuals(self.columns(rows)))
            total.add(rows, (rows.weights().double() / self._weight)[:, None] * values)
        return total.covariance(self.sample.ranks)
