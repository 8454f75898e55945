"""Scoring a candidate fit on rows that it has not seen."""

from typing import NamedTuple

import torch

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import cross, inverse_root
from smm_lightning.maths.profiles import moment_sum
from smm_lightning.moments import ScaledMoment
from smm_lightning.preparation.basis import Basis
from smm_lightning.preparation.moment import ModelMoment

# The violation is blind to errors that the instruments cannot see, but ψ grows with them. So on
# a wide treatment, doubling its mean square costs this many degrees of freedom.
SIZE_PENALTY = 8.0


class Score(NamedTuple):
    """A violation of the restriction, what one degree of freedom adds to it, and mean ψ²."""

    value: float
    noise: float
    mean_square: float


class Scorer:
    """The whitened violation of ψ − Cc, without the terms i = j. For least squares, mean ψ²."""

    def __init__(self, moment: ModelMoment, rows: Batch, basis: Basis, ridge: float) -> None:
        self.rows, self.weight = rows, rows.shares()
        _, _, u, controls, _ = moment.plan.convert(rows, training=False)
        self.phi = basis.whitened(u, ridge)
        if controls.shape[1] > len(rows) // 3:
            controls = controls[:, : len(rows) // 3]
        self.controls = controls @ inverse_root(cross(controls, controls, self.weight))
        self.squares = self.weight * rows.unit_shares()
        self.leverage = self.squares * self.phi[:, basis.own :].square().sum(1)
        self.leverage *= moment.plan.jackknife_share
        self.wide = moment.plan.wide and not moment.plan.parametric
        self.least_squares = not moment.settings.estimator.instrumented

    def __call__(self, moment: ModelMoment) -> Score:
        psi = moment.evaluate(self.rows)
        psi = psi - self.controls @ cross(self.controls, psi, self.weight)
        squares = psi.square().sum(1)
        total, noise = self.weight @ squares, self.squares @ squares
        value = moment_sum(self.phi, psi, self.weight).square().sum() - self.leverage @ squares
        if self.wide:
            # With many features the score is noisy, and a network would chase it below zero.
            value = value.clamp_min(0) + SIZE_PENALTY * noise
        score = torch.stack([total if self.least_squares else value, noise, total])
        if isinstance(moment.moment_fn, ScaledMoment):
            # Its scale changes during the fit, so only relative scores can be compared.
            score = score / total
        return Score(*score.tolist())
