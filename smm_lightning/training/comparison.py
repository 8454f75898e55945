"""Comparing two fits on held-out rows, in the one direction in which they differ.

With P the mean given z and x, ‖Pψ_a‖² − ‖Pψ_b‖² = E[(ψ_a + ψ_b) · P(ψ_a − ψ_b)]. The law gives
the last factor for any model and any x, and enters only as an instrument.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import cross, inverse_root, orthonormal, partial_out, with_constant
from smm_lightning.maths.shrinkage import soft_steps
from smm_lightning.preparation.basis import Basis
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.law import even_uniforms
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.wrapping.jacobian import chunk_size
from smm_lightning.wrapping.networks import evaluating

DRAWS = 6
KERNEL_FEATURES = 16


class View(NamedTuple):
    """A fit on the held-out rows: ψ, Pψ up to a term that all fits share, and any extra loss."""

    psi: Tensor
    projection: Tensor
    extra: Tensor | float = 0.0


class Viewer:
    """Looks at fits through fixed draws of the treatment."""

    def __init__(self, moment: ModelMoment, batch: Batch, basis: Basis, *, training: bool) -> None:
        plan, law = moment.plan, moment.plan.law
        assert law is not None
        self.moment, self.batch, self.weight = moment, batch, batch.shares()
        self.rows = rows = plan.convert(batch, training=training)
        draws = (plan.draw(rows, even_uniforms(law, rows.u, i, DRAWS)) for i in range(DRAWS))
        self.draws = [replace(batch, t=t) for t in draws]
        self.phi = orthonormal(basis(rows.u)[:, : basis.own + KERNEL_FEATURES], self.weight)
        self.leverage = (self.weight * self.phi.square().sum(1)).clamp_max(0.5)[:, None]
        self.controls = orthonormal(rows.controls[:, : len(batch) // 3], self.weight)

    def _guarded(self, values: Tensor) -> Tensor:
        return values - self.controls @ cross(self.controls, values, self.weight)

    def residual(self) -> Tensor:
        return self._guarded(self.moment.evaluate(self.batch))

    @torch.no_grad()
    def view(self) -> View:
        size, psi = chunk_size(self.batch), self.residual()
        with evaluating(self.moment.caller.network):
            values = [self.moment.at_draw(c.t, c.x) for d in self.draws for c in d.split(size)]
        mean = self._guarded(torch.cat(values).double().unflatten(0, (DRAWS, -1)).mean(0))
        # A few kernel features, fitted without each row, correct what the law gets wrong.
        missed = psi - mean
        fitted = self.phi @ cross(self.phi, missed, self.weight)
        return View(psi, mean + (fitted - self.leverage * missed) / (1 - self.leverage))

    def mean(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean of aᵀb over the rows, and its standard error."""
        values = (a * b).sum(1)
        mean = self.weight @ values
        return mean, (self.weight * (values - mean)).norm().clamp_min(1e-300)


def pooled_breach(moment: ModelMoment, data: FitData) -> float:
    """Return a z-score for ψ's mean given the law's μ, on training and held-out rows together.

    It sees less than a comparison does, with several times the rows. A few fixed features are no
    direction that a fit could have overfitted to, and training on the rows only shrinks the score.
    """
    law, parts = moment.plan.law, []
    assert law is not None
    for sample in filter(None, (data.train, data.validation)):
        rows = moment.plan.convert(sample.rows, training=sample is data.train)
        assert rows.given is not None
        phi = soft_steps(law.means(rows.given.mean), 3)
        parts.append((phi, moment.evaluate(sample.rows), rows.weight, rows.controls))
    phi, psi, weight, controls = (torch.cat(column) for column in zip(*parts, strict=True))
    weight, controls = weight / weight.sum(), with_constant(controls)
    phi, psi = (partial_out(values, controls, weight) for values in (phi, psi))
    scores = weight[:, None] * (phi[:, :, None] * psi[:, None, :]).flatten(1)
    root = inverse_root(scores.T @ scores)
    statistic, freedom = float((scores.sum(0) @ root).square().sum()), max(root.shape[1], 1)
    # The cube root of a χ² is nearly normal (Wilson and Hilferty).
    return ((statistic / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) * (4.5 * freedom) ** 0.5
