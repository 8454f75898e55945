"""Scoring a candidate fit on rows that it has not seen."""

from typing import NamedTuple

import torch

from smm_lightning.batch import Batch
from smm_lightning.fitting.basis import Basis
from smm_lightning.fitting.plan import MAX_INSTRUMENTS
from smm_lightning.fitting.problem import Problem
from smm_lightning.functional.linalg import cross, inverse_root
from smm_lightning.functional.profiles import moment_sum
from smm_lightning.moments import ScaledMoment

# The violation is blind to errors that the instruments cannot see, but ψ − Cc grows with them. So
# doubling its mean square costs this many degrees of freedom.
SIZE_PENALTY = 8.0


class Score(NamedTuple):
    """A violation of the restriction, what one degree of freedom adds to it, and mean ψ²."""

    value: float
    noise: float
    mean_square: float


class Scorer:
    """The whitened violation of ψ − Cc, without the terms i = j. For least squares, mean ψ²."""

    def __init__(self, problem: Problem, rows: Batch, basis: Basis, ridge: float) -> None:
        self.rows, self.weight = rows, rows.shares()
        u = problem.plan.units.instruments(rows)
        self.phi, controls = basis.whitened(u, ridge), problem.plan.controls(rows, u)
        if controls.shape[1] > len(rows) // 3:
            controls = controls[:, : len(rows) // 3]
        self.controls = controls @ inverse_root(cross(controls, controls, self.weight))
        self.leverage = self.weight.square() * self.phi[:, basis.own :].square().sum(1)
        self.leverage *= problem.plan.jackknife_share
        self.wide = u.shape[1] > MAX_INSTRUMENTS and not problem.plan.parametric
        self.least_squares = problem.settings.objective == "least_squares"

    def __call__(self, problem: Problem) -> Score:
        psi = problem.evaluate(self.rows)
        psi = psi - self.controls @ cross(self.controls, psi, self.weight)
        squares = psi.square().sum(1)
        total, noise = self.weight @ squares, self.weight.square() @ squares
        value = moment_sum(self.phi, psi, self.weight).square().sum() - self.leverage @ squares
        if self.wide:
            # With many features the score is noisy, and a network would chase it below zero.
            value = value.clamp_min(0)
        if problem.plan.control_variate or self.wide:
            value = value + SIZE_PENALTY * noise
        score = torch.stack([total if self.least_squares else value, noise, total])
        if isinstance(problem.moment_fn, ScaledMoment):
            # Its scale changes during the fit, so only relative scores can be compared.
            score = score / total
        return Score(*score.tolist())
