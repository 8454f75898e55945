"""Taking out of ψ what the model lacks, and what must not act as an instrument.

That is the functions of x beyond the model's own, and the fixed effects.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.levels import LevelEffects
from smm_lightning.data.packing import pack, unpack
from smm_lightning.data.parts import Parts, features_of
from smm_lightning.data.units import Units
from smm_lightning.maths.kernels import median_bandwidth, spread
from smm_lightning.maths.linalg import (
    EXACT,
    cross,
    flat,
    inverse_root,
    partial_out,
    principal_axes,
    regress,
    with_constant,
)
from smm_lightning.nuisance.features import kernel_map
from smm_lightning.objectives.design import CovariateSpace
from smm_lightning.objectives.loss_term import LossTerm, TermRows
from smm_lightning.objectives.problem import Problem
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.jacobian import parameter_jacobian
from smm_lightning.wrapping.probing import shaken_copy


def _own_terms(caller: Caller, rows: Batch, x: Tensor, parametric: bool) -> Tensor | None:
    """Return columns that span the model's functions of x, or None if it is flexible in x."""
    ordered = rows.t if isinstance(rows.t, Parts) else rows.t.double().sort(0).values
    rows = replace(rows, t=ordered[torch.full((len(rows),), (len(rows) - 1) // 2, device=x.device)])

    def predict(rows: Batch, caller: Caller = caller) -> Tensor:
        return flat(caller(rows.t, rows.x))

    if parametric:
        return parameter_jacobian(caller, predict, rows).flatten(1)
    with torch.no_grad():
        few = torch.arange(len(rows), device=x.device)
        few = spread(few, max(512, 4 * x.shape[1])) if caller.max_rows else few
        line, weight = with_constant(x[few]), rows[few].shares()
        output = predict(rows[few]).double()
        # Weights that differ only in their last bits show how much of the curvature is rounding.
        rounding = output - predict(rows[few], shaken_copy(caller, caller.resolution))
        curvature, noise = (
            partial_out(values, line, weight).norm() for values in (output, rounding)
        )
        if curvature > 1e-4 * (output - weight @ output).norm() + 1e-12 * output.norm() + 2 * noise:
            return None
        if features_of(rows.x) is not None:
            # Its own layer has a weight for each.
            return x
        copies = [predict(rows, shaken_copy(caller)) for _ in range(x.shape[1] + 2)]
    return torch.cat(copies, 1).double()


def covariate_space(
    caller: Caller, rows: Batch, units: Units, bandwidth: float | None, *, parametric: bool
) -> CovariateSpace | None:
    """Split the functions of x into those that the model can express and the rest.

    The rest must not serve as instruments: the model cannot meet their moments by its x terms,
    and would bend its treatment terms to do so.
    """
    u, weight = units.instruments(rows), rows.shares()
    x, few = u[:, units.z_width :], spread(torch.arange(len(rows), device=u.device), 8192)
    terms = _own_terms(caller, rows[few], x[few], parametric)
    if terms is None:
        return None
    bandwidth, rank = bandwidth or median_bandwidth(u), min(256, len(rows) // 32 + 8)
    curve = kernel_map(spread(x), bandwidth, tolerance=1e-7, max_rank=rank)
    dictionary, linear = torch.cat([with_constant(x), curve(x)], 1), x.shape[1] + 1
    shares = rows[few].shares()
    centred = terms - shares @ terms
    terms = with_constant(centred[:, centred.norm(dim=0) > 1e-14 * terms.norm(dim=0)])
    # Linear terms are written exactly, and only what is left of them by the kernel's features.
    coefficients = dictionary.new_zeros(dictionary.shape[1], terms.shape[1])
    coefficients[:linear] = regress(terms, dictionary[few, :linear], shares, EXACT)
    left = terms - dictionary[few] @ coefficients
    curved = left.norm(dim=0) > 1e-5 * terms.norm(dim=0)
    if curved.any():
        coefficients[:, curved] += regress(left[:, curved], dictionary[few], shares)
    own = dictionary @ coefficients
    axes = coefficients @ inverse_root(cross(own, own, weight), EXACT)
    own = dictionary @ axes
    rest = torch.eye(len(coefficients)).to(x) - axes @ cross(own, dictionary, weight)
    values, others = principal_axes(dictionary @ rest, weight, 1e-8)
    return CovariateSpace(units.z_width, curve, axes, rest @ others / values.sqrt())


class CovariateFit(LossTerm):
    """A regression of ψ on those functions, which follows the model.

    With `all_rows`, each update has seen all rows, and solves the regression. Otherwise it is one
    small step, on a batch.
    """

    has_sums = True
    is_in_gmm = True

    def __init__(self, problem: Problem, *, all_rows: bool) -> None:
        moment, sample = problem.moment, problem.data.train.rows
        fitted = regress(
            moment.evaluate(sample), problem.design.convert(sample).partialled, sample.shares()
        )
        self.coefficients = fitted if all_rows else fitted.to(moment.caller.dtype)
        # The functions are white, so this rate is stable for every batch.
        rate = torch.eye(len(fitted)).to(self.coefficients) / (10 + len(fitted))
        self.gain = None if all_rows else rate

    def offset(self, part: TermRows) -> Tensor:
        return part.rows.partialled @ self.coefficients

    def sums(self, part: TermRows, psi: Tensor) -> dict[str, Tensor]:
        columns, weight = part.rows.partialled, part.rows.weight
        sums = {"misfit": cross(columns, psi.detach(), weight)}
        if self.gain is None:
            sums["gram"] = cross(columns, columns, weight)
        return sums

    def update(self, means: dict[str, Tensor]) -> None:
        if self.gain is None:
            root = inverse_root(means["gram"])
            self.gain = root @ root.T
        moved = torch.addmm(self.coefficients, self.gain, means["misfit"])
        # A trial step of L-BFGS may have left the model's domain.
        self.coefficients = moved.where(moved.isfinite(), self.coefficients)

    def state(self) -> Tensor:
        return self.coefficients

    def load(self, state: Tensor) -> None:
        self.coefficients = state.to(self.coefficients)


class FixedEffects(LossTerm):
    """Fitted to ψ on all rows after each check. Until then, those of a line are in y already."""

    is_in_gmm = True

    def __init__(self, problem: Problem) -> None:
        self.moment, self.data = problem.moment.stretched(0), problem.data
        self.effects: LevelEffects | None = None

    def offset(self, part: TermRows) -> Tensor | None:
        return self.effects(part.rows.batch).to(part.rows.weight) if self.effects else None

    def refresh(self, phase: str) -> None:
        rows = self.data.train.whole or self.data.train.rows
        if (psi := self.moment.evaluate(rows, self.data.ranks)).isfinite().all():
            self.effects = LevelEffects.of(rows.panel, [psi])

    def restart(self, phase: str, *, has_start: bool) -> None:
        self.effects = None
        if has_start:
            self.refresh(phase)

    def state(self) -> Any:
        return pack(self.effects)

    def load(self, state: Any) -> None:
        self.effects = unpack(state, self.data.ranks.device)
