"""A fit of one treatment as a linear problem, in which only its average effect is left open."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.estimate import Estimate
from smm_lightning.linear_iv.anderson_rubin import anderson_rubin
from smm_lightning.linear_iv.sensitivity import Sensitivity, reduced_form, strength_like
from smm_lightning.maths.linalg import cross, flat, orthonormal, partial_out, regress, with_constant

# Maps a covariate to its own columns, and to all others.
Split = Callable[[str | int], tuple[Tensor, Tensor]]


@dataclass
class LinearProblem:
    """The fit's residual ψ, the treatment and the instruments, with the covariates taken out.

    Attributes:
        rows: The rows.
        psi: ψ.
        t: The treatment.
        z: Orthonormal instruments.
        slope: The fit's own average effect, per unit of t.
        partialled: How many functions of the covariates were taken out.
    """

    rows: Batch
    psi: Tensor
    t: Tensor
    z: Tensor
    slope: float
    partialled: int

    @classmethod
    def of(cls, rows: Batch, fitted: Tensor, z: Tensor, x: Tensor, slope: float) -> "LinearProblem":
        weight, t = rows.shares(), flat(rows.t).double()
        columns = torch.cat([flat(rows.y).double() - flat(fitted).double(), t - weight @ t, z], 1)
        x = orthonormal(x, weight)
        psi, t, z = partial_out(columns, x, weight).tensor_split([1, 2], 1)
        return cls(rows, psi, t, orthonormal(z, weight, 1e-12), slope, x.shape[1])

    def weak_iv_set(self, level: float) -> list[tuple[float, float]]:
        found = anderson_rubin(self.psi, self.t, self.z, self.rows, level)
        return [(self.slope + low, self.slope + high) for low, high in found]

    def sensitivity(
        self, level: float, split: Split, span: float, estimate: Estimate | None
    ) -> Sensitivity:
        """Return that of a change in t by `span`, around a network's own `estimate` if given."""
        rows, weight, t = self.rows, self.rows.shares(), self.t / span
        # Several instruments count as one: their first stage.
        z = orthonormal(self.z @ cross(self.z, t, weight), weight)
        if not z.shape[1]:
            raise ValueError("The instruments do not move the treatment, given the covariates.")
        gap = float(cross(z, self.psi, weight) / cross(z, t, weight))
        value = self.slope * span + gap if estimate is None else float(estimate.value)
        freedom = rows.units() - self.partialled - self.z.shape[1]
        both = torch.cat([self.psi + (value - gap) * t, t], 1)
        slopes, variances = reduced_form(both, z, rows, freedom)
        if estimate is not None:
            # The network's error also holds its bias bound, and the spread of its effects.
            contrast = slopes.new_tensor([1, -value])
            missing = (estimate.std_error.sum() * slopes[1]) ** 2 - contrast @ variances[
                1
            ] @ contrast
            variances[1][0, 0] += missing.clamp_min(0)

        def strength_of(column: str | int) -> tuple[float, float]:
            own, others = split(column)
            raw, instruments = (
                torch.cat([flat(rows.y), flat(rows.t)], 1).double(),
                flat(rows.z).double(),
            )
            others = with_constant(others)
            rest = partial_out(instruments, torch.cat([others, own], 1), weight)
            index = instruments @ regress(t, rest, weight)
            return strength_like(own, others, index, raw, weight)

        return Sensitivity(value, level, slopes, variances, freedom, strength_of)
