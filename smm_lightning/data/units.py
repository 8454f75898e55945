"""The units in which a fit measures its data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import Stored
from smm_lightning.data.parts import as_columns, as_numbers, widths
from smm_lightning.maths.linalg import flat, mean_and_scale

# A network's regressions take at most this many columns of z, and as many of x.
MAX_COLUMNS = 1024
# The most levels of a category, and parameters and instruments of a linear model.
MAX_LEVELS = 2048


@dataclass(frozen=True)
class Units(Stored):
    """Means and standard deviations of the training data, flat and in float64."""

    t_mean: Tensor
    t_scale: Tensor
    y_scale: Tensor
    u_mean: Tensor
    u_scale: Tensor
    z_width: int
    mean_weight: float
    # The columns that each part of x adds to u.
    x_widths: list[int] = field(default_factory=list)
    # Whether every column counts, however many there are, as those of a parametric model do.
    exact: bool = False

    @classmethod
    def of(cls, rows: Batch, *, standardize: bool) -> "Units":
        weight = rows.shares()
        x = as_numbers(rows.x)
        parts = [mean_and_scale(v, weight) for v in (rows.z, x) if v is not None]
        u_mean, u_scale = (torch.cat(values) for values in zip(*parts, strict=True))
        t_mean, t_scale = mean_and_scale(as_numbers(rows.t), weight, constant=0.0)
        scales = [t_scale, mean_and_scale(rows.y, weight)[1], u_scale]
        if not standardize:
            u_mean, scales = torch.zeros_like(u_mean), [torch.ones_like(s) for s in scales]
        mean_weight = float(rows.weights().double().mean())
        z_width, sizes = len(parts[0][0]), [] if x is None else widths(rows.x)
        return cls(t_mean, scales[0], scales[1], u_mean, scales[2], z_width, mean_weight, sizes)

    def instruments(self, rows: Batch) -> Tensor:
        """Return u: z and x side by side, standardised."""
        u = flat(rows.z).double()
        if rows.x is not None:
            u = torch.cat([u, as_columns(rows.x, self.x_widths)], 1)
        return (u - self.u_mean) / self.u_scale

    def split(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the z and the x of u, each narrow enough to regress on."""
        z, x = u[:, : self.z_width], u[:, self.z_width :]
        return narrowed(z, 0), x if self.exact and x.shape[1] <= MAX_LEVELS else narrowed(x, 0)

    def treatments(self, rows: Batch) -> Tensor:
        """Return t, standardised."""
        return self.standardised(rows.t)

    def standardised(self, t: Any) -> Tensor:
        return (flat(as_numbers(t)) - self.t_mean) / self._divisor

    @cached_property
    def _divisor(self) -> Tensor:
        return self.t_scale.where(self.t_scale > 0, 1.0)


def narrowed(u: Tensor, z_width: int) -> Tensor:
    """Average neighbouring columns of a z or x that is too wide to regress on."""
    if u.shape[1] <= MAX_COLUMNS:
        return u
    parts = [part for part in (u[:, :z_width], u[:, z_width:]) if part.shape[1]]
    return torch.cat([F.adaptive_avg_pool1d(p, min(p.shape[1], MAX_COLUMNS)) for p in parts], 1)
