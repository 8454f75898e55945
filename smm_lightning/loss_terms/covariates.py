"""Partialling the functions of x that the model lacks out of ψ."""

import torch
from torch import Tensor

from smm_lightning.loss_terms.base import LossTerm, TermRows
from smm_lightning.maths.linalg import cross, inverse_root, regress
from smm_lightning.objectives.problem import Problem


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
