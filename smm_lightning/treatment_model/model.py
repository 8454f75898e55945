"""The treatment model: t = μ(z, x) + σ(z, x) · v, with v borrowed from other rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.packing import Stored
from smm_lightning.data.units import narrowed
from smm_lightning.regression.features import Whitening, soft_steps
from smm_lightning.regression.regressor import Predictor

# If the shape of v depends on μ, a row borrows from the nearest in μ of this many in the pool.
CANDIDATES = 16
MIN_SCALE = 0.2


class Conditional(NamedTuple):
    """The treatment model at some rows, all in standard deviations of t.

    Attributes:
        mean: μ, with each row left out of its own.
        scale: σ.
        v: The rows' own v.
        centre: μ as a function of z and x alone, by which rows are matched. Where z repeats, the
            faintest trace of a row's own t would decide which rows are nearest.
    """

    mean: Tensor
    scale: Tensor
    v: Tensor
    centre: Tensor


@dataclass(frozen=True, kw_only=True)
class LocationScale(Stored):
    """μ and σ, in standard deviations of t.

    Attributes:
        mean: μ.
        scale: σ relative to `spread`, if it varies.
        spread: The mean of |t − μ|.
        z_width: The columns of u that are instruments.
        identified_axes: With fewer instruments than treatments, the axes of t that they move,
            unless they clearly move more. Along all others μ ignores z, whose chance pull would
            mislead a fit.
    """

    mean: Predictor
    scale: Predictor | None = None
    spread: Tensor
    z_width: int
    identified_axes: Tensor | None = None

    def mean_at(self, u: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.mean(narrowed(u, self.z_width), dtype)

    def mean_without_z(self, u: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return μ with the instruments at their means."""
        return self.mean_at(F.pad(u[:, self.z_width :], (self.z_width, 0)), dtype)

    def conditional(
        self, u: Tensor, t: Tensor, own: Tensor | None, dtype: torch.dtype = torch.float64
    ) -> Conditional:
        """Return t's distribution at rows. Those of the fit pass their weights as `own`."""
        inputs, spread = narrowed(u, self.z_width), self.spread
        centre = self.mean(inputs, dtype)
        if (axes := self.identified_axes) is not None:
            usual = self.mean_without_z(u, dtype)
            centre = usual + (centre - usual) @ axes @ axes.T
        residual = t - centre
        if own is not None:
            # A row is left out of its own mean, or many instruments would leak t to it.
            residual = residual / (1 - (self.mean.leverage(inputs) * own).clamp_max_(0.5))
        if self.scale is not None:
            spread = spread * self.scale(inputs, dtype).clamp_min_(MIN_SCALE)
        return Conditional(t - residual, spread, residual / spread, centre)


@dataclass(frozen=True, kw_only=True)
class TreatmentModel(LocationScale):
    """μ and σ, with the distribution of v and the basis of a control function in it.

    Attributes:
        residuals: Whitens v.
        means: Whitens μ.
        pool: Values of v, in the order of their first axis.
        pool_means: Their whitened μ, if the shape of v depends on it.
        support: Sorted values of each column of t, as rows, in t's own units.
        mix: Turns `steps` into the basis of the control function.
        level: What is then added to them.
        explained: The share of t's variance given x that z explains, in the weakest direction.
        reference: A typical outcome.
    """

    residuals: Whitening
    means: Whitening
    pool: Tensor
    pool_means: Tensor | None
    support: Tensor
    mix: Tensor
    level: Tensor
    explained: float
    reference: Tensor

    def steps(self, conditional: Conditional) -> Tensor:
        axes = [self.residuals(conditional.v)]
        if self.pool_means is not None:
            axes.append(self.means(conditional.mean))
        return soft_steps(axes[0]) if len(axes) == 1 else torch.cat(list(map(soft_steps, axes)), 1)

    def control_basis(self, conditional: Conditional) -> Tensor:
        """Return v's axes, then curves in them, all with mean zero given μ."""
        return torch.addmm(self.level, self.steps(conditional), self.mix)

    @property
    def directions(self) -> int:
        """In how many directions v varies."""
        return self.residuals.axes.shape[1]

    @property
    def uniforms(self) -> int:
        """How many uniform numbers `draw` needs for a row."""
        return len(self.support) + (1 if self.pool_means is None else CANDIDATES)

    def draw(
        self, conditional: Conditional, uniform: Tensor, t_mean: Tensor, t_scale: Tensor
    ) -> Tensor:
        """Return a treatment for each row, in t's units and among the values that t takes."""
        rounding, index = uniform[:, : len(self.support)], uniform[:, len(self.support) :]
        index = (index * len(self.pool)).long()
        if self.pool_means is not None:
            gaps = self.pool_means[index] - self.means(conditional.centre)[:, None]
            index = index.gather(1, gaps.square().sum(2).argmin(1, keepdim=True))
        t = torch.addcmul(conditional.mean, conditional.scale, self.pool[index[:, 0]])
        t = torch.addcmul(t_mean, t, t_scale).T.contiguous()
        # Rounding at random to a neighbouring value keeps the mean of a binary or counted t.
        above = torch.searchsorted(self.support, t).clamp_(1, self.support.shape[1] - 1)
        low, high = self.support.gather(1, above - 1), self.support.gather(1, above)
        return torch.where(t > low.lerp(high, rounding.T), high, low).T
