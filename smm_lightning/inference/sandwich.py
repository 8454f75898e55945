"""The errors of a parametric model, through each row's influence on its GMM estimate."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import is_part_of_clusters, whole_cluster_scores
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.query import Query, evaluate
from smm_lightning.inference.restriction import moment_test, restriction_pvalue
from smm_lightning.maths.derivatives import gradients, twice_differentiable
from smm_lightning.maths.linalg import inverse_root
from smm_lightning.maths.vectors import flatten
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.start.gmm import BLOCK_ROWS, GMM, Equations
from smm_lightning.wrapping.jacobian import parameter_jacobian
from smm_lightning.wrapping.networks import evaluating, trainable

# The standard errors by which an estimate may miss its equations, if they are exact and if not.
EXACT_GAP, APPROXIMATE_GAP = 0.5, 2.0


@dataclass
class Sandwich:
    """How the trainable parameters depend on the data, along the axes of the model's traits.

    Attributes:
        moment: The model.
        samples: The training rows alone.
        scores: Each of those rows' part of θ̂ − θ, of shape (n, p).
        unit_scores: The same before the rows' weights, for them and then any validation rows.
        null_space: Directions of θ, as columns, that the data say nothing about.
        scale: The size of ∂ψ/∂θ for each parameter.
    """

    moment: Moment
    samples: Sequence[Sample]
    scores: Tensor
    unit_scores: Tensor
    null_space: Tensor
    scale: Tensor

    def along_axes(self, gradient: Tensor) -> Tensor:
        axes = self.moment.traits.axes
        return gradient if axes is None else gradient @ axes

    def unidentified(self, gradient: Tensor) -> Tensor:
        """Return which functions of θ, with gradients of shape (k, p), are not identified."""
        size = (gradient / self.scale).norm(dim=1)
        return (gradient @ self.null_space).norm(dim=1) > 1e-4 * size

    def delta_method(self, value: Tensor, gradient: Tensor) -> Influence:
        """Return the influence on functions of θ alone."""
        gradient = self.along_axes(gradient)
        rows = self.samples[0].rows
        return Influence(
            value, self.scores, rows, gradient, unidentified=self.unidentified(gradient)
        )

    def linearise(self, query: Query) -> Influence:
        caller = self.moment.caller
        data = self.samples[0].rows
        shares = query.shares(data.shares())
        if shares is None:
            (points,) = query.batches(data)
            jacobian = parameter_jacobian(caller, partial(query.per_row, caller), points)
            return self.delta_method(evaluate(query, caller, points), jacobian.flatten(0, 1))
        means = []
        slopes = []
        # A row also moves an average by being one of those that are averaged.
        direct = []
        for rows in query.batches(data):
            with twice_differentiable(), evaluating(caller.network):
                values = query.per_row(caller, rows).double()
                mean = shares @ values
                for entry in mean:
                    slope = gradients(entry, trainable(caller.network), create_graph=False)
                    slopes.append(flatten(slope))
            means.append(mean.detach())
            direct.append(shares[:, None] * (values - mean).detach())
        gradient = self.along_axes(torch.stack(slopes).double())
        scores = self.scores @ gradient.T + torch.cat(direct, 1)
        return Influence(torch.stack(means), scores, data, unidentified=self.unidentified(gradient))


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
    """

    names: list[str]
    std_errors: Tensor
    bias: Tensor
    sandwich: Sandwich
    pvalue: float
    solved: bool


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


def _bread(instruments: Tensor, jacobian: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return what turns a row's aᵀψ into its influence, and a `Sandwich`'s last two fields.

    The instruments a and ∂ψ/∂θ have the shape (n, m, p).
    """
    weighted = (weight[:, None, None] * jacobian).flatten(0, 1)
    gram = jacobian.flatten(0, 1).T @ weighted
    scale = gram.diagonal().sqrt()
    scale = scale.where(scale > 0, 1.0)
    # In these coordinates the predictions are uncorrelated, so the rank is free of units.
    root = inverse_root(gram)
    left, values, right = torch.linalg.svd(root.T @ instruments.flatten(0, 1).T @ weighted @ root)
    keep = values > 1e-11 * values[:1]
    inverse = root @ (right[keep].T / values[keep]) @ left[:, keep].T @ root.T
    spectrum, axes = torch.linalg.eigh(gram / scale / scale[:, None])
    collinear = axes[:, : len(spectrum) - root.shape[1]] / scale[:, None]
    return -inverse.T, torch.cat([collinear, root @ right[~keep].T], 1), scale


def parameters_of(
    moment: Moment,
    design: Design,
    equations: Equations | None,
    samples: Sequence[Sample],
    names: list[str],
) -> Parameters:
    """Linearise the equations that the model solves on the first of the samples."""
    train, *others = samples
    rows = train.rows
    weight = rows.shares()
    gmm = GMM(moment, design, equations, Sample.of(rows))
    gmm.reweight(moment)
    blocks = [(*gmm.partialled(part), gmm.instruments(part)) for part in rows.split(BLOCK_ROWS)]
    psi, jacobian, instruments = map(torch.cat, zip(*blocks, strict=True))
    # Partialling has shrunk the residuals, by their degrees of freedom.
    controls = design.covariates.other.shape[1] if design.covariates else 0
    psi = psi * (rows.units() / max(rows.units() - controls, 1)) ** 0.5
    own = torch.zeros_like(jacobian[:1]) if gmm.leverage is None else gmm.leverage @ jacobian
    instruments = instruments - gmm.jackknife_share * own
    bread, null_space, scale = _bread(instruments, jacobian, weight)

    def unit_scores_of(instruments: Tensor, psi: Tensor) -> Tensor:
        return (psi[:, None] @ instruments)[:, 0] @ bread

    def of_new_rows(new: Batch) -> Tensor:
        return unit_scores_of(gmm.instruments(new), gmm.partialled(new)[0])

    unit_scores = unit_scores_of(instruments, psi)
    scores = weight[:, None] * unit_scores
    # The scores add up to the Newton step that would solve the equations.
    size = scores.norm(dim=0)
    gap = float((scores.sum(0).abs() / size).where(size * scale > 1e-9, 0).max())
    allowed_gap = EXACT_GAP if equations is None or equations.exact else APPROXIMATE_GAP
    if is_part_of_clusters([train]):
        scores = whole_cluster_scores([train], lambda _, new: of_new_rows(new))
    else:
        # A sample shows how much a row can move the estimate, but all rows made it.
        scores = scores * (len(rows) / train.total) ** 0.5
    unseen = [of_new_rows(part) for other in others for part in other.rows.split(BLOCK_ROWS)]
    sandwich = Sandwich(
        moment, [train], scores, torch.cat([unit_scores, *unseen]), null_space, scale
    )

    if equations and equations.linear:
        pvalue = moment_test(equations.features(rows), psi, rows, jacobian)
    else:
        pvalue = restriction_pvalue(design, psi, rows, jacobian)
    parameters = moment.caller.network.parameters()
    is_free = flatten([torch.full_like(p, p.requires_grad) for p in parameters]).bool()
    errors, bias = psi.new_zeros(2, len(is_free))
    theta = flatten(gmm.parameters).double()[:, None]
    errors[is_free] = sandwich.delta_method(theta, torch.eye(len(theta)).to(psi)).std_errors()
    left_in = (1 - gmm.jackknife_share) * weight @ unit_scores_of(own, psi)
    bias[is_free] = moment.traits.to_parameters(left_in)
    return Parameters(
        names, errors, bias, sandwich, pvalue, not train.complete or gap < allowed_gap
    )
