"""The estimates of a parametric model, and their errors."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import is_part_of_clusters, whole_cluster_scores
from smm_lightning.inference.restriction import moment_test, restriction_pvalue
from smm_lightning.inference.sandwich import Sandwich, sandwich
from smm_lightning.maths.vectors import flatten
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.solvers.gmm import BLOCK_ROWS, GMM, Equations


@dataclass(frozen=True)
class Parameters:
    """Figures for each parameter, in the order of `model.parameters()`. Frozen ones have zeros.

    Attributes:
        names: Their names.
        std_errors: Their errors.
        bias: The pull toward least squares that a capped jackknife left in.
        sandwich: How they depend on the rows.
        pvalue: That of the moments which they cannot absorb.
        solved: Whether they solve their equations on these rows.
        influence: That of each training and then each validation row, before the rows' weights.
    """

    names: list[str]
    std_errors: Tensor
    bias: Tensor
    sandwich: Sandwich
    pvalue: float
    solved: bool
    influence: Tensor


def parameter_names(model: nn.Module, columns: Mapping[str, list[str]]) -> list[str]:
    """Name a linear model's weights after their columns, and other entries by their index."""
    inputs = columns.get("t", []) + columns.get("x", [])
    if type(model) is nn.Linear and model.weight.shape == (1, len(inputs)):
        return inputs + ["constant"] * (model.bias is not None)
    return [
        f"{name}[{', '.join(map(str, index))}]" if p.numel() > 1 else name
        for name, p in model.named_parameters()
        for index in itertools.product(*map(range, p.shape))
    ]


def parameters_of(
    moment: Moment,
    design: Design,
    equations: Equations | None,
    samples: tuple[Sample, ...],
    names: list[str],
) -> Parameters:
    train, *others = samples
    rows, parameters = train.rows, list(moment.caller.network.parameters())
    gmm = GMM(moment, design, equations, Sample.of(rows))
    gmm.reweight(moment)
    blocks = [(*gmm.partialled(part), gmm.instruments(part)) for part in rows.split(BLOCK_ROWS)]
    psi, jacobian, instruments = map(torch.cat, zip(*blocks, strict=True))
    # Partialling has shrunk the residuals, by their degrees of freedom.
    controls = design.covariates.other.shape[1] if design.covariates else 0
    psi = psi * (rows.units() / max(rows.units() - controls, 1)) ** 0.5
    pull = None
    if gmm.leverage is not None:
        own = gmm.leverage @ jacobian
        instruments = instruments - gmm.jackknife_share * own
        pull = (1 - gmm.jackknife_share) * own
    found = sandwich(instruments, pull, jacobian, psi, rows, moment.traits)
    if equations and equations.linear:
        pvalue = moment_test(equations.features(rows), psi, rows, jacobian)
    else:
        pvalue = restriction_pvalue(design, psi, rows, jacobian)
    # The influences add up to the Newton step that would solve the equations.
    size = found.influence.norm(dim=0)
    gap = (found.influence.sum(0).abs() / size).where(size * found.scale > 1e-9, 0).max()
    solved = not train.complete or gap < (0.5 if equations is None or equations.exact else 2.0)

    def influence_of(new: Batch) -> Tensor:
        return (gmm.instruments(new) * gmm.partialled(new)[0][:, :, None]).sum(1) @ found.response

    unseen = [influence_of(part) for other in others for part in other.rows.split(BLOCK_ROWS)]
    influence = torch.cat([found.influence / rows.shares()[:, None], *unseen])
    # A sample shows how much a row can move the estimate, but all rows made it.
    found.influence *= (len(rows) / train.total) ** 0.5
    if is_part_of_clusters([train]):
        found.influence = whole_cluster_scores([train], lambda _, new: influence_of(new))
    free = flatten([torch.full_like(p, p.requires_grad) for p in parameters]).bool()
    errors, bias = psi.new_zeros(2, len(free))
    errors[free] = found.std_errors(torch.eye(int(free.sum())).to(psi))
    bias[free] = moment.traits.to_parameters(found.bias)
    return Parameters(names, errors, bias, found, pvalue, bool(solved), influence)
