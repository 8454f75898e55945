"""The treatment model: t = μ(z, x) + σ(z, x) · v, with v borrowed from other rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.packing import Stored
from smm_lightning.data.units import MAX_COLUMNS, narrowed
from smm_lightning.nuisance.features import Whitening, soft_steps
from smm_lightning.nuisance.regressor import Predictor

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
        usual: The mean of μ given x. Without covariates it has no columns.
    """

    mean: Tensor
    scale: Tensor
    v: Tensor
    centre: Tensor
    usual: Tensor

    @property
    def moved(self) -> Tensor:
        """What z changes of μ, given x."""
        return self.mean - self.usual if self.usual.shape[1] else self.mean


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
        usual_shift: The mean of the `shift` given x.
        determined: Whether x determines z, so that `usual_shift` has been kept to a line.
    """

    mean: Predictor
    scale: Predictor | None = None
    spread: Tensor
    z_width: int
    identified_axes: Tensor | None = None
    usual_shift: Predictor | None = None
    determined: bool = False

    @property
    def instruments(self) -> int:
        """How many of the regressions' inputs are instruments."""
        return min(self.z_width, MAX_COLUMNS)

    @property
    def needs_folds(self) -> bool:
        return not all(fit.is_smooth for fit in (self.mean, self.scale, self.usual_shift) if fit)

    def with_shift(self, inputs: Tensor, folds: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return μ, and how far that is from μ with the instruments at their means."""
        centre, shift = self.mean.with_shift(inputs, folds, self.instruments)
        if (axes := self.identified_axes) is None:
            return centre, shift
        moved = shift @ axes @ axes.T
        return centre - shift + moved, moved

    def usual(self, x: Tensor) -> Tensor:
        """Return the mean of μ given the covariates of new rows."""
        assert self.usual_shift is not None
        centre, shift = self.with_shift(F.pad(x, (self.instruments, 0)), None)
        return centre - shift + self.usual_shift(x)

    def usual_scale(self, x: Tensor) -> Tensor:
        """Return σ up to a factor, with the instruments at their means."""
        if self.scale is None:
            return x.new_ones(len(x), 1)
        return self.scale(F.pad(x, (self.instruments, 0))).clamp_min_(MIN_SCALE)

    def conditional(
        self, u: Tensor, t: Tensor, own: Tensor | None, folds: Tensor | None
    ) -> Conditional:
        """Return t's distribution at rows. Those of the fit pass their weights as `own`."""
        inputs, spread, usual = narrowed(u, self.z_width), self.spread, t[:, :0]
        if self.usual_shift is None and self.identified_axes is None:
            centre = self.mean(inputs, folds)
        else:
            centre, shift = self.with_shift(inputs, folds)
        if own is not None:
            centre = centre - self.mean.own_part(inputs, t - centre, own)
        if self.usual_shift is not None:
            usual = centre - shift + self.usual_shift(inputs[:, self.instruments :], folds)
        residual = t - centre
        if own is not None:
            # Many instruments would leak a row's t to its own mean.
            residual = residual / (1 - (self.mean.leverage(inputs) * own).clamp_max_(0.5))
        if self.scale is not None:
            spread = spread * self.scale(inputs, folds).clamp_min_(MIN_SCALE)
        return Conditional(t - residual, spread, residual / spread, centre, usual)


@dataclass(frozen=True, kw_only=True)
class TreatmentModel(LocationScale):
    """μ and σ, with the distribution of v and the basis of a control function in it.

    Attributes:
        residuals: Whitens v.
        means: Whitens μ.
        pool: Quantiles of v, in the order of their first axis.
        pool_means: Their whitened μ, if the shape of v depends on it.
        support: Quantiles of each column of t, as rows, in t's own units.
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
