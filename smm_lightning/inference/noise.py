"""The variance of anything that is estimated from a fit's residuals, for lines and networks alike.

An estimate's error is Σ shareᵢ·pullᵢᵀ·noiseᵢ. For each way in which the rows may be grouped, its
variance is reckoned twice: from each group's own residuals, and from noise that is the same
everywhere. The second counts as far as the first cannot rule it out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.maths.leverage import SLIGHT, Leverage, restored, seen
from smm_lightning.maths.linalg import (
    EXACT,
    cross,
    flat,
    inverse_root,
    orthonormal,
    partial_out,
    principal_axes,
)
from smm_lightning.maths.spread import Spread
from smm_lightning.maths.variance import cluster_sums, window_sums

# The rows' own variance rules the pooled one out if it is this many of its errors lower.
RULED_OUT = 2.5
# So many values get their own degrees of freedom. More share those of a few directions.
FEW_VALUES = 64
# So many directions may be weak, if the instruments leave this share of them.
WEAK_DIRECTIONS, LEAST_LEFT = 6, 0.01


class Grouping(NamedTuple):
    """Rows with different `labels` are about independent. Without any, all rows are.

    If the groups are windows of `time`, a variance is Bartlett's, which lets them slide.
    """

    labels: Tensor | None = None
    time: Tensor | None = None

    def sums(self, values: Tensor) -> Tensor:
        return cluster_sums(values, self.labels)

    def factor(self, scores: Tensor, counts: Tensor | None) -> Tensor:
        """Return F, such that FᵀF is the covariance of the scores' sums."""
        if self.time is not None:
            return window_sums(scores, self.time)
        if self.labels is None and counts is not None:
            return scores / counts[:, None].clamp_min(1).to(scores).sqrt()
        return self.sums(scores)


def groupings(rows: Batch) -> list[Grouping]:
    """Return the rows or each clustering, then the cells of two, and then any windows."""
    found = list(map(Grouping, rows.clusterings)) or [Grouping()]
    if len(rows.clusterings) == 2:
        first, second = rows.clusterings
        found.append(Grouping(first * len(rows) + second))
    if rows.time is not None:
        found.append(Grouping(rows.time.floor(), rows.time))
    return found


def pair_share(samples: Sequence[Sample]) -> float:
    """Return the chance that a sampled row's neighbour in the user's data is sampled too."""
    if all(sample.complete for sample in samples):
        return 1.0
    places = torch.cat([s.places for s in samples if s.places is not None]).sort().values
    at_random = sum(len(s.rows) for s in samples) / sum(s.total for s in samples)
    return max(float((places.diff() == 1).double().mean()), at_random)


class Pulls(NamedTuple):
    """How the rows move k quantities.

    Attributes:
        on_noise: What multiplies each row's residuals, of shape (n, m, k).
        direct: What a row adds to an average by being in it, of shape (n, k).
        whole: If the rows are only some of their clusters', the first term's scores of all those.
        paired: The root of the variance that pairs of rows add, as each is in the other's
            instrument. Of shape (1 + r, k), for the residuals and those of the `FirstStage`.
    """

    on_noise: Tensor
    direct: Tensor | None = None
    whole: Tensor | None = None
    paired: Tensor | None = None

    def mixed(self, mix: Tensor) -> "Pulls":
        """Return those of the quantities times a matrix."""
        others = (None if part is None else part @ mix for part in self[1:])
        return Pulls(self.on_noise @ mix, *others)


class FirstStage(NamedTuple):
    """The r coefficients that instruments identify. Both tensors have the shape (n, m, r).

    Attributes:
        residuals: The part of ∂ψ/∂coefficient that the instruments leave.
        pulls: Those on the coefficients.
    """

    residuals: Tensor
    pulls: Tensor


def hat_basis(columns: Tensor, rows: Batch) -> Tensor:
    """Return an orthonormal basis of columns of shape (n, m, p)."""
    weight = rows.shares().repeat_interleave(columns.shape[1])
    return orthonormal(columns.flatten(0, 1), weight, tolerance=EXACT).view(*columns.shape[:2], -1)


def first_stage_of(pulls: Tensor, jacobian: Tensor, rows: Batch) -> tuple[Tensor, Tensor]:
    """Return a `FirstStage` for the directions of θ that its instruments follow least."""
    weight = rows.shares().repeat_interleave(pulls.shape[1])
    slopes = jacobian.flatten(0, 1)
    gram = cross(slopes, slopes, weight)
    root = inverse_root(gram)
    left = partial_out(slopes @ root, pulls.flatten(0, 1), weight)
    axes = principal_axes(left, weight, LEAST_LEFT)[1][:, :WEAK_DIRECTIONS]
    return (left @ axes).view(*pulls.shape[:2], -1), pulls @ (gram @ root @ axes)


def _forms(gradients: Tensor | None, factor: Tensor) -> Tensor:
    """Return Σᵢ fᵢfᵢᵀ of shape (values, v, v), for a factor of shape (n, v, k)."""
    _, variants, count = factor.shape
    forms = factor.new_empty(count if gradients is None else len(gradients), variants, variants)
    for first, second in combinations_with_replacement(range(variants), 2):
        a, b = factor[:, first], factor[:, second]
        own = (a * b).sum(0) if gradients is None else (gradients @ (a.T @ b) * gradients).sum(1)
        forms[:, first, second] = forms[:, second, first] = own
    return forms


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return (a / b).nan_to_num(0, 0, 0)


class _Outcome:
    """One outcome's residuals, and beside them the first stage's, under one grouping.

    Attributes:
        leverage: That of the groups.
        restored: The residuals at the size of their noise, times the root of the rows' shares.
        hides_level: Whether fixed effects have taken out each group's mean.
        size: Their pooled covariance.
        shared: That between two rows of one group.
        freedom: The degrees of freedom of those two.
    """

    def __init__(self, rows: Batch, grouping: Grouping, residuals: Tensor, basis: Tensor) -> None:
        weight, unit, labels = rows.shares(), rows.unit_shares()[:, None], grouping.labels
        root = weight.sqrt()[:, None]
        self.leverage = leverage = Leverage(root * basis, labels, rows.frequency_weight, SLIGHT)
        self.restored = leverage.apply(
            restored, root * residuals / rows.panel.kept(labels).sqrt()[:, None]
        )
        self.hides_level = any(rows.panel.nested(labels))
        kept = (1 - leverage.of_rows[:, 0]).clamp_min(1e-9) * rows.panel.kept()
        self.size = cross(residuals, residuals, weight) / (weight @ kept)
        kurtosis = _ratio(weight @ residuals[:, 0] ** 4, (weight @ residuals[:, 0] ** 2) ** 2)
        self.excess_kurtosis = (kurtosis - 3).clamp_min(0)
        self.shared = torch.zeros_like(self.size)
        self.freedom = max(float((weight / unit[:, 0]) @ kept), 1.0)
        if labels is None:
            return
        left = cluster_sums(root * leverage.apply(lambda h: 1 - h, root), labels)
        freedom = float((left / cluster_sums(root.square(), labels)).sum())
        # If each group has a level of its own, the fit has taken out what its rows share.
        self.freedom = max(min(self.freedom, freedom if freedom > 0.5 else len(left) - 1), 1.0)
        level = leverage.apply(seen, root)
        alone = (unit * level.square()).sum()
        pairs = cluster_sums(root * level, labels).square().sum() - alone
        if freedom > 0.5 and pairs > 1e-6 * alone:
            sums = cluster_sums(root * self.restored, labels)
            values, axes = torch.linalg.eigh((sums.T @ sums - alone * self.size) / pairs)
            self.shared = axes * values.clamp_min(0) @ axes.T


class _Way(NamedTuple):
    """Variances as forms in (1, δ₁ … δᵣ), of shape (values, 1 + r, 1 + r), and their freedom."""

    forms: Tensor
    freedom: Tensor


@dataclass
class Noise:
    """A fit's residuals.

    Attributes:
        rows: The rows, with their clusters and times.
        residuals: Of shape (n, m).
        basis: Of shape (n, m, p), such that shareᵢ·bᵢᵀbⱼ is the hat matrix. None asks for the
            textbook's sandwich, which allows for neither leverage nor weak instruments.
        first_stage: That of any instruments.
        samples: What the rows are, if they may stand for more.
    """

    rows: Batch
    residuals: Tensor
    basis: Tensor | None
    first_stage: FirstStage | None = None
    samples: Sequence[Sample] = ()

    @cached_property
    def shrink(self) -> float:
        """A sample shows how much a row can move an estimate, but all rows made it."""
        return (len(self.rows) / (sum(s.total for s in self.samples) or len(self.rows))) ** 0.5

    def scores(self, pulls: Pulls) -> Tensor:
        """Return each row's part of the quantities' errors."""
        scores = pulls.whole
        if scores is None:
            weighted = self.shrink * self.rows.shares()[:, None] * self.residuals
            scores = (weighted[:, :, None] * pulls.on_noise).sum(1)
        return scores if pulls.direct is None else scores + pulls.direct

    def covariance(self, pulls: Pulls) -> Tensor:
        """Return the quantities' by the textbook."""
        return self.rows.covariance(self.scores(pulls))

    def spread(self, pulls: Pulls, gradients: Tensor | None = None) -> Spread:
        """Return that of the quantities, or of values with these gradients in them."""
        if gradients is not None and len(gradients) <= max(FEW_VALUES, gradients.shape[1]):
            pulls, gradients = pulls.mixed(gradients.T), None
        if self.basis is None:
            covariance = self.covariance(pulls)
            if gradients is None:
                return Spread.of(covariance.diagonal())
            return Spread.of((gradients @ covariance * gradients).sum(1))
        if gradients is not None:
            pulls, gradients = self._separated(pulls, gradients)
        found = [self._ways(pulls, gradients, *pair) for pair in self._outcomes]
        ways = [way for pair in found for way in pair]
        if self.rows.cluster is not None and self.rows.cluster.ndim == 2:
            # The third grouping is of the rows that share both clusters.
            first, second, both = (own for own, _ in found[:3])
            forms = first.forms + second.forms - both.forms
            ways[4:6] = [_Way(forms, first.freedom.minimum(second.freedom))]
        forms, freedom = map(torch.stack, zip(*ways, strict=True))
        if pulls.paired is not None:
            forms = forms + _forms(gradients, pulls.paired[None])
        along = self._along(pulls, gradients)
        tilt = (forms[..., 0, 1:] * along).sum(2)
        weakness = (forms[..., 1:, 1:] * along[:, None] * along[:, :, None]).sum((2, 3))
        return Spread(forms[..., 0, 0], tilt, weakness, freedom)

    @cached_property
    def _outcomes(self) -> list[tuple[Grouping, list[_Outcome]]]:
        assert self.basis is not None
        residuals = self.residuals[:, :, None]
        if self.first_stage:
            residuals = torch.cat([residuals, self.first_stage.residuals], 2)
        pairs = list(zip(residuals.unbind(1), self.basis.unbind(1), strict=True))
        return [
            (grouping, [_Outcome(self.rows, grouping, *pair) for pair in pairs])
            for grouping in groupings(self.rows)
        ]

    def _weighted(self, values: Tensor) -> Tensor:
        """Return values of shape (n, m, k) as rows whose products add up to a weighted mean."""
        return (self.rows.shares().sqrt()[:, None, None] * values).flatten(0, 1)

    def _separated(self, pulls: Pulls, gradients: Tensor) -> tuple[Pulls, Tensor]:
        """Turn to uncorrelated quantities, of which those that rest on few rows stand apart."""
        weighted = self._weighted(pulls.on_noise)
        gram = weighted.T @ weighted
        root = inverse_root(gram, EXACT)
        white = weighted @ root
        mix = root @ torch.linalg.eigh(cross(white, white, white.square().sum(1)))[1]
        return pulls.mixed(mix), gradients @ (gram @ mix)

    def _along(self, pulls: Pulls, gradients: Tensor | None) -> Tensor:
        """Return how the first stage's coefficients would most likely move with each value."""
        own = self._weighted(pulls.on_noise)
        others = self._weighted(self.first_stage.pulls) if self.first_stage else own[:, :0]
        if gradients is None:
            return _ratio(own.T @ others, own.square().sum(0)[:, None])
        return _ratio(gradients @ (own.T @ others), gradients.square().sum(1, keepdim=True))

    def _ways(
        self, pulls: Pulls, gradients: Tensor | None, grouping: Grouping, outcomes: list[_Outcome]
    ) -> tuple[_Way, _Way]:
        """Return the variances from the groups' own residuals, and the pooled ones."""
        forms, root = partial(_forms, gradients), self.rows.shares().sqrt()[:, None]
        unit = self.rows.unit_shares().sqrt()[:, None]
        weighted = [self.shrink * root * own for own in pulls.on_noise.unbind(1)]
        pairs = list(zip(outcomes, weighted, strict=True))

        def pooled(outcome: _Outcome, pull: Tensor, share_of_pairs: float) -> Tensor:
            alone = forms((unit * pull)[:, None])
            if grouping.labels is None:
                return alone * outcome.size
            together = forms(cluster_sums(root * pull, grouping.labels)[:, None])
            return alone * outcome.size + (together - alone) / share_of_pairs * outcome.shared

        robust = self._robust(pulls, gradients, grouping, pairs)
        common = torch.zeros_like(robust)
        # The squared pulls of the rows: in all, where their noise shows, and there as restored.
        total, shown, magnified, tails = (torch.zeros_like(weighted[0]) for _ in range(4))
        for outcome, pull in pairs:
            visible = pull - root * (root * pull).sum(0) if outcome.hides_level else pull
            visible = outcome.leverage.apply(seen, visible)
            if (hidden := pull - visible).any():
                robust += pooled(outcome, hidden, pair_share(self.samples))
            common += pooled(outcome, pull, 1.0)
            total += (unit * pull).square()
            shown += (unit * visible).square()
            magnified += (unit * outcome.leverage.apply(restored, pull)).square()
            tails += outcome.excess_kurtosis * (unit * pull).square().square()
        total, freedom = total.sum(0), min(outcome.freedom for outcome in outcomes)
        shown, magnified = (_ratio(grouping.sums(own), total) for own in (shown, magnified))
        # Satterthwaite's approximation. With a mean over G clusters it gives G − 1.
        per_unit = (unit / root).square()
        overlap = shown * (magnified * (per_unit if grouping.labels is None else 1)).clamp_max(1)
        one_over = overlap.sum(0) + (1 - shown.sum(0)).square() / freedom
        doubt = 2 * one_over + _ratio((tails * per_unit).sum(0), total.square())
        if gradients is not None:
            shares = _ratio(gradients.square(), gradients.square().sum(1, keepdim=True))
            one_over, doubt = shares @ one_over, shares @ doubt
        ceiling = robust[:, 0, 0] / (1 - RULED_OUT * doubt.sqrt()).clamp_min(0)
        common *= (ceiling / common[:, 0, 0]).nan_to_num(1.0).clamp_max(1)[:, None, None]
        return (
            _Way(robust, (1 / one_over).clamp_min(1)),
            _Way(common, torch.full_like(one_over, freedom)),
        )

    def _robust(
        self,
        pulls: Pulls,
        gradients: Tensor | None,
        grouping: Grouping,
        pairs: list[tuple[_Outcome, Tensor]],
    ) -> Tensor:
        """Return the variance of the groups' sums of scores, over all rows and not the sample."""

        def variance(scores: Tensor, by: Grouping = grouping) -> Tensor:
            factor = by.factor(flat(scores), self.rows.frequency_weight)
            return _forms(gradients, factor.view(len(factor), *scores.shape[1:]))

        scores = reduce(
            torch.add, (own.restored[:, :, None] * pull[:, None] for own, pull in pairs)
        )
        if pulls.direct is not None:
            scores[:, 0] += pulls.direct
        if pulls.whole is not None:
            whole, sampled = (
                self.scores(own)[:, None] for own in (pulls, pulls._replace(whole=None))
            )
            return variance(scores) * _ratio(variance(whole), variance(sampled))
        if grouping.labels is None or (share := pair_share(self.samples)) == 1:
            return variance(scores)
        alone = variance(scores, Grouping())
        return alone + (variance(scores) - alone) / share
