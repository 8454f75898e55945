"""How an effect varies with covariates, by regressions of its scores."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.estimate import Estimate, paragraph
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, inverse_root, products, with_constant
from smm_lightning.maths.variance import critical_value, largest_of_normals, wald_pvalue
from smm_lightning.nuisance.features import soft_steps

# A covariate with more values than this gets a curve.
MAX_LEVELS = 10


@dataclass
class Projection(Estimate):
    """Slopes and then the constant, with their `names`, and the `pvalue` of no slope at all."""

    names: list[str]
    pvalue: float

    def to_frame(self, index: Any = None) -> Any:
        return super().to_frame(self.names if index is None else index)

    def _repr_html_(self) -> str:
        return self.as_html(self.names) + paragraph(f"No variation: p = {self.pvalue:.3f}")

    def __str__(self) -> str:
        pairs = zip(self.names, super().__str__().splitlines(), strict=True)
        lines = [f"{name}: {line}" for name, line in pairs]
        return "\n".join([*lines, f"No variation: p = {self.pvalue:.3f}"])


def regress_scores(scores: Tensor, design: Tensor, rows: Batch) -> tuple[Tensor, Tensor]:
    """Return coefficients of shape (columns, scores), and their flat covariance."""
    weight = rows.shares()
    root = inverse_root(cross(design, design, weight))
    white = design @ root
    pull = weight[:, None] * white @ root.T
    coefficients = pull.T @ scores
    # A row's own pull has shrunk its residual.
    kept = (1 - rows.unit_shares() * white.square().sum(1)).clamp_min(0.01).sqrt()
    residual = (scores - design @ coefficients) / kept[:, None]
    return coefficients, rows.covariance(products(pull, residual))


def project(
    scores: Tensor, columns: Tensor, rows: Batch, names: list[str], level: float
) -> Projection:
    """Regress scores of shape (n, k) on columns and a constant, under that many times k names."""
    weight, count = rows.shares(), columns.shape[1] * scores.shape[1]
    centre = weight @ columns
    design = torch.cat([columns - centre, torch.ones_like(scores[:, :1])], 1)
    if inverse_root(cross(design, design, weight)).shape[1] < design.shape[1]:
        raise ValueError("Some of these columns are constant or collinear. Name fewer in columns=.")
    coefficients, covariance = regress_scores(scores, design, rows)
    pvalue = wald_pvalue(coefficients.flatten()[:count], covariance[:count, :count])
    uncentre = torch.eye(len(centre) + 1).to(centre)
    uncentre[-1, :-1] = -centre
    each = torch.kron(uncentre, torch.eye(scores.shape[1]).to(centre))
    error = (each @ covariance @ each.T).diagonal().clamp_min(0).sqrt().view_as(coefficients)
    value, error = (uncentre @ coefficients).squeeze(1), error.squeeze(1)
    width = critical_value(level) * error
    return Projection(value, error, value - width, value + width, level, names, pvalue)


class Curve(NamedTuple):
    """The mean effect at some values of a covariate, and half the width of its uniform band."""

    grid: Tensor
    value: Tensor
    width: Tensor
    smooth: bool


def effect_curve(
    scores: Tensor, column: Tensor, rows: Batch, level: float, *, levels: bool
) -> Curve:
    """Regress one effect's scores on a column's `levels` or few values, or on curves in it."""
    grid, ordered = column.unique(), column.sort().values
    smooth = not levels and len(grid) > MAX_LEVELS

    def basis(values: Tensor) -> Tensor:
        if not smooth:
            return (values[:, None] == grid).to(values)
        below, within = (
            torch.searchsorted(ordered, values.contiguous(), right=r) for r in (False, True)
        )
        ranks = (below + within).to(values) / (2 * len(ordered))
        return with_constant(soft_steps(5 * (ranks[:, None] - 0.5), 4))

    if smooth:
        tail = len(ordered) // 50
        grid = spread(ordered[tail : len(ordered) - tail], 80).unique()
    coefficients, covariance = regress_scores(scores, basis(column), rows)
    covariance = basis(grid) @ covariance @ basis(grid).T
    width = largest_of_normals(covariance, level) * covariance.diagonal().clamp_min(0).sqrt()
    return Curve(grid, (basis(grid) @ coefficients)[:, 0], width, smooth)
