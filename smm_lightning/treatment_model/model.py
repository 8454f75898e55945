"""The treatment model: t = μ(z, x) + σ(z, x) · v, with v borrowed from other rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.batch import Batch
from smm_lightning.data.storage import Stored
from smm_lightning.data.units import MAX_COLUMNS, narrowed
from smm_lightning.maths.kernels import SPREAD_ROWS, spread
from smm_lightning.maths.linalg import cross, flat, inverse_root, principal_axes, running_sum
from smm_lightning.regression.additive import AdditiveFit, fit_predictor
from smm_lightning.regression.ridge import ridge, soft_steps

# If the shape of v depends on μ, a row borrows from the nearest in μ of this many in the pool.
CANDIDATES = 16
MIN_SCALE = 0.2
# The log evidence that a varying scale, or a varying shape, must reach.
MIN_EVIDENCE = 5.0
# z clearly moves a direction of t if it explains this many rows' worth of it: n·R².
CLEARLY_MOVED = 50.0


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


@dataclass(frozen=True)
class Whitening(Stored):
    """Centres columns, and turns them to a few uncorrelated axes of unit variance."""

    shift: Tensor
    axes: Tensor

    @classmethod
    def of(cls, columns: Tensor, weight: Tensor) -> "Whitening":
        centre = weight @ columns
        values, axes = principal_axes(columns - centre, weight, 1e-6)
        return cls(-centre @ axes / values.sqrt(), axes / values.sqrt())

    def __call__(self, columns: Tensor) -> Tensor:
        return torch.addmm(self.shift, columns, self.axes)


@dataclass(frozen=True)
class TreatmentModel(Stored):
    """What was learnt of the treatment.

    Attributes:
        mean: μ.
        scale: σ relative to `spread`, if it varies.
        spread: The mean of |t − μ|.
        residuals: Whitens v.
        means: Whitens μ.
        pool: Values of v, in the order of their first axis.
        pool_means: Their whitened μ, if the shape of v depends on it.
        support: Sorted values of each column of t, as rows, in t's own units.
        mix: Turns `steps` into the basis of the control function.
        level: What is then added to them.
        explained: The share of t's variance given x that z explains, in the weakest direction.
        reference: A typical outcome.
        z_width: The columns of u that are instruments.
        identified_axes: With fewer instruments than treatments, the axes of t that they move,
            unless they clearly move more. Along all others μ ignores z, whose chance pull would
            mislead a fit.
    """

    mean: AdditiveFit
    scale: AdditiveFit | None
    spread: Tensor
    residuals: Whitening
    means: Whitening
    pool: Tensor
    pool_means: Tensor | None
    support: Tensor
    mix: Tensor
    level: Tensor
    explained: float
    reference: Tensor
    z_width: int
    identified_axes: Tensor | None = None

    def conditional(
        self, u: Tensor, t: Tensor, own: Tensor | float | None, dtype: torch.dtype = torch.float64
    ) -> Conditional:
        """Return t's distribution at rows. Those of the fit pass their weights as `own`."""
        u = narrowed(u, self.z_width)
        return _conditional(
            self.mean, self.identified_axes, self.scale, self.spread, u, t, own, dtype
        )

    def steps(self, conditional: Conditional) -> Tensor:
        axes = [self.residuals(conditional.v)]
        if self.pool_means is not None:
            axes.append(self.means(conditional.mean))
        return soft_steps(axes[0]) if len(axes) == 1 else torch.cat(list(map(soft_steps, axes)), 1)

    def control_basis(self, conditional: Conditional) -> Tensor:
        """Return v's axes, then curves in them, all with mean zero given μ."""
        return torch.addmm(self.level, self.steps(conditional), self.mix)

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


def _conditional(
    mean: AdditiveFit,
    identified_axes: Tensor | None,
    scale: AdditiveFit | None,
    spread: Tensor,
    u: Tensor,
    t: Tensor,
    own: Tensor | float | None,
    dtype: torch.dtype = torch.float64,
) -> Conditional:
    centre = mean(u, dtype)
    if identified_axes is not None:
        z_width = mean.own.shape[1]
        usual = mean(F.pad(u[:, z_width:], (z_width, 0)), dtype)
        centre = usual + (centre - usual) @ identified_axes @ identified_axes.T
    residual = t - centre
    if own is not None:
        # A row is left out of its own mean, or many instruments would leak t to it.
        residual = residual / (1 - (mean.leverage(u) * own).clamp_max_(0.5))
    if scale is not None:
        spread = spread * scale(u, dtype).clamp_min_(MIN_SCALE)
    return Conditional(t - residual, spread, residual / spread, centre)


def _moves(mean: AdditiveFit, u: Tensor, residual: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Swap z between rows, to see how far it moves μ given x.

    Return the share that it explains of each direction of t, and the moves' axes, both rising.
    """
    z_width = mean.own.shape[1]
    swapped = torch.cat([u[torch.randperm(len(u)).to(u.device), :z_width], u[:, z_width:]], 1)
    moves = mean(u) - mean(swapped)
    moved = cross(moves, moves, weight) / 2
    root = inverse_root(moved + cross(residual, residual, weight), 1e-6)
    return torch.linalg.eigvalsh(root.T @ moved @ root).clamp_min(0), torch.linalg.eigh(moved)[1]


def _identified_axes(
    mean: AdditiveFit, u: Tensor, residual: Tensor, weight: Tensor
) -> Tensor | None:
    """Return the axes that z moves, if each instrument clearly moves one and others are left."""
    (shares, axes), z_width = _moves(mean, u, residual, weight), mean.own.shape[1]
    moved = int((shares > CLEARLY_MOVED * weight.square().sum()).sum())
    return axes[:, -moved:] if moved == z_width < len(shares) else None


@torch.no_grad()
def fit_treatment_model(
    rows: Batch,
    u: Tensor,
    t: Tensor,
    z_width: int,
    labels: Tensor | None,
    refine: Callable[[AdditiveFit], AdditiveFit] | None,
    on_progress: Callable[[], Any] | None,
) -> TreatmentModel:
    """Fit it on rows with the standardised u and t, and the `labels` of their clusters.

    `refine` corrects μ on more rows. A network goes on learning from them, and curves would not.
    """
    u, weight = narrowed(u, z_width), rows.shares()
    own, narrow = weight[:, None] * len(u), min(z_width, MAX_COLUMNS)
    mean = fit_predictor(u, t, weight, narrow, on_progress, labels, sharp=True, bent=not refine)[0]
    mean = refine(mean) if refine else mean
    residual = _conditional(mean, None, None, t.new_ones(()), u, t, own).v
    identified_axes = _identified_axes(mean, u, residual, weight) if t.shape[1] > narrow else None
    if identified_axes is not None:
        residual = _conditional(mean, identified_axes, None, t.new_ones(()), u, t, own).v
    size = (weight @ residual.abs()).clamp_min(1e-3)
    varying, evidence = fit_predictor(
        u, residual.abs() / size, weight, narrow, on_progress, labels, sharp=False
    )
    scale = varying if evidence > MIN_EVIDENCE else None
    conditional = _conditional(mean, identified_axes, scale, size, u, t, own)
    residuals = Whitening.of(conditional.v, weight)
    # Outside the identified subspace, μ holds only the trace of leaving a row out, which whitened
    # would be v.
    means = Whitening.of(
        conditional.mean if identified_axes is None else conditional.centre, weight
    )
    v, centres = residuals(conditional.v), soft_steps(means(conditional.mean))

    # g's basis: v's axes, and what their smooth steps add, less any dependence on μ.
    curves, axes = soft_steps(v), v.shape[1]
    mix = torch.eye(curves.shape[1]).to(v)
    mix[:axes, axes:] = -cross(v, curves[:, axes:], weight)
    white = Whitening.of(curves @ mix, weight)
    shift, fit = ridge(white(curves @ mix), centres, weight, labels)
    matched, level = bool(axes) and fit.evidence > MIN_EVIDENCE, -weight @ curves @ mix
    if matched:
        back = torch.linalg.pinv(white.axes)
        mix, level = torch.cat([mix, -fit.coefficients @ back]), level - shift @ back

    order = v[:, :1].sum(1).argsort(stable=True)
    places = (torch.arange(SPREAD_ROWS).to(weight) + 0.5) / SPREAD_ROWS
    order = order[torch.searchsorted(running_sum(weight[order]), places).clamp_max(len(v) - 1)]
    return TreatmentModel(
        mean,
        scale,
        size,
        residuals,
        means,
        conditional.v[order],
        means(conditional.centre)[order] if matched else None,
        spread(flat(rows.t).double().sort(0).values).T.contiguous(),
        mix,
        level,
        0.0
        if identified_axes is not None
        else float(_moves(mean, u, residual, weight)[0][:1].sum()),
        (weight @ flat(rows.y).double()).reshape(rows.y.shape[1:]),
        z_width,
        identified_axes,
    )


def even_uniforms(treatment_model: TreatmentModel, rows: Tensor, index: int, count: int) -> Tensor:
    """Return the numbers for one of `count` fixed draws, whose mean stands for that of all."""
    generator = torch.Generator().manual_seed(index)
    uniform = torch.rand(
        len(rows), treatment_model.uniforms, generator=generator, dtype=torch.float64
    )
    if treatment_model.pool_means is None:
        # Even quantiles, shared by all rows, leave no noise between them.
        uniform[:, -1] = (index + 0.5) / count
    return uniform.to(rows.device)
