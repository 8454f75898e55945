"""Fitting the treatment model."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import Sampling
from smm_lightning.data.units import MAX_COLUMNS, Units, narrowed
from smm_lightning.maths.kernels import SPREAD_ROWS, spread
from smm_lightning.maths.linalg import coarsened, cross, flat, inverse_root, running_sum
from smm_lightning.maths.panel import Panel
from smm_lightning.nuisance.additive import AdditiveFit
from smm_lightning.nuisance.features import Whitening, soft_steps
from smm_lightning.nuisance.regressor import Predictor, Regressor
from smm_lightning.nuisance.ridge import ridge
from smm_lightning.nuisance.treatment_model import LocationScale, TreatmentModel

MIN_ROWS = 50
# The log evidence that a varying scale, or a varying shape, must reach.
MIN_EVIDENCE = 5.0
# z clearly moves a direction of t if it explains this many rows' worth of it: n·R².
CLEARLY_MOVED = 50.0
# x determines z if the learner leaves less than this share of what a line in x leaves.
DETERMINED = 0.05

Fit = TypeVar("Fit", bound=LocationScale)


def _moves(
    fit: LocationScale, inputs: Tensor, residual: Tensor, sampling: Sampling, panel: Panel
) -> tuple[Tensor, Tensor]:
    """Swap z between rows, to see how far it moves μ given x.

    Return the share that it explains of each direction of t, and the moves' axes, both rising.
    """
    z, x = inputs.tensor_split([fit.instruments], 1)
    weight, folds = sampling.weight, sampling.folds
    within = panel.within(z)
    swapped = torch.cat([z - within + within[torch.randperm(len(z)).to(z.device)], x], 1)
    moves = fit.mean(inputs, folds) - fit.mean(swapped, folds)
    moved = cross(moves, moves, weight) / 2
    root = inverse_root(moved + cross(residual, residual, weight), 1e-6)
    return torch.linalg.eigvalsh(root.T @ moved @ root).clamp_min(0), torch.linalg.eigh(moved)[1]


def _identified_axes(
    fit: LocationScale, inputs: Tensor, residual: Tensor, sampling: Sampling, panel: Panel
) -> Tensor | None:
    """Return the axes that z moves, if each instrument clearly moves one and others are left."""
    shares, axes = _moves(fit, inputs, residual, sampling, panel)
    moved = int((shares > CLEARLY_MOVED * sampling.weight.square().sum()).sum())
    return axes[:, -moved:] if moved == fit.z_width < len(shares) else None


def with_usual_shift(fit: Fit, u: Tensor, sampling: Sampling, learner: Regressor) -> Fit:
    """Add the regression of μ's shift on any covariates, unless the fit has it.

    Only the shift is regressed, so that whatever else μ has learnt of x cancels exactly. Where x
    determines z, as a cutoff does, no change given x is left, and only smoothness in x identifies.
    """
    inputs = narrowed(u, fit.z_width)
    if fit.usual_shift or not (x := inputs[:, fit.instruments :]).shape[1]:
        return fit
    shift = fit.with_shift(inputs, sampling.folds)[1]

    def unexplained(found: Predictor) -> Tensor:
        return sampling.weight @ (shift - found(x, sampling.folds)).square().sum(1)

    usual, line = learner.fit(x, shift, sampling)[0], AdditiveFit.line(x, shift, sampling.weight)
    determined = bool(unexplained(usual) < DETERMINED * unexplained(line))
    return replace(fit, usual_shift=line if determined else usual, determined=determined)


@torch.no_grad()
def fit_treatment_model(
    rows: Batch,
    units: Units,
    sampling: Sampling,
    learner: Regressor,
    mean: Predictor | None = None,
    level: Tensor | float = 0.0,
) -> TreatmentModel:
    """Fit μ, unless it is given, and σ with the learner, and the rest on their residuals.

    The rows' fixed effects on t are their `level`. Draws borrow that from other rows, as a row's
    own holds its confounding.
    """
    u, t = units.instruments(rows), units.treatments(rows) - level
    weight, folds, clusters, _ = sampling
    inputs, own = narrowed(u, units.z_width), weight[:, None] * len(u)
    instruments = min(units.z_width, MAX_COLUMNS)
    mean = mean or replace(learner, instruments=instruments).fit(inputs, t, sampling)[0]
    learner = replace(learner, more_rows=None)
    fit = LocationScale(mean=mean, spread=t.new_ones(()), z_width=units.z_width)
    residual = fit.conditional(u, t, own, folds).v
    if t.shape[1] > units.z_width:
        fit = replace(
            fit, identified_axes=_identified_axes(fit, inputs, residual, sampling, rows.panel)
        )
        residual = fit.conditional(u, t, own, folds).v
    size, partly = (weight @ residual.abs()).clamp_min(1e-3), fit.identified_axes is not None
    varying, evidence = replace(learner, quick=True).fit(inputs, residual.abs() / size, sampling)
    fit = replace(fit, spread=size, scale=varying if evidence > MIN_EVIDENCE else None)
    fit = with_usual_shift(fit, u, sampling, learner)
    conditional = fit.conditional(u, t, own, folds)
    residuals = Whitening.of(conditional.v, weight)
    # Outside the identified subspace, μ holds only the trace of leaving a row out, which whitened
    # would be v.
    means = Whitening.of(conditional.centre if partly else conditional.mean, weight)
    v, centres = residuals(conditional.v), soft_steps(means(conditional.mean))

    # g's basis: v's axes, and what their smooth steps add, less any dependence on μ.
    curves, axes = soft_steps(v), v.shape[1]
    mix = torch.eye(curves.shape[1]).to(v)
    mix[:axes, axes:] = -cross(v, curves[:, axes:], weight)
    white = Whitening.of(curves @ mix, weight)
    shift, line = ridge(white(curves @ mix), centres, weight, clusters)
    matched, constant = bool(axes) and line.evidence > MIN_EVIDENCE, -weight @ curves @ mix
    if matched:
        back = torch.linalg.pinv(white.axes)
        mix, constant = torch.cat([mix, -line.coefficients @ back]), constant - shift @ back

    pool = conditional.v
    if isinstance(level, Tensor):
        pool = pool + level[torch.randperm(len(level)).to(level.device)] / conditional.scale
    order = residuals(pool)[:, :1].sum(1).argsort(stable=True)
    places = (torch.arange(SPREAD_ROWS).to(weight) + 0.5) / SPREAD_ROWS
    order = order[torch.searchsorted(running_sum(weight[order]), places).clamp_max(len(v) - 1)]
    return TreatmentModel(
        **vars(fit),
        residuals=residuals,
        means=means,
        pool=coarsened(pool)[order],
        pool_means=coarsened(means(conditional.centre))[order] if matched else None,
        support=spread(coarsened(flat(rows.t).double()).sort(0).values).T.contiguous(),
        mix=mix,
        level=constant,
        explained=0.0
        if partly
        else float(_moves(fit, inputs, residual, sampling, rows.panel)[0][:1].sum()),
        reference=(weight @ flat(rows.y).double()).reshape(rows.y.shape[1:]),
    )
