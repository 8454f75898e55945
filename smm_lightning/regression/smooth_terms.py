"""Curves that a regression adds to its line: in single columns, and in the line itself.

The last make up for a link, as a censored, counted or lognormal treatment has. Their evidence is
taken on all rows, so they find curves that a network's held-out rows are too few to confirm.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.packing import Stored
from smm_lightning.maths.linalg import cross, mean_and_scale, partial_out, with_constant
from smm_lightning.regression.curves import Curves, interpolate, non_binary
from smm_lightning.regression.selection import THRESHOLD, Groups, select


@dataclass(frozen=True)
class SmoothTerms(Stored):
    """A sum of curves, each along one direction of u, with its values at its knots."""

    directions: Tensor
    knots: Tensor
    tables: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        return interpolate(self.knots, self.tables, self.directions @ u.T).sum(0)


def fit_smooth_terms(
    u: Tensor, slopes: Tensor, residual: Tensor, weight: Tensor, labels: Tensor | None
) -> SmoothTerms | None:
    """Return the curves that clearly predict what a line with these slopes has left, if any."""
    single = torch.eye(u.shape[1]).to(u)[non_binary(u, 32)]
    directions = torch.cat([single, slopes.T]) if u.shape[1] > 1 else single
    directions = directions[non_binary(u @ directions.T)]
    if not len(directions):
        return None
    places = u @ directions.T
    centre, scale = mean_and_scale(places, weight)
    columns = (places - centre) / scale
    curves, count = Curves.of(columns, "smooth"), len(directions)
    design = partial_out(curves(columns), with_constant(places), weight)
    sizes, gram = [curves.tables.shape[2]] * count, cross(design, design, weight)
    thresholds = u.new_full((count,), THRESHOLD + math.log(count * residual.shape[1]))
    found = []
    for target in residual.split(1, 1):
        groups = Groups.of(design, gram, sizes, target, target, weight, labels)
        found.append(groups.coefficients(select(groups, thresholds * math.inf, thresholds)))
    tables = curves.tables @ torch.cat(found, 1).unflatten(0, (count, -1))
    used, knots = tables.flatten(1).any(1), centre[:, None] + scale[:, None] * curves.knots
    return SmoothTerms(directions[used], knots[used], tables[used]) if used.any() else None
