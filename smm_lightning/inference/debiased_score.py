"""A network's predictions and effects, from its debiased score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import is_part_of_clusters, whole_cluster_scores
from smm_lightning.inference.balance import Balance
from smm_lightning.inference.compliance import NO_VARIATION, UNMOVED, Compliance
from smm_lightning.inference.debiased import Debiased
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.pointwise import PointwiseSieve
from smm_lightning.inference.query import Query, evaluate
from smm_lightning.inference.sieve import Sieve
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.spread import Spread
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.calling import Caller

# The rows that a network is run on, over all points of a query that averages over x.
BUDGET, MIN_ROWS = 2**16, 512
# A warning is due if this share of a variance is what the instruments cannot see.
MAX_BIAS_SHARE = 0.8
NOT_IDENTIFIED = (
    "The instruments do not identify this quantity. Its interval is mostly a bias bound for a "
    "smooth error in the curve, and the truth may lie outside it."
)


def _feature_slopes(query: Query, debiased: Debiased, shares: Tensor) -> Tensor:
    """Return the mean of ∂(f, Φ)/∂t for each column of t, by a difference."""
    rows, slopes = debiased.rows, []
    for column, size in enumerate(debiased.design.units.t_scale.tolist()):
        if column in query.knots:
            slopes.append(
                shares @ query.secant(debiased.sieve, column, rows.t, rows.x, debiased.covariates)
            )
            continue
        step = torch.zeros_like(debiased.design.units.t_scale)
        step[column] = max(0.01, 8 * debiased.sieve.caller.resolution) * (size or 1.0)
        # Stepping toward the middle keeps t in the model's domain.
        side = torch.where(debiased.design.units.treatments(rows)[:, column, None] > 0, -1.0, 1.0)
        moved = debiased.sieve(
            (flat(rows.t) + side * step).reshape(rows.t.shape), rows.x, debiased.covariates
        )
        slopes.append((shares * side[:, 0]) @ (moved - debiased.features) / step[column])
    return torch.stack(slopes)


def _weighted_slope(debiased: Debiased, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the IV slope of (f, Φ) in one treatment, and each row's own influence on that of f.

    It is a mean of the slopes from each row's usual t to its own, so no level in x enters it.
    """
    rows, units, given = debiased.rows, debiased.design.units, debiased.covariates
    usual = (shares @ debiased.means).expand_as(debiased.means) if given is None else given[:, :1]
    start = (usual * units.t_scale + units.t_mean).clamp(rows.t.min(), rows.t.max())
    rise = debiased.features - debiased.sieve(start.view(rows.t.shape), rows.x, given)
    run, pull = flat(rows.t) - start, shares * rows.panel.within(debiased.means - usual)[:, 0]
    pull = pull / (pull @ run)
    slope = pull @ rise
    return slope[None], pull[:, None] * (rise - run * slope)[:, : debiased.outcomes]


def _averages(query: Query, debiased: Debiased, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of (f, Φ) at each point, and each row's own influence on the mean of f.

    The middle point is averaged over all rows, and the others' distance from it over some.
    """
    assert query.t is not None
    data, outcomes, picked = debiased.rows, debiased.outcomes, shares.nonzero()[:, 0]

    def at(point: Tensor, rows: Tensor) -> Tensor:
        t, given = query.placed(point, data.t[rows]), debiased.covariates
        return query.combine(
            debiased.sieve, t, *(v if v is None else v[rows] for v in (data.x, given))
        )

    count = max(MIN_ROWS, BUDGET // query.t.shape[:2].numel())
    few = torch.randperm(len(picked), generator=torch.Generator().manual_seed(0))[:count].to(
        picked.device
    )
    middle = at(query.t[len(query.t) // 2], picked)
    level, part = shares[picked] @ middle, shares[picked[few]] / shares[picked[few]].sum()
    means, direct = [], shares.new_zeros(len(data), outcomes, len(query.t))
    direct[picked] = (shares[picked, None] * (middle - level)[:, :outcomes])[:, :, None]
    for index, point in enumerate(query.t):
        gap = at(point, picked[few]) - middle[few] if len(query.t) > 1 else 0 * middle[few]
        means.append(level + part @ gap)
        direct[picked[few], :, index] += part[:, None] * (gap - part @ gap)[:, :outcomes]
    return torch.stack(means), direct.flatten(1)


@torch.no_grad()
def mean_features(query: Query, caller: Caller, debiased: Debiased) -> tuple[Tensor, Tensor | None]:
    """Return the query's value for (f, Φ), and in an average each row's influence on that of f."""
    data, outcomes = debiased.rows, debiased.outcomes
    shares, direct = query.shares(data.shares()), None
    if shares is None:
        assert query.t is not None
        both = query.combine(debiased.sieve, query.t, query.x)
    elif query.by_instrument:
        return _weighted_slope(debiased, shares)
    elif query.t is None:
        both, slopes = _feature_slopes(query, debiased, shares), evaluate(query, caller, data)
        both[:, :outcomes] = (shares @ slopes).view(outcomes, -1).T
        direct = shares[:, None] * (slopes - shares @ slopes)
    else:
        both, direct = _averages(query, debiased, shares)
    single = query.t is None or len(query.t) == 1
    if debiased.streams and single and direct is not None and shares is not None and shares.all():

        def values(rows: Batch) -> Tensor:
            return evaluate(query, caller, query.batches(rows)[0])

        mean = debiased.mean_of_all(values)
        both[:, :outcomes] = mean.view(outcomes, -1).T
        direct = debiased.solutions[0].noise.shrink * direct
        if is_part_of_clusters(debiased.parts):
            direct = whole_cluster_scores(debiased.parts, lambda _, rows: values(rows) - mean)
    return both, direct


@dataclass
class DebiasedScore:
    """The influence on a network's effects, and the checks that they call for.

    A `stiff` model has been seen not to follow the sparse IV regression.
    """

    moment: Moment
    design: Design
    samples: Sequence[Sample]
    textbook: bool
    stiff: bool

    @cached_property
    def debiased(self) -> Debiased:
        return Debiased(
            self.moment, self.design, self.samples, textbook=self.textbook, stiff=self.stiff
        )

    @cached_property
    def pointwise(self) -> Debiased:
        return self.on_sieve(PointwiseSieve, self.samples)

    def on_sieve(self, sieve: Callable[..., Sieve], samples: Sequence[Sample]) -> Debiased:
        return Debiased(
            self.moment,
            self.design,
            samples,
            sieve,
            self.debiased,
            textbook=self.textbook,
            stiff=self.stiff,
        )

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.debiased)

    @cached_property
    def compliance(self) -> Compliance:
        return Compliance(self.debiased)

    def identified(self, rows: Batch) -> Tensor:
        """Return at which of any rows the instrument moves the treatment."""
        if rows.x is None or self.debiased.treatment_model.determined:
            return torch.ones(len(rows), dtype=torch.bool, device=rows.t.device)
        return ~self.compliance.unmoved_at(rows.x)

    def checked(self, influence: Influence, picks: Tensor | None, x: Any = None) -> Influence:
        """Mark the values that the instrument says nothing of: in the picked rows, or else at x."""
        if self.debiased.treatment_model.determined:
            return replace(influence, warnings=(NO_VARIATION, *influence.warnings))
        if picks is None:
            unmoved = self.compliance.unmoved_at(x)[:, None]
        else:
            is_default = picks.equal(~self.compliance.unmoved)
            unmoved = picks.new_tensor(not is_default and self.compliance.is_unmoved(picks))
        if not unmoved.any():
            return influence
        unidentified = unmoved.expand_as(influence.value).flatten()
        return replace(influence, unidentified=unidentified, warnings=(UNMOVED,))

    @torch.no_grad()
    def linearise(self, query: Query) -> Influence:
        has_covariates = self.samples[0].rows.x is not None
        debiased = self.pointwise if has_covariates and query.picks is None else self.debiased
        both, direct = mean_features(query, self.moment.caller, debiased)
        plug_in, gradients = both.tensor_split([debiased.outcomes], 1)
        if direct is None and not query.joint:
            influence = _at_points(debiased, plug_in, gradients)
        else:
            influence = self._of_few_values(query, debiased, plug_in, gradients, direct)
        return self.checked(influence, query.picks, query.x) if has_covariates else influence

    def _of_few_values(
        self,
        query: Query,
        debiased: Debiased,
        plug_in: Tensor,
        gradients: Tensor,
        direct: Tensor | None,
    ) -> Influence:
        """The linearisation runs outcome by outcome, as only a derivative's values do."""
        found = debiased.linearise(gradients)
        if direct is not None:
            pairs = zip(found, direct.chunk(len(found), 1), strict=True)
            found = [own._replace(pulls=own.pulls._replace(direct=part)) for own, part in pairs]
        value = plug_in.T + torch.stack([own.shift for own in found])
        spread = Spread.joined([own.noise.spread(own.pulls) for own in found], 1)
        bias_bound = torch.block_diag(*(own.bias_bound for own in found))
        errors = spread.plus(bias_bound.square().sum(0)).std_errors()
        warnings: list[str | None] = []
        is_effect = query.t is None or len(query.signs) > 1
        if is_effect and (bias_bound.square().sum(0) > MAX_BIAS_SHARE * errors.square()).any():
            warnings.append(NOT_IDENTIFIED)
        if is_effect and query.picks is not None and debiased.rows.x is not None:
            bias = self.balance.bias(found, errors)
            unseen = self.balance.unseen_bias(debiased.sieve.slopes(gradients))
            value = value - bias.view_as(value)
            bias_bound = torch.cat([bias_bound, bias[None], unseen])
            warnings.append(self.balance.warning())
        order = torch.arange(value.numel(), device=value.device).view_as(value)
        if query.t is None:
            value = value.reshape(1, -1)
        else:
            value = value.T
            order = order.T
        order, covariance = order.flatten(), None
        if query.joint:
            scores = torch.cat([own.noise.scores(own.pulls) for own in found], 1)
            covariance = (debiased.rows.covariance(scores) + bias_bound.T @ bias_bound)[order][
                :, order
            ]
        spread = spread.plus(bias_bound.square().sum(0)).take(order)
        return Influence(value, spread, covariance, plug_in=plug_in, warnings=tuple(warnings))


def _at_points(debiased: Debiased, plug_in: Tensor, gradients: Tensor) -> Influence:
    """Return the influence on any number of points, through that on the sieve's coefficients."""
    solutions = debiased.solutions
    spreads = [
        own.noise.spread(own.pulls, gradients).plus((gradients @ own.bias_bound.T).square().sum(1))
        for own in solutions
    ]
    order = torch.arange(plug_in.numel(), device=plug_in.device).view(len(solutions), -1).T
    value = plug_in + torch.stack([gradients @ own.shift for own in solutions], 1)
    return Influence(value, Spread.joined(spreads, 1).take(order.flatten()))
