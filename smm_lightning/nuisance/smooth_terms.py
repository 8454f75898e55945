"""Curves that a regression adds to its line.

Those in single columns may be multiplied by the instruments, whose strength then varies with x.
Those in the line itself make up for a link, as a censored, counted or lognormal treatment has.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from smm_lightning.data.folds import Sampling
from smm_lightning.data.packing import Stored
from smm_lightning.maths.linalg import cross, mean_and_scale, partial_out, with_constant
from smm_lightning.nuisance.curves import SHAPES, Curves, interpolate, non_binary, worth_a_curve
from smm_lightning.nuisance.selection import THRESHOLD, Groups, select

# The columns that may get curves, and the most curves whose detail is looked for.
MAX_CURVED, MAX_SHARP = 32, 8


@dataclass(frozen=True)
class SmoothTerms(Stored):
    """A sum of curves, each along one direction of u, with its values at its knots.

    With `factors`, each curve is multiplied by a line in u, whose constant comes first.
    """

    directions: Tensor
    knots: Tensor
    tables: Tensor
    factors: Tensor | None = None

    def each(self, u: Tensor) -> Tensor:
        values = interpolate(self.knots, self.tables, self.directions @ u.T)
        if self.factors is None:
            return values
        return values * torch.addmm(self.factors[:, :1], self.factors[:, 1:], u.T)[:, :, None]

    def __call__(self, u: Tensor) -> Tensor:
        return self.each(u).sum(0)

    def features(self, u: Tensor) -> Tensor:
        """Return all outputs of each curve, side by side."""
        return self.each(u).transpose(0, 1).flatten(1)

    def weighted(self, coefficients: Tensor) -> "SmoothTerms":
        """Return the curves that these coefficients of the `features` make."""
        return replace(self, tables=self.tables @ coefficients.unflatten(0, (len(self.knots), -1)))


def _basis(
    u: Tensor, directions: Tensor, factors: Tensor, weight: Tensor, shapes: tuple[str, ...]
) -> SmoothTerms:
    """Return a line and the leading functions of each shape, along each direction."""
    places = u @ directions.T
    centre, scale = mean_and_scale(places, weight)
    curves = Curves.of((places - centre) / scale, *shapes)
    tables = torch.cat([curves.knots[:, :, None], curves.tables], 2)
    return SmoothTerms(directions, centre[:, None] + scale[:, None] * curves.knots, tables, factors)


def _selected(
    basis: SmoothTerms,
    sizes: list[int],
    u: Tensor,
    residual: Tensor,
    sampling: Sampling,
    tried: int,
) -> SmoothTerms:
    """Return the curves that have the evidence. Each one's functions come in groups of `sizes`."""
    weight, labels = sampling.weight, sampling.clusters
    sizes = sizes * len(basis.knots)
    design = partial_out(basis.features(u), with_constant(u @ basis.directions.T), weight)
    gram, found = cross(design, design, weight), []
    thresholds = u.new_full((len(sizes),), THRESHOLD + math.log(tried * residual.shape[1]))
    for target in residual.split(1, 1):
        groups = Groups.of(design, gram, sizes, target, target, weight, labels)
        found.append(groups.coefficients(select(groups, thresholds * math.inf, thresholds)))
    fit = basis.weighted(torch.cat(found, 1))
    used = fit.tables.flatten(1).any(1)
    return SmoothTerms(*(part[used] for part in vars(fit).values()))


def _candidates(
    u: Tensor, slopes: Tensor, residual: Tensor, instruments: int
) -> tuple[Tensor, Tensor]:
    """Return the directions of the curves to try, and their factors."""
    places, axes = worth_a_curve(u, residual, MAX_CURVED), torch.eye(u.shape[1]).to(u)
    directions = torch.cat([axes[places], slopes.T]) if u.shape[1] > 1 else axes[places]
    directions = directions[non_binary(u @ directions.T)]
    factors = pad(torch.zeros_like(directions), (1, 0), value=1.0)
    if instruments and len(in_x := axes[places[places >= instruments]]):
        leading = torch.linalg.svd(slopes[:instruments], full_matrices=False)[0][:, 0]
        factor = pad(leading, (1, u.shape[1] - instruments)).expand(len(in_x), -1)
        return torch.cat([directions, in_x]), torch.cat([factors, factor])
    return directions, factors


def fit_smooth_terms(
    u: Tensor,
    slopes: Tensor,
    residual: Tensor,
    sampling: Sampling,
    instruments: int,
    *,
    sharp: bool,
) -> SmoothTerms | None:
    """Return the curves that clearly predict what a line with these slopes has left, if any.

    With `sharp`, those that are found as smooth curves may then have finer detail too.
    """
    directions, factors = _candidates(u, slopes, residual, instruments)
    if not (tried := len(directions)):
        return None
    for shapes in (("smooth",), ("smooth", "local", "rough")):
        basis = _basis(u, directions, factors, sampling.weight, shapes)
        sizes = [SHAPES[shape][1] + (shape == "smooth") for shape in shapes]
        found = _selected(basis, sizes, u, residual, sampling, tried)
        if not len(found.knots):
            return None
        assert found.factors is not None
        directions, factors = found.directions, found.factors
        if not sharp or len(directions) > MAX_SHARP:
            break
    return found if factors[:, 1:].any() else replace(found, factors=None)
