"""Comparing two fits on held-out rows.

With P the mean given z and x, a fit's violation of the restriction is ‖Pψ‖², and two fits differ
by E[(ψ_a + ψ_b) · P(ψ_a − ψ_b)]. The last factor is only an instrument, so an estimate of it will
do. The treatment model gives one for any model and any x. Without a treatment model, kernel
features do.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.linalg import cross, flat, orthonormal, partial_out
from smm_lightning.objectives.basis import Basis
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment

# Draws of t for each held-out row.
DRAWS = 6
# The violation is blind to errors that the instruments cannot see, but ψ grows with them. So on
# a high-dimensional treatment, doubling its mean square costs this many degrees of freedom.
SIZE_PENALTY = 8.0
# What a loss in the level counts, beside the same loss in the effect.
LEVEL_LOSS = 0.25


class Residuals(NamedTuple):
    """A fit on the held-out rows: ψ, and Pψ up to a term that all fits share."""

    psi: Tensor
    projection: Tensor
    # The user's extra loss and an attack's penalty, on the scale of a score.
    extra: float = 0.0
    # The same as `projection`, given x alone, if the effect is judged apart from the level.
    level: Tensor | None = None


class Mean(NamedTuple):
    """A mean over the held-out rows, and its standard error."""

    value: float
    error: float

    @property
    def z_score(self) -> float:
        return self.value / self.error


class HeldOutRows:
    """Scores fits on one set of rows. Each rank puts its share of them through the model.

    Args:
        moment: The model, whose present weights are the ones scored.
        design: That of the fit.
        batch: The rows, the same on every rank.
        basis: Returns kernel features of the instruments, and the ridge that whitens them.
        ranks: The ranks that score together.
        training: Whether the fit also trains on these rows.
    """

    def __init__(
        self,
        moment: Moment,
        design: Design,
        batch: Batch,
        basis: Callable[[], tuple[Basis, float]],
        ranks: Ranks,
        *,
        training: bool = False,
    ) -> None:
        self.design, traits = design, moment.traits
        self.moment, self.batch, self.weight, self.ranks = moment, batch, batch.shares(), ranks
        self.rows = rows = design.convert(batch, training=training)
        self.partialled = orthonormal(
            batch.panel.within(rows.controls[:, : len(batch) // 3]), self.weight
        )
        self.high_dimensional = (
            design.high_dimensional and not traits.parametric and moment.estimator.instrumented
        )
        self.draws: list[Batch] = []
        if design.treatment_model:
            self.draws = [
                replace(batch, t=design.draw_evenly(rows, i, DRAWS)) for i in range(DRAWS)
            ]
        elif moment.estimator.instrumented:
            features, ridge = basis()
            self.phi = batch.panel.within(features.whitened(rows.u, ridge))
            # How much of its own ψ a row finds in the fit. Training has met the model's own terms.
            pull = self.phi[:, features.own if training else 0 :].square().sum(1)
            self.leverage = (traits.jackknife_share * batch.unit_shares() * pull)[:, None]

    def _partial_out(self, values: Tensor) -> Tensor:
        values = self.batch.panel.within(values)
        return values - self.partialled @ cross(self.partialled, values, self.weight)

    def residuals(self, *, projected: bool = True) -> Residuals:
        """Evaluate the model. Unless `projected`, P is the identity, as in least squares."""
        psi = self._partial_out(self.moment.evaluate(self.batch, self.ranks))
        if not projected or not self.moment.estimator.instrumented:
            return Residuals(psi, psi)
        if self.draws:
            return Residuals(psi, self._mean_over(self.draws))
        return self._by_features(psi)

    def _by_features(self, psi: Tensor) -> Residuals:
        return Residuals(psi, self.phi @ cross(self.phi, psi, self.weight) - self.leverage * psi)

    def residuals_of(self, predict: Callable[[list[Batch]], Tensor]) -> Residuals:
        """Evaluate another function than the model, which predicts in the moment's units."""
        scale, values = self.moment.traits.moment_scale, predict([self.batch, *self.draws])
        psi = flat(self.batch.y) / scale - values[0]
        if not self.draws:
            return self._by_features(self._partial_out(psi))
        projection = self.design.reference.flatten() / scale - values[1:].mean(0)
        return Residuals(self._partial_out(psi), self._partial_out(projection))

    @cached_property
    def _draws_given_x(self) -> list[Batch]:
        """Draws of t in which what z changes is taken from other rows."""
        given, draws = self.rows.conditional, []
        assert given is not None
        for index in range(DRAWS):
            # Pairs of opposite moves leave no noise in the mean.
            generator = torch.Generator().manual_seed(index // 2)
            order = torch.randperm(len(self.batch), generator=generator).to(given.mean.device)
            mean = given.usual + (-1) ** index * given.moved[order]
            rows = self.rows._replace(conditional=given._replace(mean=mean, centre=mean))
            draws.append(replace(self.batch, t=self.design.draw_evenly(rows, index, DRAWS)))
        return draws

    def level(self) -> Tensor:
        """Return the model's mean ψ given x, up to a term that all fits share."""
        return self._mean_over(self._draws_given_x)

    def _mean_over(self, draws: list[Batch]) -> Tensor:
        at_draws = self.moment.evaluate_at_draws(draws, self.design.reference, self.ranks)
        return self._partial_out(at_draws.mean(0))

    def mean(self, a: Tensor, b: Tensor) -> Mean:
        """Return the mean of aᵀb. It is rank zero's, so that all ranks decide alike."""
        values = (a * b).sum(1, keepdim=True)
        mean = self.weight @ values
        variance = self.batch.covariance(self.weight[:, None] * (values - mean))[0]
        return Mean(
            *self.ranks.first(torch.cat([mean, variance.clamp_min(1e-300).sqrt()])).tolist()
        )

    def violation(self, fit: Residuals) -> float:
        """Return ‖Pψ‖². Draws of t can estimate only its changes, and mean ψ² stands in."""
        value = self.mean(fit.psi, fit.psi if self.draws else fit.projection).value
        if not self.high_dimensional:
            return value
        # With many features the score is noisy, and a network would chase it below zero.
        noise = self.mean(fit.psi, self.batch.unit_shares()[:, None] * fit.psi).value
        return max(value, 0.0) + SIZE_PENALTY * noise

    def change(
        self,
        new: Residuals,
        old: Residuals,
        control: Tensor | None = None,
        *,
        absorbed: Tensor | None = None,
        level_gain: float = 1.0,
    ) -> Mean:
        """Return the change in the violation, or given g that in mean (ψ − g)².

        Held-out rows see a change in level far better than one in effect, and a gain in the first
        would hide a loss in the second. So where both fits have a `level`, only the share
        `level_gain` of a gain there counts. No change along the `absorbed` columns does.
        """
        total = new.psi + old.psi
        move = new.projection - old.projection
        if control is not None:
            total = total - 2 * control
            move = new.psi - old.psi
        if absorbed is not None:
            absorbed = self.batch.panel.within(absorbed[:, : len(move) // 3])
            move = partial_out(move, absorbed, self.weight)
        if new.level is not None and old.level is not None:
            level_move = new.level - old.level
            counted = level_gain if self.mean(total, level_move).value < 0 else LEVEL_LOSS
            move = move - (1 - counted) * level_move
        change = self.mean(total, move)
        if self.high_dimensional:
            return change._replace(value=self.violation(new) - self.violation(old))
        return change

    def mean_square(self, values: Tensor) -> float:
        return self.mean(values, values).value

    def misfit_toward(self, new: Residuals, old: Residuals) -> float:
        """Return a z-score for the old fit's moment, along the way that leads to the new one.

        A level that is a little off says nothing against the control function, and is left out.
        """
        direction = old.projection - new.projection
        if new.level is not None and old.level is not None:
            direction = direction - (old.level - new.level)
        return self.mean(old.psi, direction).z_score
