"""The value of a policy: a mean reward at chosen treatments, with the fit's error allowed for.

A rule that was learnt from the fit has chosen that error's favourable side. So a rule's value is
corrected on the held-out rows alone, whose noise it could not follow.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.noise import Noise, Pulls, hat_basis
from smm_lightning.inference.policy import Reward
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.inference.sieve import FREE, Sieve
from smm_lightning.maths.derivatives import gradients, twice_differentiable
from smm_lightning.maths.linalg import cross, flat, products, with_constant
from smm_lightning.maths.spread import Spread
from smm_lightning.maths.vectors import as_vector
from smm_lightning.wrapping.networks import evaluating, trainable

IN_SAMPLE = (
    "No rows were held out, so the policy is valued on those that the model was fitted on. If it "
    "was learnt from the fit, it looks better than it is. Fit with a val_fraction above zero."
)


class Arm(NamedTuple):
    """Each row's treatment under one policy, and its reward. That of a rival is negated."""

    t: Tensor
    reward: Reward

    def negated(self) -> "Arm":
        return Arm(self.t, Reward(-self.reward.intercept, -self.reward.slope))


def _total_reward(arms: list[Arm], outcomes: list[Tensor]) -> Tensor:
    return torch.stack([arm.reward(y) for arm, y in zip(arms, outcomes, strict=True)]).sum(0)


def _through_levels(arms: list[Arm], rows: Batch) -> Tensor:
    """Return how far a row's prediction at its own t lowers the reward, by its fixed effects."""
    slope = torch.stack([arm.reward.slope for arm in arms]).sum(0)
    return torch.zeros_like(slope) + rows.panel.levels(slope)


class _Correction(NamedTuple):
    """The predictions behind a plug-in value, and each row's pulls on its error, with the noise.

    `of_fit` is the whole fit's influence on that value, which shows how weak its instruments are.
    """

    at_arms: list[Tensor]
    at_own: Tensor
    pulls: Tensor
    noise: Noise
    of_fit: Influence
    bias_variance: float = 0.0
    warnings: tuple[str | None, ...] = ()


class _PolicySieve(Sieve):
    """Also leaves to the data the errors that these policies gain from, in level and in slope."""

    def __init__(self, arms: list[Arm], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.arms, self.width = arms, self.outcomes * (1 + len(self.units.t_mean))

    def covariates(self, x: Any, usual: Tensor, level: Tensor) -> Tensor:
        gaps = [self.units.treatments(Batch(t, t, t)) - usual for t, _ in self.arms]
        pairs = zip(self.arms, gaps, strict=True)
        weights = torch.stack(
            [products(with_constant(gap), arm.reward.slope) for arm, gap in pairs]
        ).sum(0)
        weights = weights / weights.square().mean(0).sqrt().clamp_min(1e-150)
        return torch.cat([super().covariates(x, usual, level), weights], 1)

    def __call__(self, t: Tensor, x: Any, covariates: Tensor | None = None) -> Tensor:
        assert covariates is not None
        given, weights = covariates.tensor_split([-self.width], 1)
        gap = self.units.treatments(Batch(t, t, t))
        gap = gap - given[:, : gap.shape[1]]
        varying = weights[:, self.outcomes :] * gap.repeat_interleave(self.outcomes, 1)
        return torch.cat([super().__call__(t, x, given), FREE * weights, FREE * varying], 1)


@torch.no_grad()
def _of_network(analysis: Analysis, arms: list[Arm], rows: Batch, *, learnt: bool) -> _Correction:
    analysis.require_scores()
    debiased = analysis.debiased
    if learnt or debiased.streams:
        samples = [Sample.of(part.rows) for part in analysis.parts]
        sieve = partial(_PolicySieve, arms) if learnt else Sieve
        debiased = analysis.score.on_sieve(sieve, samples)
    outcomes, shares = debiased.outcomes, rows.shares()
    features = [debiased.sieve(arm.t, rows.x, debiased.covariates) for arm in arms]
    pairs = zip(arms, features, strict=True)
    gradients = torch.stack(
        [cross(arm.reward.slope, own[:, outcomes:], shares) for arm, own in pairs]
    ).sum(0)
    if rows.fixed_effects is not None:
        gradients = gradients - cross(
            _through_levels(arms, rows), debiased.features[:, outcomes:], shares
        )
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
    at_arms = [own[:, :outcomes] for own in features]
    return _Correction(at_arms, at_own, pulls, noise, of_fit, float(bias), warnings)


def _of_parametric(sandwich: Sandwich, arms: list[Arm], rows: Batch) -> _Correction:
    moment = sandwich.moment
    caller = moment.caller
    with twice_differentiable(), evaluating(caller.network):
        at_arms = [flat(caller(arm.t, rows.x)).double() for arm in arms]
        total = _total_reward(arms, at_arms)
        if rows.fixed_effects is not None:
            total = total - (_through_levels(arms, rows) * flat(caller(rows.t, rows.x))).sum(1)
        slopes = gradients(rows.shares() * total, trainable(caller.network), create_graph=False)
    gradient = as_vector(slopes, total.device)[None]
    of_fit = sandwich.delta_method(gradient.new_zeros(1), gradient)
    gradient = sandwich.along_axes(gradient)
    basis = None if sandwich.textbook else hat_basis(sandwich.pulls, rows)
    noise, pulls = Noise(rows, sandwich.residuals, basis), sandwich.pulls @ gradient.T
    at_own = flat(moment.predict(rows)).double()
    bias = 0.0 if sandwich.paired is None else float(sandwich.paired[0] @ gradient[0]) ** 2
    if sandwich.unidentified(gradient):
        bias = math.inf
    return _Correction([y.detach() for y in at_arms], at_own, pulls, noise, of_fit, bias)


def _held_out(analysis: Analysis) -> Tensor:
    """Return which of all rows the fit has not trained on."""
    train, *others = (part.rows for part in analysis.parts)
    set_aside = analysis.design.convert(train).weight == 0
    # The fit sets rows aside if those for validation share their clusters.
    return torch.cat([set_aside, *((~set_aside.any()).expand(len(rows)) for rows in others)])


def policy_value(
    analysis: Analysis, arms: list[Arm], observed: Reward | None, *, learnt: bool
) -> Influence:
    """Return the mean over `all_rows` of the arms' rewards, less any `observed` one."""
    rows = analysis.all_rows
    linearisation = analysis.linearisation
    warnings: list[str | None] = []
    # A parametric estimate is of the training rows.
    count = len(analysis.rows if analysis.moment.traits.parametric else rows)
    averaged = judging = torch.arange(len(rows), device=rows.t.device) < count
    if learnt and (held_out := _held_out(analysis)).any():
        averaged, judging = torch.ones_like(held_out), held_out
    elif learnt:
        warnings.append(IN_SAMPLE)
    if isinstance(linearisation, Sandwich):
        found = _of_parametric(linearisation, arms, rows)
    else:
        found = _of_network(analysis, arms, rows, learnt=learnt)
    levels = rows.panel.levels(flat(rows.y) - found.at_own)
    plug_in, at_own = (
        _total_reward(arms, [y + levels for y in found.at_arms]),
        found.at_own + levels,
    )
    corrections = (found.pulls[:, :, 0] * found.noise.residuals).sum(1)
    scores = corrections
    if observed:
        plug_in = plug_in - observed(at_own)
        scores = scores - observed(rows.y) + observed(at_own)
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
        warnings=(*warnings, *found.warnings),
    )
    if isinstance(linearisation, Sandwich) or rows.x is None:
        return influence
    # Rows that both arms treat alike add nothing, whatever their effect.
    differs = flat(arms[0].t != (rows.t if observed else arms[1].t)).any(1)
    if not differs.any():
        return influence
    return analysis.score.checked(influence, differs)
