"""Keeping the part of x that moves t from identifying the effect."""

import torch
from torch import Tensor

from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import cross, inverse_root
from smm_lightning.objectives.design import Rows
from smm_lightning.objectives.loss_term import LossTerm, TermRows
from smm_lightning.objectives.own_gradient import OwnGradient
from smm_lightning.objectives.problem import Problem

# The share of one batch in the running mean of the pull.
RATE = 0.1


class Orthogonalisation(LossTerm):
    """Cancels the pull of E[ψ | x] on the model's slope in t.

    The fit weighs ψ by the model's gradient, and in the direction of a slope that is t itself. With
    m = E[t | x], the slope is thus pulled by E[ψ·m] as well as by what z changes. A model that
    cannot express E[ψ | x] would bend its effect to shrink that moment. This term pulls back by as
    much. The level in x keeps all its own moments, and once those are met the term vanishes.

    Args:
        problem: The fit.
        own: Its own gradient, if it has one.
        unit: The weight of half a mean square.
        all_rows: Whether each update has seen all rows, and not just a batch.
    """

    has_sums = True

    def __init__(
        self, problem: Problem, own: OwnGradient | None, unit: float, *, all_rows: bool
    ) -> None:
        self.units, self.own, self.unit, self.all_rows = problem.design.units, own, unit, all_rows
        sample, self.inverses = problem.data.train.rows.some(SPREAD_ROWS), {}
        rows = problem.design.convert(sample)
        for control in (True, False):
            changes = self._changes(rows, control=control)
            root = inverse_root(cross(changes, changes, sample.shares()), 1e-6)
            self.inverses[control] = root @ root.T
        # The pull through ψ itself, and that through the adversary.
        self.pulls = self.latest = root.new_zeros(2, len(root), len(problem.moment.scale))

    def _changes(self, rows: Rows, *, control: bool) -> Tensor:
        """Return the variation in t that identifies a slope, with or without g."""
        assert rows.conditional is not None
        if control:
            return self.units.treatments(rows.batch) - rows.conditional.usual
        return rows.conditional.moved

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor:
        control = part.phase == "control"
        share = 1.0 if control else self.own.share if self.own else 0.0
        pull = self.pulls[1].lerp(self.unit * self.pulls[0], share)
        weights = self._changes(part.rows, control=control) @ (self.inverses[control] @ pull)
        return -(weights.to(plain) * plain).sum(1)

    def sums(self, part: TermRows, psi: Tensor) -> dict[str, Tensor]:
        given, weight = part.rows.conditional, part.rows.weight
        assert given is not None
        own = cross(given.usual.to(psi), psi.detach(), weight)
        if part.instrument is None:
            return {"pulls": torch.stack([own, torch.zeros_like(own)])}
        # An adversary that has memorised its rows also pulls through their own v.
        unmoved = self.units.treatments(part.rows.batch) - given.moved
        return {
            "pulls": torch.stack([own, cross(unmoved.to(psi), part.instrument.to(psi), weight)])
        }

    def update(self, means: dict[str, Tensor]) -> None:
        # A trial step of L-BFGS may have left the model's domain.
        self.latest = means["pulls"].double().where(means["pulls"].isfinite(), self.latest)
        if not self.all_rows:
            self.pulls = self.pulls.lerp(self.latest, RATE)

    def refresh(self, phase: str) -> None:
        if self.all_rows:
            self.pulls = self.latest

    def state(self) -> Tensor:
        return self.pulls

    def load(self, state: Tensor) -> None:
        self.pulls = self.latest = state.to(self.pulls)
