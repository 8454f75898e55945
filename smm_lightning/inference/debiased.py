"""A network's effects by a debiased score, which rests on the moment restriction alone.

For θ = E m(W; f), the estimate is mean[m(W; f̂) + q(z, x)·ψ(f̂)], where q represents m on the sieve:
E[q·Φ] = E m(W; Φ) (Chen, Chen and Tamer, 2023; Bennett et al., 2023). The law of t supplies the
instruments E[Φ | z, x], and the equation is then solved on the rows themselves, so a wrong law
costs precision only. Where the instruments cannot represent m, the sieve's prior bounds the bias,
and that bound is added to the variance.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.inference.sieve import Sieve
from smm_lightning.maths.derivatives import gradients
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, inverse_root, regress
from smm_lightning.maths.seeds import seeded
from smm_lightning.moments import ScaledMoment
from smm_lightning.preparation.law import Law, even_uniforms, learn_law
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import Plan, Rows
from smm_lightning.wrapping.calling import apply_moment

DRAWS = 8
# A fit whose visible error exceeds this share of ψ gets a larger allowance for the rest, too.
USUAL_MISFIT = 0.15


class Linearised(NamedTuple):
    """k quantities to first order.

    Attributes:
        shift: What is added to their plug-in values.
        influence: Each row's part of their error, of shape (n, k).
        unseen: B, where BᵀB is the variance of what the data cannot see.
    """

    shift: Tensor
    influence: Tensor
    unseen: Tensor


def supports(moment: ModelMoment, rows: Batch) -> bool:
    """Whether t has a law, and each moment depends on one output."""
    separate = moment.moment_fn is None or isinstance(moment.moment_fn, ScaledMoment)
    outputs = moment.predict(rows[:2])[0].numel()
    return (
        not moment.plan.wide
        and len(rows) >= 50
        and outputs == len(moment.scale)
        and (separate or outputs == 1)
    )


def _with_law(moment: ModelMoment, rows: Batch) -> Plan:
    plan, units, rows = moment.plan, moment.plan.units, rows.some(2**15)
    if plan.law is None:
        columns = units.instruments(rows), units.treatments(rows)
        plan = replace(
            plan, law=learn_law(rows, *columns, units.z_width, lambda fit: fit, lambda: None)
        )
    return plan


class Debiased:
    """The correction of one fitted network, on its training and then its validation rows."""

    def __init__(self, moment: ModelMoment, parts: list[Batch]) -> None:
        self.rows, self.outcomes = concatenate(parts), len(moment.scale)
        rows, weight = self.rows, self.rows.shares()
        with seeded(0, weight.device):
            self.plan = plan = _with_law(moment, parts[0])
            converted = [plan.convert(part, training=not index) for index, part in enumerate(parts)]
            assert plan.law is not None
            givens: list[Any] = [part.given for part in converted]
            self.means = torch.cat([given.mean for given in givens])
            few = spread(torch.arange(len(rows), device=weight.device), 2**14)
            self.sieve = Sieve(moment, rows[few], self.means[few])
            self.covariates = None if rows.x is None else self.sieve.covariates(rows.x)
            self.features = self.sieve(rows.t, rows.x, self.covariates)
            instruments = self._instruments(converted, plan.law)
        self.psi, slope = self._residual(moment)
        unseen = torch.cat(
            [part.weight == 0 if not i else part.weight != 0 for i, part in enumerate(converted)]
        )
        self.solutions = [
            self._solve(instruments, self.psi[:, j], slope[:, j], unseen)
            for j in range(self.outcomes)
        ]

    def _residual(self, moment: ModelMoment) -> tuple[Tensor, Tensor]:
        """Return ψ, and −∂ψ/∂f."""
        with torch.enable_grad():
            prediction = self.features[:, : self.outcomes].to(moment.caller.dtype).requires_grad_()
            psi = apply_moment(prediction, self.rows.y.to(prediction), moment.moment_fn)
            return psi.detach().double(), -gradients(psi, [prediction], create_graph=False)[
                0
            ].double()

    def _instruments(self, converted: list[Rows], law: Law) -> Tensor:
        """Return E[Φ | z, x] under the law."""
        rows, units = self.rows, self.plan.units

        def at(t: Tensor) -> Tensor:
            return self.sieve(t, rows.x, self.covariates)[:, self.outcomes :]

        if len(law.support) == 1 and len(values := law.support.unique()) == 2:
            chance = (self.means * units.t_scale + units.t_mean - values[0]) / values.diff()
            return at(values[0].expand(rows.t.shape)).lerp(
                at(values[1].expand(rows.t.shape)), chance
            )
        total, centre = (
            torch.zeros_like(self.features[:, self.outcomes :]),
            torch.zeros_like(self.means),
        )
        for index in range(DRAWS):
            drawn = torch.cat(
                [self.plan.draw(p, even_uniforms(law, p.u, index, DRAWS)) for p in converted]
            )
            total += at(drawn) / DRAWS
            centre += units.treatments(Batch(drawn, drawn, drawn)) / DRAWS
        # The draws' mean is known, which takes most of their noise away.
        residual = units.treatments(rows) - self.means
        slopes = regress(self.features[:, self.outcomes :] - total, residual, rows.shares())
        return total + (self.means - centre) @ slopes

    def _solve(self, instruments: Tensor, psi: Tensor, slope: Tensor, unseen: Tensor) -> Linearised:
        """Return the sieve's coefficients, linearised."""
        weight, phi = self.rows.shares(), self.features[:, self.outcomes :] * slope[:, None]
        noise = weight @ psi.square()
        scale = 1 / (weight @ slope.abs()).clamp_min(1e-150)
        ridge = float(weight @ self.rows.unit_shares()) * torch.eye(phi.shape[1]).to(phi)
        root = inverse_root(cross(instruments, instruments, weight) + ridge, 0.0)
        instruments, phi = instruments @ root, phi * scale
        slopes = cross(instruments, phi, weight)
        inverse = torch.linalg.inv(slopes.T @ slopes + ridge)
        scores = weight[:, None] * instruments @ (slopes @ inverse)
        step = psi @ scores
        residual = psi - phi @ step
        if unseen.any() and not unseen.all():
            # A network has absorbed some of its own rows' noise, which the others still show.
            sizes = [weight[m] @ residual[m].square() / weight[m].sum() for m in (unseen, ~unseen)]
            residual = residual.where(unseen, residual * (sizes[0] / sizes[1]).clamp(1, 4).sqrt())
        size = noise.sqrt().maximum((slopes @ step).norm() / USUAL_MISFIT)
        return Linearised(
            scale * step, scale * scores * residual[:, None], scale * size * ridge @ inverse
        )

    def linearise(self, gradients: Tensor) -> Linearised:
        """Return the quantities that are `gradients` on the features, outcome by outcome."""
        parts = [[part @ gradients.T for part in solution] for solution in self.solutions]
        shifts, influences, unseen = zip(*parts, strict=True)
        return Linearised(torch.cat(shifts), torch.cat(influences, 1), torch.block_diag(*unseen))
