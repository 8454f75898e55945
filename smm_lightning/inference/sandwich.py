"""The errors of a parametric model, through each row's influence on its GMM estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from smm_lightning.data.sample import Sample
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.noise import FirstStage, Noise, Pulls, hat_basis
from smm_lightning.inference.query import Query, evaluate
from smm_lightning.maths.derivatives import gradients, twice_differentiable
from smm_lightning.maths.vectors import as_vector, flatten
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.jacobian import parameter_jacobian
from smm_lightning.wrapping.networks import evaluating, trainable


@dataclass
class Sandwich:
    """How the trainable parameters depend on the data, along the axes of the model's traits.

    Attributes:
        moment: The model.
        samples: The training rows alone.
        textbook: Whether its errors are the plain sandwich.
        pulls: Those on θ, of shape (n, m, p), of those rows and then of any validation rows.
        residuals: What they multiply, of shape (n, m).
        null_space: Directions of θ, as columns, that the data say nothing about.
        scale: The size of ∂ψ/∂θ for each parameter.
        shift: What is left to do for θ to be free of the pull toward least squares.
        whole: As in `Pulls`.
        paired: As in `Pulls`.
        first_stage: The training rows' `FirstStage`, as a plain pair.
    """

    moment: Moment
    samples: Sequence[Sample]
    textbook: bool
    pulls: Tensor
    residuals: Tensor
    null_space: Tensor
    scale: Tensor
    shift: Tensor
    whole: Tensor | None = None
    paired: Tensor | None = None
    first_stage: tuple[Tensor, Tensor] | None = None

    @cached_property
    def noise(self) -> Noise:
        """That of the training rows."""
        rows = self.samples[0].rows
        basis = None if self.textbook else hat_basis(self.pulls[: len(rows)], rows)
        first_stage = self.first_stage and FirstStage(*self.first_stage)
        return Noise(rows, self.residuals[: len(rows)], basis, first_stage, self.samples)

    def along_axes(self, gradient: Tensor) -> Tensor:
        axes = self.moment.traits.axes
        return gradient if axes is None else gradient @ axes

    def unidentified(self, gradient: Tensor) -> Tensor:
        """Return which functions of θ, with gradients of shape (k, p), are not identified."""
        size = (gradient / self.scale).norm(dim=1)
        return (gradient @ self.null_space).norm(dim=1) > 1e-4 * size

    def delta_method(
        self, value: Tensor, gradient: Tensor, direct: Tensor | None = None, *, joint: bool = False
    ) -> Influence:
        """Return the influence on functions of θ, or with a `direct` part on their averages."""
        gradient, noise = self.along_axes(gradient), self.noise
        pulls = Pulls(self.pulls[: len(noise.rows)], whole=self.whole, paired=self.paired)
        covariance = None
        if direct is None:
            spread = noise.spread(pulls, gradient)
            if joint:
                covariance = gradient @ noise.covariance(pulls) @ gradient.T
        else:
            pulls = pulls.mixed(gradient.T)._replace(direct=direct)
            spread = noise.spread(pulls)
            if joint:
                covariance = noise.covariance(pulls)
        shift = gradient @ self.shift
        return Influence(value, spread, covariance, shift, self.unidentified(gradient))

    def of_parameters(self, level: float) -> Estimate:
        """Return all of the model's, in order. Frozen ones have no error."""
        parameters = list(self.moment.caller.network.parameters())
        theta = as_vector(parameters, self.scale.device)
        is_free = flatten([theta.new_full(p.shape, p.requires_grad) for p in parameters]).bool()
        own = torch.eye(int(is_free.sum())).to(theta)
        free = self.delta_method(theta[is_free], own).estimate(level)
        figures = torch.stack([torch.zeros_like(theta), theta, theta])
        figures[:, is_free] = torch.stack([free.std_error, free.low, free.high])
        return Estimate(theta, figures[0], figures[1], figures[2], level)

    def linearise(self, query: Query) -> Influence:
        caller = self.moment.caller
        data = self.samples[0].rows
        shares = query.shares(data.shares())
        if shares is None:
            (points,) = query.batches(data)
            jacobian = parameter_jacobian(caller, partial(query.per_row, caller), points)
            value = evaluate(query, caller, points)
            return self.delta_method(value, jacobian.flatten(0, 1), joint=query.joint)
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
                    slopes.append(as_vector(slope, mean.device))
            means.append(mean.detach())
            direct.append(shares[:, None] * (values - mean).detach())
        gradient = torch.stack(slopes)
        return self.delta_method(
            torch.stack(means), gradient, torch.cat(direct, 1), joint=query.joint
        )
