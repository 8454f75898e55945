"""Each row's debiased score, and how regressions of those show an effect to vary with x."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.estimate import Estimate, paragraph
from smm_lightning.inference.headline import Effects
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.joint_test import joint_pvalue
from smm_lightning.inference.noise import Noise, Pulls
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, inverse_root, with_constant
from smm_lightning.maths.variance import wald_pvalue
from smm_lightning.nuisance.features import soft_steps

# A covariate with more values than this gets a curve.
MAX_LEVELS = 10


class Scores:
    """Scores of the `effects`, one column each. `warnings` are the reasons not to trust them."""

    def __init__(self, analysis: Analysis, effects: list[Effects]) -> None:
        self.analysis, self.effects = analysis, effects
        self.scorers = [analysis.scorer(e.query) for e in effects]
        self.estimate, self.warnings = analysis.answer_all(effects, 0.95)
        self.names = [name for e in effects for name in e.names]
        # Those of the analysis's `all_rows` that have scores.
        self.picks = analysis.in_averages
        self.rows = analysis.all_rows[self.picks]

    def _of(self, part: Sample, rows: Batch) -> Tensor:
        pairs = zip(self.scorers, self.effects, strict=True)
        return torch.cat([score(part, rows)[:, e.places] for score, e in pairs], 1)

    def of_sample(self) -> Tensor:
        """Return those of the `rows`."""
        parts = self.analysis.parts
        scores = torch.cat([self._of(p, rows) for p in parts for rows in p.rows.split(2**13)])
        scores = scores[self.picks]
        return scores + self.estimate.value - self.rows.shares() @ scores

    def in_order(self) -> Tensor:
        """Return those of all the user's rows, and NaN for any that are not averaged."""
        value, total = self.estimate.value, self.analysis.parts[0].length
        scores, weight = value.new_full((total, len(value)), torch.nan), value.new_zeros(total)
        for part in self.analysis.parts:
            for rows, places in part.placed_blocks():
                picks = self.analysis.averaged(rows)
                scores[places[picks]] = self._of(part, rows)[picks]
                weight[places[picks]] = rows.weights().double()[picks]
        return scores + value - weight @ scores.nan_to_num() / weight.sum()


@dataclass
class Projection(Estimate):
    """Slopes and then the constant, with their `names`, and the `pvalue` of no slope at all."""

    names: list[str]
    pvalue: float

    @property
    def _test(self) -> str:
        found = (
            "not testable on so few clusters"
            if math.isnan(self.pvalue)
            else f"p = {self.pvalue:.3f}"
        )
        return f"No variation: {found}"

    def to_frame(self, index: Any = None) -> Any:
        return super().to_frame(self.names if index is None else index)

    def _repr_html_(self) -> str:
        return self.as_html(self.names) + paragraph(self._test)

    def __str__(self) -> str:
        pairs = zip(self.names, super().__str__().splitlines(), strict=True)
        lines = [f"{name}: {line}" for name, line in pairs]
        return "\n".join([*lines, self._test])


def regress_scores(
    scores: Tensor, design: Tensor, rows: Batch, *, textbook: bool
) -> tuple[Tensor, Noise, Pulls]:
    """Return coefficients of shape (columns, scores), and the pulls on them, flat."""
    weight, each = rows.shares(), torch.eye(scores.shape[1]).to(scores)
    root = inverse_root(cross(design, design, weight))
    white = design @ root
    pull = white @ root.T
    coefficients = cross(pull, scores, weight)
    noise = Noise(rows, scores - design @ coefficients, white[:, None].expand(-1, len(each), -1))
    if textbook:
        # HC2: a row's own pull has shrunk its residual.
        kept = (1 - rows.unit_shares() * white.square().sum(1)).clamp_min(0.01)
        noise = Noise(rows, noise.residuals / kept.sqrt()[:, None], None)
    return coefficients, noise, Pulls(torch.einsum("np,mk->nmpk", pull, each).flatten(2))


def mean_of(scores: Tensor, rows: Batch, *, textbook: bool) -> Estimate:
    """Return the mean of each column, with its 95% interval."""
    means, noise, pulls = regress_scores(
        scores, torch.ones_like(scores[:, :1]), rows, textbook=textbook
    )
    return Influence(means[0], noise.spread(pulls)).estimate(0.95)


def project(
    scores: Tensor, columns: Tensor, rows: Batch, names: list[str], level: float, *, textbook: bool
) -> Projection:
    """Regress scores of shape (n, k) on columns and a constant, under that many times k names."""
    weight, count = rows.shares(), columns.shape[1] * scores.shape[1]
    centre = weight @ columns
    design = torch.cat([columns - centre, torch.ones_like(scores[:, :1])], 1)
    if inverse_root(cross(design, design, weight)).shape[1] < design.shape[1]:
        raise ValueError("Some of these columns are constant or collinear. Name fewer in columns=.")
    coefficients, noise, pulls = regress_scores(scores, design, rows, textbook=textbook)
    if textbook:
        covariance = noise.covariance(pulls)[:count, :count]
        pvalue = wald_pvalue(coefficients.flatten()[:count], covariance)
    else:
        ones = torch.ones_like(scores)[:, :, None]
        pvalue = joint_pvalue(pulls.on_noise[:, :, :count], scores - weight @ scores, ones, rows)
    uncentre = torch.eye(len(centre) + 1).to(centre)
    uncentre[-1, :-1] = -centre
    spread = noise.spread(pulls, torch.kron(uncentre, torch.eye(scores.shape[1]).to(centre)))
    found = Influence((uncentre @ coefficients).squeeze(1), spread).estimate(level)
    return Projection(**vars(found), names=names, pvalue=pvalue)


class Curve(NamedTuple):
    """The mean effect at some values of a covariate, and half the width of its uniform band."""

    grid: Tensor
    value: Tensor
    width: Tensor
    smooth: bool


def effect_curve(
    scores: Tensor, column: Tensor, rows: Batch, level: float, *, levels: bool, textbook: bool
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
    coefficients, noise, pulls = regress_scores(scores, basis(column), rows, textbook=textbook)
    pulls = pulls.mixed(basis(grid).T)
    value = (basis(grid) @ coefficients)[:, 0]
    band = Influence(value, noise.spread(pulls), noise.covariance(pulls)).estimate(level)
    return Curve(grid, value, band.high - value, smooth)
