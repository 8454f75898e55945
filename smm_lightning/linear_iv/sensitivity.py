"""How strong a hidden variable would have to be to overturn an effect (Cinelli and Hazlett, 2025).

The Anderson–Rubin test of an effect β regresses y − βt on the instrument. A hidden variable can
move that regression's t-statistic by an amount that two partial R² bound, whether it confounds the
instrument or carries a side effect of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from scipy.optimize import brentq
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.linear_iv.anderson_rubin import in_words
from smm_lightning.linear_iv.two_stage import LinearIV
from smm_lightning.maths.linalg import cross, flat, orthonormal, partial_out, regress, with_constant
from smm_lightning.maths.variance import critical_value

Intervals = list[tuple[float, float]]
# Maps a covariate to its own columns, and to all others.
Split = Callable[[str | int], tuple[Tensor, Tensor]]


def _accepted(slopes: Tensor, variance: Tensor, critical: float) -> Intervals:
    """Return the β at which the slope of y − βt is within `critical` errors of zero."""
    (c, b), (_, a) = (slopes.outer(slopes) - critical**2 * variance).tolist()
    if b**2 <= a * c or not a:
        return [(b / a, b / a)] if a > 0 else [(-math.inf, math.inf)]
    low, high = sorted((b + sign * math.sqrt(b**2 - a * c)) / a for sign in (-1, 1))
    return [(low, high)] if a > 0 else [(-math.inf, low), (high, math.inf)]


def _union(intervals: Intervals) -> Intervals:
    joined: Intervals = []
    for low, high in sorted(intervals):
        if joined and low <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], high)
        else:
            joined.append((low, high))
    return joined


@dataclass(repr=False)
class Sensitivity:
    """An effect under a violation of the instrument's validity. Printing it shows the main figures.

    Attributes:
        estimate: The effect if there is no violation.
        level: The level of the intervals.
    """

    estimate: float
    level: float
    # The slopes of y and t on the instrument, and their classical and their robust covariance.
    _slopes: Tensor
    _variances: list[Tensor]
    _freedom: float
    _strength_of: Callable[[str | int], tuple[float, float]] = field(compare=False)

    def _critical(self, r2_instrument: float, r2_outcome: float) -> float:
        """Return the most errors that a hidden variable of up to this strength could explain."""
        usual = critical_value(self.level, self._freedom - 1) / math.sqrt(self._freedom - 1)
        # Beyond this, it would shrink the error faster than it moves the estimate.
        r2_outcome = min(r2_outcome, r2_instrument / (usual**2 + r2_instrument))
        total = usual * math.sqrt(1 - r2_outcome) + math.sqrt(r2_instrument * r2_outcome)
        return total * math.sqrt(self._freedom / (1 - r2_instrument))

    def interval(self, r2_instrument: float, r2_outcome: float) -> Intervals:
        """Return the effects that remain possible, as (low, high) pairs that may be unbounded.

        Args:
            r2_instrument: The largest share of the instrument's variance, given the covariates,
                that hidden variables explain.
            r2_outcome: The same for the outcome without the effect, given the instrument too.
        """
        if not (0 <= r2_instrument < 1 and 0 <= r2_outcome <= 1):
            raise ValueError(
                "Both strengths are shares of a variance, from 0 to below 1; got "
                f"{r2_instrument!r} and {r2_outcome!r}."
            )
        critical = self._critical(r2_instrument, r2_outcome)
        return _union(
            [pair for v in self._variances for pair in _accepted(self._slopes, v, critical)]
        )

    @property
    def robustness_value(self) -> float:
        """The least share of both that lets the interval reach zero, or become unbounded."""
        errors = torch.stack([v.diagonal() for v in self._variances]).amax(0).sqrt()
        statistic = float((self._slopes.abs() / errors).min())

        def excess(share: float) -> float:
            return self._critical(share, share) - statistic

        most = 1 - 1e-12
        if not excess(0.0) < 0:
            return 0.0
        return brentq(excess, 0.0, most) if excess(most) > 0 else 1.0

    def strength_of(self, column: str | int) -> tuple[float, float]:
        """Return the arguments of `interval` for a hidden variable as strong as this covariate."""
        return self._strength_of(column)

    def __repr__(self) -> str:
        return (
            f"Effect: {self.estimate:.4g} ({100 * self.level:g}% interval "
            f"{in_words(self.interval(0, 0))})\nRobustness value: {self.robustness_value:.2%}"
        )


def _strength_like(rows: Batch, t: Tensor, split: Split, column: str | int) -> tuple[float, float]:
    """Return the two R² of a hidden variable that is as strong as a covariate is, given the others.

    That of the outcome is the largest for any y − βt. `t` has the covariates taken out.
    """
    (own, others), weight, z = split(column), rows.shares(), flat(rows.z).double()
    both, others = torch.cat([flat(rows.y), flat(rows.t)], 1).double(), with_constant(others)
    own, others, z, both = map(rows.panel.within, (own, others, z, both))
    z = z @ regress(t, partial_out(z, torch.cat([others, own], 1), weight), weight)

    def odds(targets: Tensor, given: Tensor) -> float:
        a, b = (orthonormal(partial_out(v, given, weight), weight, 1e-20) for v in (own, targets))
        r2 = float(torch.linalg.svdvals(cross(a, b, weight))[:1].square().sum())
        return min(r2 / max(1 - r2, 1e-12), 0.999)

    instrument, outcome = odds(z, others), odds(both, torch.cat([others, z], 1))
    # Given z, the hidden variable and the covariate are no longer unrelated.
    shared = instrument**2
    return instrument, min(outcome * (1 + shared**0.5) ** 2 / (1 - shared), 1.0)


def sensitivity(
    iv: LinearIV,
    slope: float,
    span: float,
    own: tuple[float, float] | None,
    split: Split,
    level: float,
) -> Sensitivity:
    """Return that of a change in t by `span`, if `iv` has the residual of a fit as its outcome.

    `slope` is that fit's average effect. A network has its `own` estimate and standard error.
    """
    rows, weight = iv.sample.rows, iv.sample.rows.shares()
    psi, t, z = iv.residuals(iv.columns(rows))
    # Several instruments count as one: their first stage.
    t, z = t / span, orthonormal(z @ iv.first_stage, weight)
    if not z.shape[1]:
        raise ValueError("The instruments do not move the treatment, given the covariates.")
    gap = float(iv.slopes) * span
    value = own[0] if own else slope * span + gap
    both = torch.cat([psi + (value - gap) * t, t], 1)
    slopes = cross(z, both, weight)[0]
    residual = both - z * slopes
    robust = rows.covariance(weight[:, None] * z * residual)
    if own:
        # The network's error also holds its bias bound, and the spread of its effects.
        contrast = slopes.new_tensor([1, -value])
        robust[0, 0] += ((own[1] * slopes[1]) ** 2 - contrast @ robust @ contrast).clamp_min(0)
    variances = [cross(residual, residual, weight) / iv.freedom, robust]
    return Sensitivity(
        value, level, slopes, variances, iv.freedom, partial(_strength_like, rows, t, split)
    )
