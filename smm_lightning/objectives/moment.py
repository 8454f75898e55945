"""The moment ψ(t, y; f), its smoothed form, its metric and its Jacobian."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import Stored
from smm_lightning.data.parts import Parts
from smm_lightning.data.ranks import Ranks, probe_signs
from smm_lightning.maths.derivatives import (
    RowFunction,
    Signs,
    Smoothed,
    Step,
    smooth,
    transport_metric,
)
from smm_lightning.maths.linalg import flat
from smm_lightning.moments import ScaledMoment
from smm_lightning.objectives.estimators import Estimator
from smm_lightning.wrapping.backbone import Backbone
from smm_lightning.wrapping.calling import Caller, MomentFn, apply_moment
from smm_lightning.wrapping.jacobian import chunk_size, in_chunks, parameter_jacobian
from smm_lightning.wrapping.networks import evaluating
from smm_lightning.wrapping.probing import PROBE_ROWS
from smm_lightning.wrapping.representation import Representation


@dataclass(frozen=True)
class ModelTraits(Stored):
    """What running the model has shown."""

    moment_scale: Tensor
    forms: tuple[str, str]
    laplacian: str = "none"
    stochastic: bool = False
    parametric: bool = False
    # Whether ψ is linear in the parameters.
    linear: bool = False
    # Whether the fit runs on float64 master weights.
    precise: bool = False
    # The most rows in one call, unless the model is small.
    max_rows: int | None = None
    # P in θ = Pu, if columns far from zero make θ itself ill-conditioned. Jacobians are in u.
    axes: Tensor | None = None
    # The inverse covariance of a parametric estimate of u, roughly.
    precision: Tensor | None = None
    jackknife_share: float = 1.0
    # The places of the parameters that had been trained before the module's first fit.
    pretrained: list[int] = field(default_factory=list)
    # Whether t cannot be moved a little, so that y is transported in its place.
    discrete: bool = False
    # Those of the inputs that are no table.
    representations: list[Representation] = field(default_factory=list)
    # Which of a parametric model's entries the fixed effects absorb. They stay at zero.
    absorbed: Tensor | None = None

    @property
    def backbone(self) -> Backbone | None:
        """The frozen modules that a call can skip."""
        return next((each.backbone for each in self.representations if each.backbone), None)

    def to_parameters(self, moves: Tensor) -> Tensor:
        """Turn moves of u, as columns, into moves of θ."""
        return moves if self.axes is None else self.axes @ moves


class Transport(NamedTuple):
    """ε, the steps √(ε/γ) of t and y in their own units, and the probes for each row."""

    epsilon: float
    steps: list[Tensor | None]
    num_probes: int
    # Whether t is moved so far that terms of order ε² matter.
    is_wide: bool = False


class Moment:
    """Evaluates the scaled moment of one model."""

    def __init__(
        self,
        caller: Caller,
        moment_fn: MomentFn | None,
        traits: ModelTraits,
        estimator: Estimator,
        transport: Transport,
    ) -> None:
        self.caller, self.moment_fn, self.traits = caller, moment_fn, traits
        self.estimator, self.transport = estimator, transport
        self.scale = traits.moment_scale.to(caller.dtype)
        self._steps = [s if s is None else s.to(caller.dtype) for s in transport.steps]
        # A linear model's latest rows, and their Jacobian.
        self.known: list[Any] = []

    def calling(self, caller: Caller) -> "Moment":
        """Return the same moment for another copy of the model."""
        return Moment(caller, self.moment_fn, self.traits, self.estimator, self.transport)

    def stretched(self, factor: float) -> "Moment":
        """Return the same moment with a multiple of ε, which may be zero."""
        other = copy.copy(self)
        other._steps = [s * factor**0.5 if s is not None and factor else None for s in self._steps]
        return other

    def with_traits(self, **findings: Any) -> "Moment":
        traits = replace(self.traits, **findings)
        other = Moment(self.caller, self.moment_fn, traits, self.estimator, self.transport)
        other.known = self.known
        return other

    def psi(self, t: Tensor, y: Tensor, x: Any) -> Tensor:
        return apply_moment(self.caller(t, x), y, self.moment_fn) / self.scale

    def experiment(self, rows: Batch) -> tuple[RowFunction, list, list[Step]]:
        """Return ψ as a function, with its inputs and their transport steps."""
        t = rows.t if isinstance(rows.t, Parts) else rows.t.to(self.caller.dtype)
        inputs: list[Any] = [t, rows.y.to(self.caller.dtype)]
        steps: list[Step] = [
            s if s is None else s.view(w.shape[1:])
            for s, w in zip(self._steps, inputs, strict=True)
        ]
        return self.psi, [*inputs, rows.x], [*steps, None]

    def residual(self, rows: Batch) -> Tensor:
        """Return ψ."""
        return self.psi(*self.experiment(rows)[1])

    def at_draw(self, t: Tensor, x: Any, outcome: Tensor) -> Tensor:
        """Return ψ at a drawn treatment and one fixed outcome, free of the row's own t and y."""
        y = outcome.to(self.scale).expand(len(t), *outcome.shape)
        # A bounded moment would be flat that far from the row's own outcome.
        moment_fn = None if isinstance(self.moment_fn, ScaledMoment) else self.moment_fn
        return apply_moment(self.caller(t, x), y, moment_fn) / self.scale

    def _shifted_psi(self, t: Tensor, y: Tensor, x: Any, shift: Tensor | None) -> Tensor:
        return self.psi(t if shift is None else t + shift, y, x)

    def smoothed(self, rows: Batch, signs: Signs, shift: Tensor | None = None) -> Smoothed:
        """Return ψ_Δ = ψ + (ε/2) Δψ/γ, at t plus any shift, which stays in the graph."""
        _, inputs, steps = self.experiment(rows)
        return smooth(
            self._shifted_psi,
            [*inputs, shift],
            [*steps, None],
            self.traits.laplacian,
            num_probes=self.transport.num_probes,
            signs=signs,
            stochastic=self.traits.stochastic,
        )

    def perturbed(self, rows: Batch, signs: Signs) -> Batch:
        """Return the rows moved by ±s. Over the signs, ψ there has the mean ψ_Δ to order ε²."""
        _, (t, y, _), (t_step, y_step, _) = self.experiment(rows)
        t = t if t_step is None else t + t_step * signs(t)
        return replace(rows, t=t, y=y if y_step is None else y + y_step * signs(y))

    def metric(self, rows: Batch, *, create_graph: bool = False) -> tuple[Tensor, Tensor]:
        """Return ψ and ε J Γ⁻¹ Jᵀ."""
        if (most := self.caller.max_rows) and len(rows) > most:
            parts = [self.metric(chunk, create_graph=create_graph) for chunk in rows.split(most)]
            return torch.cat([psi for psi, _ in parts]), torch.cat([metric for _, metric in parts])
        return transport_metric(*self.experiment(rows), create_graph=create_graph)

    def kernel_metric(self, rows: Batch) -> Tensor:
        """Return each row's V in the kernel solver's G = mean[φφᵀ ⊗ V]."""
        estimator, outcomes = self.estimator, len(self.scale)
        if estimator.metric is None:
            return self.scale.new_zeros(len(rows), outcomes, outcomes).double()
        unit = self.transport.epsilon if estimator.transports else 1.0
        return estimator.metric(self, rows)[1].double() / unit

    @torch.no_grad()
    def _in_chunks(
        self, function: Callable[[int, Batch], Tensor], batches: list[Batch], ranks: Ranks | None
    ) -> Tensor:
        """Return a function's rows in float64. Ranks, if given, take the chunks in turn."""
        size = chunk_size(self.caller, batches[0], 1 if ranks is None else 1 / 4)
        chunks = [chunk for batch in batches for chunk in batch.split(size)]
        ranks = ranks or Ranks()
        with evaluating(self.caller.network):
            values = [
                function(index, chunk)
                if index % ranks.size == ranks.rank
                else self.scale.new_zeros(len(chunk), len(self.scale))
                for index, chunk in enumerate(chunks)
            ]
        return ranks.sum(torch.cat(values).double())

    def evaluate(self, rows: Batch, ranks: Ranks | None = None) -> Tensor:
        """Return ψ_Δ of any number of rows: in eval mode, in float64 and with fixed probes."""
        return self._in_chunks(self._with_fixed_probes, [rows], ranks)

    def _with_fixed_probes(self, seed: int, rows: Batch) -> Tensor:
        return self.smoothed(rows, probe_signs(seed, Ranks())).total()

    def evaluate_at_draws(self, draws: list[Batch], outcome: Tensor, ranks: Ranks) -> Tensor:
        """Return `at_draw` for several draws of the same rows, in shape (draws, n, m)."""
        values = self._in_chunks(
            lambda _, rows: self.at_draw(rows.t, rows.x, outcome), draws, ranks
        )
        return values.unflatten(0, (len(draws), -1))

    def predict(self, rows: Batch) -> Tensor:
        """Return f of any number of rows, in eval mode."""
        return in_chunks(self.caller, rows, lambda chunk: self.caller(chunk.t, chunk.x))

    def second_differences(self, rows: Batch) -> Tensor:
        """Return those of f in t, between each row's treatment and a random other row's."""
        other = rows.with_other_treatments().t
        places = rows.t, (rows.t + other) / 2, other
        first, middle, last = (flat(self.predict(replace(rows, t=t))) for t in places)
        return first - 2 * middle + last

    def jacobian(self, rows: Batch) -> Tensor:
        """Return ∂ψ_Δ/∂θ of shape (n, m, p), along the traits' axes."""
        if self.known and self.known[0] is rows:
            found = self.known[1]
        else:
            found = parameter_jacobian(self.caller, partial(self._with_fixed_probes, 0), rows)
            if self.traits.linear and len(rows) > PROBE_ROWS:
                self.known[:] = rows, found
        if self.traits.absorbed is not None:
            found = found.masked_fill(self.traits.absorbed, 0)
        return found if self.traits.axes is None else found @ self.traits.axes

    @property
    def rescales(self) -> bool:
        """Whether the moment has a scale that follows the residuals."""
        return isinstance(self.moment_fn, ScaledMoment) and self.moment_fn.adaptive

    def rescale_moment(self, rows: Batch) -> None:
        """Let a bounded or quantile moment follow the present residuals."""
        if isinstance(self.moment_fn, ScaledMoment):
            residual = apply_moment(self.predict(rows), rows.y, None)
            self.moment_fn.rescale(residual.double(), rows.shares())
