"""Fitting the treatment model."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.units import MAX_COLUMNS, Units, narrowed
from smm_lightning.maths.kernels import SPREAD_ROWS, spread
from smm_lightning.maths.linalg import cross, flat, inverse_root, running_sum
from smm_lightning.regression.features import Whitening, soft_steps
from smm_lightning.regression.regressor import Predictor, Regressor
from smm_lightning.regression.ridge import ridge
from smm_lightning.treatment_model.model import LocationScale, TreatmentModel

MIN_ROWS = 50
# The log evidence that a varying scale, or a varying shape, must reach.
MIN_EVIDENCE = 5.0
# z clearly moves a direction of t if it explains this many rows' worth of it: n·R².
CLEARLY_MOVED = 50.0


def _moves(
    fit: LocationScale, u: Tensor, residual: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Swap z between rows, to see how far it moves μ given x.

    Return the share that it explains of each direction of t, and the moves' axes, both rising.
    """
    z, x = u.tensor_split([fit.z_width], 1)
    moves = fit.mean_at(u) - fit.mean_at(torch.cat([z[torch.randperm(len(u)).to(u.device)], x], 1))
    moved = cross(moves, moves, weight) / 2
    root = inverse_root(moved + cross(residual, residual, weight), 1e-6)
    return torch.linalg.eigvalsh(root.T @ moved @ root).clamp_min(0), torch.linalg.eigh(moved)[1]


def _identified_axes(
    fit: LocationScale, u: Tensor, residual: Tensor, weight: Tensor
) -> Tensor | None:
    """Return the axes that z moves, if each instrument clearly moves one and others are left."""
    shares, axes = _moves(fit, u, residual, weight)
    moved = int((shares > CLEARLY_MOVED * weight.square().sum()).sum())
    return axes[:, -moved:] if moved == fit.z_width < len(shares) else None


@torch.no_grad()
def fit_treatment_model(
    rows: Batch,
    units: Units,
    clusters: Tensor | None,
    learner: Regressor,
    refine: Callable[[Predictor], Predictor] | None = None,
) -> TreatmentModel:
    """Fit μ and σ with the learner, and the rest on their residuals. `refine` improves μ."""
    u, t, weight = units.instruments(rows), units.treatments(rows), rows.shares()
    inputs, own = narrowed(u, units.z_width), weight[:, None] * len(u)
    learner = replace(learner, instruments=min(units.z_width, MAX_COLUMNS))
    mean = replace(learner, sharp=True, refines=bool(refine)).fit(inputs, t, weight, clusters)[0]
    fit = LocationScale(
        mean=refine(mean) if refine else mean, spread=t.new_ones(()), z_width=units.z_width
    )
    residual = fit.conditional(u, t, own).v
    if t.shape[1] > units.z_width:
        fit = replace(fit, identified_axes=_identified_axes(fit, u, residual, weight))
        residual = fit.conditional(u, t, own).v
    size, partly = (weight @ residual.abs()).clamp_min(1e-3), fit.identified_axes is not None
    varying, evidence = learner.fit(inputs, residual.abs() / size, weight, clusters)
    fit = replace(fit, spread=size, scale=varying if evidence > MIN_EVIDENCE else None)
    conditional = fit.conditional(u, t, own)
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
    matched, level = bool(axes) and line.evidence > MIN_EVIDENCE, -weight @ curves @ mix
    if matched:
        back = torch.linalg.pinv(white.axes)
        mix, level = torch.cat([mix, -line.coefficients @ back]), level - shift @ back

    order = v[:, :1].sum(1).argsort(stable=True)
    places = (torch.arange(SPREAD_ROWS).to(weight) + 0.5) / SPREAD_ROWS
    order = order[torch.searchsorted(running_sum(weight[order]), places).clamp_max(len(v) - 1)]
    return TreatmentModel(
        **vars(fit),
        residuals=residuals,
        means=means,
        pool=conditional.v[order],
        pool_means=means(conditional.centre)[order] if matched else None,
        support=spread(flat(rows.t).double().sort(0).values).T.contiguous(),
        mix=mix,
        level=level,
        explained=0.0 if partly else float(_moves(fit, u, residual, weight)[0][:1].sum()),
        reference=(weight @ flat(rows.y).double()).reshape(rows.y.shape[1:]),
    )
