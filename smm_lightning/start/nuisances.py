"""Cross-fitted regressions on the covariates, for the steps and spikes that sparse terms miss."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.folds import Sampling
from smm_lightning.maths.linalg import regress, with_constant
from smm_lightning.maths.panel import Panel
from smm_lightning.nuisance.learner import Learner
from smm_lightning.nuisance.trees import Trees, grow_trees

# Slopes are far noisier than levels, and get shallower trees that learn more slowly.
DEPTH, RATE = 2, 0.1
# At most this many pairs of a treatment and an outcome get trees for their slopes.
MAX_SLOPES = 4
# No row's noise is taken for less than this share of the usual.
LEAST_NOISE = 0.3


class Nuisances(NamedTuple):
    """What x says of y.

    Attributes:
        level: The part of y that x alone predicts, with each row left out. Zero if it is smooth.
        precision: Each row's inverse variance, up to a factor.
        slopes: Trees for how y's slope varies: along what z changes of t, which is the "effect",
            and along the rest of t, which includes the "confounding".
    """

    level: Tensor
    precision: Tensor
    slopes: dict[str, list[Trees]]


def _slope(x: Tensor, residual: Tensor, along: Tensor, sampling: Sampling) -> Trees | None:
    """Return trees for s in residual = (constant + s(x))·along."""
    residual = residual - along * regress(residual[:, None], along[:, None], sampling.weight)[0]
    ratio = (residual / along).where(along.abs() > 1e-6, 0.0)
    sampling = sampling.weighted(along.square() + 1e-12)
    return grow_trees(x, ratio[:, None], sampling, depth=DEPTH, rate=RATE)


def _slopes(
    x: Tensor, residual: Tensor, along: Tensor, sampling: Sampling
) -> tuple[list[Trees], Tensor]:
    """Return the trees of each treatment and outcome, and what they leave of the residual."""
    found, residual = [], residual.clone()
    pairs = list(product(along.unbind(1), residual.unbind(1)))
    for column, outcome in pairs if len(pairs) <= MAX_SLOPES else ():
        if trees := _slope(x, outcome, column, sampling):
            found.append(trees)
            outcome -= column * trees(x, sampling.folds)[:, 0]
    return found, residual


def _precision(x: Tensor, residual: Tensor, sampling: Sampling) -> Tensor:
    """Return the power of the rows' predicted noise that makes a weighted mean most precise.

    The prediction is of a root of their size, which a few wild rows cannot sway.
    """
    sizes, weight = residual.norm(dim=1, keepdim=True), sampling.weight
    roots = sizes.sqrt() / (weight @ sizes.sqrt()).clamp_min(1e-150)
    predicted = Learner().fit(x, roots, sampling)[0].left_out(x, roots, sampling)
    powers = predicted.square().clamp_min(LEAST_NOISE) ** -torch.linspace(0, 2, 9).to(x)
    variances = weight @ (powers * sizes).square() / (weight @ powers).square()
    return powers[:, variances.argmin()]


def fit_nuisances(
    y: Tensor, variables: dict[str, Tensor], sampling: Sampling, panel: Panel
) -> Nuisances:
    """The `variables` are x, and t in three parts: "usual", "moved" and "residual"."""
    x, usual, moved, rest = (variables[role] for role in ("x", "usual", "moved", "residual"))
    if not x.shape[1]:
        return Nuisances(0 * y, torch.ones_like(sampling.weight), {})
    y, usual, moved, rest = map(panel.within, (y, usual, moved, rest))
    columns = torch.cat([moved, rest, with_constant(usual), panel.within(x)], 1)
    line = regress(y, columns, sampling.weight)
    effect, confounded, _ = line.tensor_split([moved.shape[1], 2 * moved.shape[1]])
    # A level is easier to learn once the slopes' share of the noise is gone.
    residual = y - (usual + moved) @ effect - rest @ confounded
    # The learner sees x itself, so its line must be whole too.
    residual = residual + panel.levels(x @ line[-x.shape[1] :])
    fit = Learner().fit(x, residual, sampling)[0]
    level = fit.left_out(x, residual, sampling)
    confounding, residual = _slopes(x, residual - level, rest, sampling)
    # An effect that varies is no noise.
    precision = _precision(x, _slopes(x, residual, moved, sampling)[1], sampling)
    effects = _slopes(x, residual, moved, sampling.weighted(precision))[0]
    slopes = {"effect": effects, "confounding": confounding}
    return Nuisances(0 * y if fit.is_smooth else level, precision, slopes)
