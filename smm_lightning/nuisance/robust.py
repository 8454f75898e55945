"""A regression that follows most rows and ignores the rest: a line, curves and a network.

A row's weight falls steeply with its leave-one-out residual, at a scale that follows the fit.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from smm_lightning.data.packing import Stored
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, mean_and_scale, median, weighted_median, with_constant
from smm_lightning.nuisance.curves import SHAPES, Curves, interpolate, non_binary
from smm_lightning.nuisance.features import FeatureMap
from smm_lightning.nuisance.network import fit_network, hidden
from smm_lightning.nuisance.selection import THRESHOLD, Groups, select

# The rows that are fitted, and the reweightings of a fit.
MAX_ROWS, PASSES = 8192, 8
# A weight is an eighth at this many median residuals.
WIDTH = 6.0
# The fit's own variance excuses at most this many times a residual, or a lone row at the edge would
# bring in the curve that excuses it.
MAX_INFLATION = 5.0
# The columns that may get a smooth curve, and how many of the first of them a sharp one too.
MAX_CURVED, MAX_SHARP = 32, 4


@dataclass(frozen=True)
class Features(FeatureMap):
    """Standardised columns, squares and curves of the `curved` ones, and a network's last layer."""

    centre: Tensor
    scale: Tensor
    curved: Tensor
    knots: Tensor
    tables: Tensor
    layers: list[Tensor]

    def standardised(self, columns: Tensor) -> Tensor:
        return (columns - self.centre) / self.scale

    def __call__(self, columns: Tensor) -> Tensor:
        columns = self.standardised(columns)
        parts = [with_constant(columns)]
        if len(self.curved):
            places = columns[:, self.curved].T
            values = torch.cat(
                [places[..., None] ** 2, interpolate(self.knots, self.tables, places)], 2
            )
            parts.append(values.transpose(0, 1).flatten(1))
        return torch.cat([*parts, hidden(self.layers, columns)] if self.layers else parts, 1)


@dataclass(frozen=True)
class RobustFit(Stored):
    """The features that are `used`, their coefficients, and a root of those's covariance."""

    features: Features
    used: Tensor
    coefficients: Tensor
    root: Tensor

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the prediction, and the factor by which its own error widens a residual."""
        design = self.features(columns)[:, self.used]
        variance = (design @ self.root).square().sum(1, keepdim=True)
        return design @ self.coefficients, (1 + variance).sqrt()


def _features(columns: Tensor, *, with_curves: bool) -> tuple[Features, list[Tensor]]:
    """Return the features, and the places of those that are chosen or left out together."""
    centre, scale = mean_and_scale(columns, columns.new_full((len(columns),), 1 / len(columns)))
    columns = (columns - centre) / scale
    curved = non_binary(columns)[: MAX_CURVED * with_curves]
    shapes, start = ("smooth", "rough", "local"), 1 + columns.shape[1]
    curves, sizes = Curves.of(columns[:, curved], *shapes), [1, *(SHAPES[s][1] for s in shapes)]
    groups = [torch.arange(start, device=columns.device)]
    for place in range(len(curved)):
        places = torch.arange(start, start := start + sum(sizes), device=columns.device)
        groups += places.split(sizes)[: None if place < MAX_SHARP else 2]
    return Features(centre, scale, curved, curves.knots, curves.tables, []), groups


def _weights(residual: Tensor, weight: Tensor, least: Tensor) -> Tensor:
    unit = WIDTH * weighted_median(residual.abs(), weight / weight.sum()).maximum(least)
    return (1 + (residual / unit).square().mean(1)) ** -3


def _reweighted(
    features: Features,
    groups: list[Tensor],
    columns: Tensor,
    target: Tensor,
    weight: Tensor,
    least: Tensor,
    core: Tensor | None = None,
) -> tuple[RobustFit, Tensor]:
    """Return the fit, and the rows' weights under it."""
    places, sizes = torch.cat(groups), list(map(len, groups))
    design = torch.cat([features(block)[:, places] for block in columns.split(2048)])
    # The line is always in use, and all but free.
    thresholds = pad(target.new_full((len(sizes) - 1,), THRESHOLD), (1, 0), value=-math.inf)
    penalties = torch.full_like(thresholds, math.inf).masked_fill(thresholds < 0, 1e-10)
    residual = target - median(target)
    for step in range(PASSES * (1 + (core is not None))):
        if core is not None and step < PASSES // 2:
            weight = weight * core
        share = weight / weight.sum()
        level = share @ target
        gram = cross(design, design, share)
        moments = Groups.of(design, gram, sizes, target - level, residual, share, None)
        penalties = select(moments, penalties, thresholds)
        used, inverse = moments.inverse(penalties)
        values, axes = torch.linalg.eigh(inverse / weight.sum())
        root, coefficients = axes * values.clamp_min(0).sqrt(), inverse @ moments.loadings[used]
        coefficients[0] += level
        residual = target - design[:, used] @ coefficients
        variance = (design[:, used] @ root).square().sum(1)
        others = (1 - weight * variance).clamp_min(1e-9)
        inflation = (1 + variance / others).sqrt()
        excused = others * inflation.clamp_max(MAX_INFLATION)
        weight = _weights(residual / excused[:, None], weight, least) / inflation
    return RobustFit(features, places[used], coefficients, root), weight


@torch.no_grad()
def fit_robust(
    columns: Tensor,
    target: Tensor,
    least: Tensor,
    *,
    with_curves: bool = True,
    network: bool = False,
    core: Tensor | None = None,
) -> RobustFit:
    """Fit a line, and perhaps curves and a network. Residuals under `least` count as none.

    The fit starts on the `core` rows and grows outward, so that it does not bend toward wrong rows
    at the edges, where they may be the most.
    """
    columns, target = spread(columns, MAX_ROWS), spread(target, MAX_ROWS)
    features, groups = _features(columns, with_curves=with_curves)
    weight = _weights(target - median(target), torch.ones_like(target[:, 0]), least)
    core = core if core is None else spread(core, MAX_ROWS)
    fit, weight = _reweighted(features, groups, columns, target, weight, least, core)
    if not network:
        return fit
    residual = target - fit(columns)[0]
    # A far residual has next to no weight, and clipping it keeps single precision in range.
    bound = 30 * median(residual.abs()).maximum(least)
    clipped = residual.clamp(-bound, bound) / bound
    layers = fit_network(features.standardised(columns), clipped, weight / weight.sum())
    if not layers:
        return fit
    start = features(columns[:1]).shape[1]
    last = torch.arange(start, start + len(layers[-1]), device=columns.device)
    features = replace(features, layers=layers)
    return _reweighted(features, [*groups, last], columns, target, weight, least)[0]
