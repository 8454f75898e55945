"""Curves in one column, as features whose coefficients are alike a priori."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.functional import embedding, pad

from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, partial_out, with_constant
from smm_lightning.nuisance.features import FeatureMap

# A curve has knots at this many quantiles, and as many again at even distances.
KNOTS = 24
# The distance over which a smooth curve keeps its course, in standard deviations.
LENGTH = 2.0


def interpolate(knots: Tensor, tables: Tensor, places: Tensor) -> Tensor:
    """Evaluate c sets of piecewise linear functions, which are flat beyond their knots.

    The shapes are (c, knots), (c, knots, functions) and (c, n), and the result's (c, n, functions).
    """
    above = torch.searchsorted(knots, places.contiguous()).clamp_(1, knots.shape[1] - 1)
    low, high = knots.gather(1, above - 1), knots.gather(1, above)
    share = ((places - low) / (high - low).clamp_min_(1e-30)).clamp_(0, 1)
    above += knots.shape[1] * torch.arange(len(knots), device=knots.device)[:, None]
    rows = tables.flatten(0, 1)
    return embedding(above - 1, rows).lerp_(embedding(above, rows), share[:, :, None])


def non_binary(columns: Tensor) -> Tensor:
    """Return the places of the columns that take more than two values."""
    return ((spread(columns).sort(0).values.diff(dim=0) > 1e-9).sum(0) > 1).nonzero()[:, 0]


def worth_a_curve(columns: Tensor, target: Tensor, most: int) -> Tensor:
    """Return the places of up to `most` standardised columns: those whose steps predict best."""
    if len(places := non_binary(columns)) <= most:
        return places
    candidates, target = spread(columns)[:, places], spread(target - target.mean(0))
    steps = ((candidates > knot).to(target) for knot in (-1.0, -0.4, 0.4, 1.0))
    found = [F.normalize(step - step.mean(0), dim=0).T @ target for step in steps]
    return places[torch.cat(found, 1).square().sum(1).topk(most).indices.sort().values]


@dataclass(frozen=True)
class Curves(FeatureMap):
    """Functions of each of c columns, given by their values at knots, as in `interpolate`."""

    knots: Tensor
    tables: Tensor

    @classmethod
    def of(cls, columns: Tensor, *shapes: str) -> "Curves":
        """Return the leading functions of each shape, for each standardised column."""
        knots = columns.new_empty(columns.shape[1], 2 * KNOTS)
        tables = columns.new_empty(*knots.shape, sum(SHAPES[shape][1] for shape in shapes))
        for index, column in enumerate(columns.unbind(1)):
            own, values = zip(*(_leading(column, shape) for shape in shapes), strict=True)
            # Repeating the last knot gives all columns the same number.
            padded = torch.arange(2 * KNOTS, device=column.device).clamp_max(len(own[0]) - 1)
            knots[index], tables[index] = own[0][padded], torch.cat(values, 1)[padded]
        return cls(knots, tables)

    @classmethod
    def ranks(cls, columns: Tensor) -> "Curves":
        """Return each column's distribution function. Ties get the middle of their ranks."""
        ordered = columns.T.sort().values.contiguous()
        knots = spread(ordered.T, 2 * KNOTS).T.contiguous()
        below, up_to = (torch.searchsorted(ordered, knots, right=right) for right in (False, True))
        return cls(knots, ((below + up_to).to(knots) / (2 * len(columns)))[:, :, None])

    def __call__(self, columns: Tensor) -> Tensor:
        return interpolate(self.knots, self.tables, columns.T).transpose(0, 1).flatten(1)


def _smooth(knots: Tensor, ranks: Tensor, length: float = LENGTH) -> Tensor:
    """Matérn's kernel of order 5/2, on values whose far tails are drawn in."""
    places = 3 * (knots / 3).asinh()
    gaps = (places - places[:, None]).abs() * 5**0.5 / length
    return (1 + gaps + gaps.square() / 3) * (-gaps).exp()


def _rough(knots: Tensor, ranks: Tensor) -> Tensor:
    """Brownian motion on the ranks."""
    return ranks.minimum(ranks[:, None])


# Each shape's covariance, and how many of its leading functions are kept.
SHAPES: dict[str, tuple[Callable[[Tensor, Tensor], Tensor], int]] = {
    "smooth": (_smooth, 8),
    "rough": (_rough, 24),
    "local": (partial(_smooth, length=LENGTH / 3), 24),
}


def _leading(column: Tensor, shape: str) -> tuple[Tensor, Tensor]:
    """Return knots, and there the leading functions of a random curve, less its line.

    Their variances add up to one. A column of few values is padded with functions that are zero.
    """
    ordered, (kernel, count) = column.sort().values.contiguous(), SHAPES[shape]
    steps = torch.linspace(0, 1, KNOTS + 1, dtype=column.dtype, device=column.device)
    even = ordered[0].lerp(ordered[-1], steps[1:-1])
    places = torch.cat([(steps * (len(ordered) - 1)).long(), torch.searchsorted(ordered, even)])
    knots = ordered[places].unique()
    ends = torch.searchsorted(ordered, (knots[1:] + knots[:-1]) / 2).to(column) / len(ordered)
    ends = torch.cat([steps[:1], ends, steps[-1:]])
    weight, ranks = ends.diff(), (ends[1:] + ends[:-1]) / 2
    values, axes = torch.linalg.eigh(kernel(knots, ranks))
    curved = partial_out(axes * values.clamp_min(0).sqrt(), with_constant(knots[:, None]), weight)
    values, axes = torch.linalg.eigh(cross(curved, curved, weight))
    table = curved @ axes.flip(1)[:, :count] / values.sum().clamp_min(1e-12).sqrt()
    return knots, pad(table, (0, count - table.shape[1]))
