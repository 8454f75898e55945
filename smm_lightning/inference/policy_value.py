"""The value of a policy: a mean reward at chosen treatments, with the fit's error allowed for.

Each row keeps its own residual under every policy. A rule that was learnt from the fit has chosen
that error's favourable side, so its value is corrected on the held-out rows alone.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.noise import Noise, Pulls, hat_basis
from smm_lightning.inference.reward import Reward
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.inference.sieve import FREE, Sieve
from smm_lightning.maths.derivatives import gradients, twice_differentiable
from smm_lightning.maths.linalg import cross, flat, products, with_constant
from smm_lightning.maths.spread import Spread
from smm_lightning.maths.vectors import as_vector
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.networks import evaluating, trainable


class _Arm(NamedTuple):
    """One policy on all rows.

    Attributes:
        t: Their treatments.
        expected: Their rewards, if they had any row's residual.
        own: Those with their own.
        slope: That of the latter in each outcome.
        usual_slope: The same without their residuals, and so a function of x alone.
    """

    t: Tensor
    expected: Tensor
    own: Tensor
    slope: Tensor
    usual_slope: Tensor

    @classmethod
    def of(cls, moment: Moment, reward: Reward, rows: Batch, t: Tensor, sign: int) -> "_Arm":
        mean, at_own = (flat(moment.predict(replace(rows, t=v))).double() for v in (t, rows.t))
        y, x = flat(rows.y).double() + mean - at_own, rows.x
        figures = [reward.expected(t, mean, x), reward(t, y, x)]
        figures += [reward.slope(t, y, x), reward.slope(t, mean, x)]
        if not all(figure.isfinite().all() for figure in figures):
            raise ValueError(
                "The reward is not finite for some outcomes that the policy may lead to. A row's "
                "outcome is its prediction plus a residual, and can leave the range of the data."
            )
        return cls(t, *(sign * figure for figure in figures))


class _Correction(NamedTuple):
    """Each row's pulls on the error of a plug-in value, with the noise.

    `of_fit` is the whole fit's influence on that value, which shows how weak its instruments are.
    """

    pulls: Tensor
    noise: Noise
    of_fit: Influence
    bias_variance: float = 0.0
    warnings: tuple[str | None, ...] = ()


class _PolicySieve(Sieve):
    """Also leaves to the data the errors that these policies gain from, in level and in slope."""

    def __init__(self, arms: list[_Arm], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.arms, self.width = arms, self.outcomes * (1 + len(self.units.t_mean))

    def covariates(self, x: Any, usual: Tensor, level: Tensor) -> Tensor:
        gaps = [self.units.standardised(t) - usual for t, *_ in self.arms]
        pairs = zip(self.arms, gaps, strict=True)
        weights = torch.stack(
            [products(with_constant(gap), arm.usual_slope) for arm, gap in pairs]
        ).sum(0)
        weights = weights / weights.square().mean(0).sqrt().clamp_min(1e-150)
        return torch.cat([super().covariates(x, usual, level), weights], 1)

    def __call__(self, t: Tensor, x: Any, covariates: Tensor | None = None) -> Tensor:
        assert covariates is not None
        given, weights = covariates.tensor_split([-self.width], 1)
        gap = self.units.standardised(t)
        gap = gap - given[:, : gap.shape[1]]
        varying = weights[:, self.outcomes :] * gap.repeat_interleave(self.outcomes, 1)
        return torch.cat([super().__call__(t, x, given), FREE * weights, FREE * varying], 1)


@torch.no_grad()
def _of_network(analysis: Analysis, arms: list[_Arm], rows: Batch, *, learnt: bool) -> _Correction:
    analysis.require_scores()
    debiased = analysis.debiased
    if learnt or debiased.streams:
        samples = [Sample.of(part.rows) for part in analysis.parts]
        sieve = partial(_PolicySieve, arms) if learnt else Sieve
        debiased = analysis.score.on_sieve(sieve, samples)
    outcomes, shares = debiased.outcomes, rows.shares()
    gradients = shares.new_zeros(outcomes, debiased.features.shape[1] - outcomes)
    for arm in arms:
        change = debiased.sieve(arm.t, rows.x, debiased.covariates) - debiased.features
        gradients += cross(arm.slope, change[:, outcomes:], shares)
    # Each outcome has a gradient of its own.
    found = [own.mixed(g[:, None]) for own, g in zip(debiased.solutions, gradients, strict=True)]
    at_own = debiased.features[:, :outcomes]
    basis = None
    if not analysis.textbook:
        basis = torch.cat([own.noise.basis for own in found if own.noise.basis is not None], 1)
    noise = Noise(rows, rows.panel.within(flat(rows.y) - at_own), basis)
    pulls = torch.cat([own.pulls.on_noise for own in found], 1)
    bias = torch.cat([own.bias_bound for own in found]).square().sum()
    warnings = tuple[str | None, ...]()
    if rows.x is not None:
        balance = analysis.score.balance
        unseen = balance.unseen_bias(debiased.sieve.slopes(gradients))
        bias = bias + unseen[:, :: outcomes + 1].sum(1).square().sum()
        warnings = (balance.warning(),)
    spread = Spread.joined([own.noise.spread(own.pulls) for own in found], 1)
    of_fit = Influence(torch.cat([own.shift for own in found]), spread)
    return _Correction(pulls, noise, of_fit, float(bias), warnings)


def _of_parametric(sandwich: Sandwich, arms: list[_Arm], rows: Batch) -> _Correction:
    caller = sandwich.moment.caller
    with twice_differentiable(), evaluating(caller.network):
        at_own = flat(caller(rows.t, rows.x))
        changes = [arm.slope * (flat(caller(arm.t, rows.x)) - at_own) for arm in arms]
        total = torch.stack(changes).sum((0, 2))
        slopes = gradients(rows.shares() * total, trainable(caller.network), create_graph=False)
    gradient = as_vector(slopes, total.device)[None]
    of_fit = sandwich.delta_method(gradient.new_zeros(1), gradient)
    gradient = sandwich.along_axes(gradient)
    basis = None if sandwich.textbook else hat_basis(sandwich.pulls, rows)
    noise, pulls = Noise(rows, sandwich.residuals, basis), sandwich.pulls @ gradient.T
    bias = 0.0 if sandwich.paired is None else float(sandwich.paired[0] @ gradient[0]) ** 2
    if sandwich.unidentified(gradient):
        bias = math.inf
    return _Correction(pulls, noise, of_fit, bias)


def policy_value(
    analysis: Analysis, reward: Reward, policy: Tensor, rival: Tensor | None, *, learnt: bool
) -> Influence:
    """Return the mean reward of `all_rows` under some treatments, less that under the rival's.

    Without a rival, it is the data's own treatments.
    """
    rows, linearisation = analysis.all_rows, analysis.linearisation
    # A parametric estimate is of the training rows.
    count = len(analysis.rows if analysis.moment.traits.parametric else rows)
    averaged = judging = torch.arange(len(rows), device=rows.t.device) < count
    if learnt:
        averaged, judging = torch.ones_like(averaged), analysis.held_out()
    first = _Arm.of(analysis.moment, reward, rows, policy, 1)
    second = _Arm.of(analysis.moment, reward, rows, rows.t if rival is None else rival, -1)
    arms = [first] if rival is None else [first, second]
    if isinstance(linearisation, Sandwich):
        found = _of_parametric(linearisation, arms, rows)
    else:
        found = _of_network(analysis, arms, rows, learnt=learnt)
    plug_in = first.expected + second.expected
    corrections = (found.pulls[:, :, 0] * found.noise.residuals).sum(1)
    scores = first.own + second.own - plug_in + corrections
    values, direct = [], []
    for terms, picks in ((plug_in, averaged), (scores, judging)):
        shares = rows.shares() * picks / (rows.shares() * picks).sum()
        values.append(shares @ terms)
        direct.append(shares * (terms - values[-1]))
    on_noise = found.pulls * (shares / rows.shares())[:, None, None]
    pulls = Pulls(on_noise, (direct[0] + direct[1] - shares * corrections)[:, None])
    spread = found.noise.spread(pulls).plus(scores.new_tensor(found.bias_variance))
    influence = Influence(
        torch.stack(values).sum().view(1, 1),
        spread.as_weak_as(found.of_fit.spread),
        shift=found.of_fit.shift,
        warnings=found.warnings,
    )
    if isinstance(linearisation, Sandwich) or rows.x is None:
        return influence
    # Rows that both arms treat alike add nothing, whatever their effect.
    differs = flat(first.t != second.t).any(1)
    if not differs.any():
        return influence
    return analysis.score.checked(influence, differs)
