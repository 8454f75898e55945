"""Curves that a regression adds to its line: in single columns, and in the line itself.

The last make up for a link, as a censored, counted or lognormal treatment has. Their evidence is
taken on all rows, so they find curves that a network's held-out rows are too few to confirm.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.storage import Stored
from smm_lightning.maths.linalg import cross, mean_and_scale, partial_out, with_constant
from smm_lightning.regression.curves import KNOTS, curves, interpolate, non_binary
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
    columns = ((places - centre) / scale).unbind(1)
    shapes = [curves(column, "smooth") for column in columns]
    design = torch.cat([shape(column) for shape, column in zip(shapes, columns, strict=True)], 1)
    design = partial_out(design, with_constant(places), weight)
    sizes, gram = [shape.table.shape[1] for shape in shapes], cross(design, design, weight)
    thresholds = u.new_full((len(shapes),), THRESHOLD + math.log(len(shapes) * residual.shape[1]))
    found = []
    for target in residual.split(1, 1):
        groups = Groups.of(design, gram, sizes, target, target, weight, labels)
        found.append(groups.coefficients(select(groups, thresholds * math.inf, thresholds)))
    coefficients = torch.cat(found, 1).split(sizes)
    used = [index for index, values in enumerate(coefficients) if values.any()]
    if not used:
        return None
    knots, tables = [], []
    for index in used:
        # Repeating the last knot gives all curves the same number.
        own = torch.arange(2 * KNOTS, device=u.device).clamp_max(len(shapes[index].knots) - 1)
        knots.append(centre[index] + scale[index] * shapes[index].knots[own])
        tables.append(shapes[index].table[own] @ coefficients[index])
    return SmoothTerms(directions[used], torch.stack(knots), torch.stack(tables))
