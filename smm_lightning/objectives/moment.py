"""The moment ψ(t, y; f) and its data derivatives, in the units of a plan."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.derivatives import (
    RowFunction,
    Signs,
    Smoothed,
    Step,
    smooth,
    transport_metric,
    transport_step,
)
from smm_lightning.moments import ScaledMoment
from smm_lightning.objectives.plan import Plan, Rows, agreed
from smm_lightning.objectives.settings import Settings
from smm_lightning.wrapping.calling import Caller, MomentFn, apply_moment
from smm_lightning.wrapping.jacobian import chunk_size, parameter_jacobian
from smm_lightning.wrapping.networks import evaluating
from smm_lightning.wrapping.probing import PROBE_ROWS


def row_draws(seed: int, ranks: Ranks, sample: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return a source of random rows, given a shape and a device. Ranks share one global draw.

    Lightning deals the rows of a global batch to the ranks in turn, so each row gets the numbers
    that it would get in a single process.
    """
    generator = None

    def draw(shape: Sequence[int], device: torch.device) -> Tensor:
        nonlocal generator
        generator = generator or torch.Generator(device).manual_seed(seed)
        # A stream of its own for each draw, since the ranks' row counts may differ by one.
        generator.manual_seed((generator.initial_seed() + 0x9E3779B97F4A7C15) % 2**63)
        rows = sample((shape[0] * ranks.size, *shape[1:]), generator=generator, device=device)
        return rows if ranks.size == 1 else rows[ranks.rank :: ranks.size]

    return draw


def probe_signs(seed: int, ranks: Ranks) -> Signs:
    """Return a source of ±1 probes."""
    bits = row_draws(seed, ranks, partial(torch.randint, 2, dtype=torch.int8))
    return lambda like: bits(like.shape, like.device).to(like.dtype).mul_(2).sub_(1)


class Moment:
    """Evaluates the scaled moment of one model."""

    def __init__(
        self, caller: Caller, moment_fn: MomentFn | None, plan: Plan, settings: Settings
    ) -> None:
        self.caller, self.moment_fn, self.plan, self.settings = caller, moment_fn, plan, settings
        self.scale = plan.moment_scale.to(caller.dtype)
        # A linear model's latest rows, and their Jacobian.
        self.known: list[Any] = []
        self._steps: list[Tensor | None] = []
        for name, unit in (("gamma_t", plan.units.t_scale), ("gamma_y", plan.units.y_scale)):
            step = transport_step(settings.epsilon, getattr(settings, name), name)
            self._steps.append(
                (step * unit).to(caller.dtype) if step and settings.estimator.transports else None
            )

    def calling(self, caller: Caller) -> "Moment":
        """Return the same moment for another copy of the model."""
        return Moment(caller, self.moment_fn, self.plan, self.settings)

    @property
    def transport_period(self) -> int:
        """A high-dimensional treatment has many coordinates to move, so its terms are not small."""
        return 1 if self.plan.high_dimensional else self.settings.transport_period

    @property
    def is_one_sided(self) -> bool:
        """Whether the game, which then takes those terms at every step, saves their second pass."""
        chosen = self.settings.laplacian == "auto" and self.plan.laplacian == "antithetic"
        plain = self.settings.num_probes == 1 and not self.settings.estimator.continuous
        return (
            chosen
            and plain
            and self.settings.refined
            and self.plan.high_dimensional
            and not self.plan.parametric
        )

    def stretched(self, factor: float) -> "Moment":
        """Return the same moment with a multiple of ε, which may be zero."""
        other = copy.copy(self)
        other._steps = [s * factor**0.5 if s is not None and factor else None for s in self._steps]
        return other

    def planned(self, **findings: Any) -> "Moment":
        """Return the same moment under a plan that also has these findings."""
        plan = replace(self.plan, **findings)
        other = Moment(self.caller, self.moment_fn, plan, self.settings)
        other.known = self.known
        return other

    def agreed(self, ranks: Ranks) -> "Moment":
        """Return the same moment under rank zero's plan."""
        if ranks.size == 1:
            return self
        plan = agreed(self.plan, ranks)
        return self.planned(**{field.name: getattr(plan, field.name) for field in fields(plan)})

    def psi(self, t: Tensor, y: Tensor, x: Any) -> Tensor:
        return apply_moment(self.caller(t, x), y, self.moment_fn) / self.scale

    def experiment(self, rows: Batch) -> tuple[RowFunction, list, list[Step]]:
        """Return ψ as a function, with its inputs and their transport steps."""
        inputs = [rows.t.to(self.caller.dtype), rows.y.to(self.caller.dtype)]
        steps: list[Step] = [
            s if s is None else s.view(w.shape[1:])
            for s, w in zip(self._steps, inputs, strict=True)
        ]
        return self.psi, [*inputs, rows.x], [*steps, None]

    def residual(self, rows: Batch) -> Tensor:
        """Return ψ."""
        return self.psi(*self.experiment(rows)[1])

    def draw(self, rows: Rows, seed: int, ranks: Ranks) -> Tensor:
        """Return a treatment t̃ for each row, from the plan's treatment model."""
        assert self.plan.treatment_model is not None
        uniforms = row_draws(seed, ranks, partial(torch.rand, dtype=torch.float64))
        return self.plan.draw(
            rows, uniforms((len(rows.u), self.plan.treatment_model.uniforms), rows.u.device)
        )

    def at_draw(self, t: Tensor, x: Any) -> Tensor:
        """Return ψ at a drawn treatment and a fixed outcome, free of the row's own t and y."""
        assert self.plan.treatment_model is not None
        y = self.plan.treatment_model.reference.to(self.scale).expand(
            len(t), *self.plan.treatment_model.reference.shape
        )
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
            self.plan.laplacian,
            num_probes=self.settings.num_probes,
            signs=signs,
            stochastic=self.plan.stochastic,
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
        estimator, outcomes = self.settings.estimator, len(self.scale)
        if estimator.metric is None:
            return self.scale.new_zeros(len(rows), outcomes, outcomes).double()
        unit = self.settings.epsilon if estimator.transports else 1.0
        return estimator.metric(self, rows)[1].double() / unit

    @torch.no_grad()
    def _in_chunks(
        self, function: Callable[[int, Batch], Tensor], batches: list[Batch], ranks: Ranks | None
    ) -> Tensor:
        """Return a function's rows in float64. Ranks, if given, take the chunks in turn."""
        size = chunk_size(self.caller, batches[0], 1 if ranks is None else 1 / 4)
        chunks, ranks = (
            [chunk for batch in batches for chunk in batch.split(size)],
            ranks or Ranks(),
        )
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

        def smoothed(index: int, chunk: Batch) -> Tensor:
            return self.smoothed(chunk, probe_signs(index, Ranks())).total()

        return self._in_chunks(smoothed, [rows], ranks)

    def evaluate_at_draws(self, draws: list[Batch], ranks: Ranks) -> Tensor:
        """Return `at_draw` for several draws of the same rows, in shape (draws, n, m)."""
        values = self._in_chunks(lambda _, chunk: self.at_draw(chunk.t, chunk.x), draws, ranks)
        return values.unflatten(0, (len(draws), -1))

    @torch.no_grad()
    def predict(self, rows: Batch) -> Tensor:
        """Return f of any number of rows, in eval mode."""
        with evaluating(self.caller.network):
            return torch.cat(
                [self.caller(c.t, c.x) for c in rows.split(chunk_size(self.caller, rows))]
            )

    def jacobian(self, rows: Batch) -> Tensor:
        """Return ∂ψ/∂θ of shape (n, m, p), along the plan's axes."""
        if self.known and self.known[0] is rows:
            found = self.known[1]
        else:
            found = parameter_jacobian(self.caller, self.residual, rows)
            if self.plan.linear and len(rows) > PROBE_ROWS:
                self.known[:] = rows, found
        return found if self.plan.axes is None else found @ self.plan.axes

    @property
    def rescales(self) -> bool:
        """Whether the moment has a scale that follows the residuals."""
        return isinstance(self.moment_fn, ScaledMoment) and self.moment_fn.adaptive

    def rescale_moment(self, rows: Batch) -> None:
        """Let a bounded or quantile moment follow the present residuals."""
        if isinstance(self.moment_fn, ScaledMoment):
            residual = apply_moment(self.predict(rows), rows.y, None)
            self.moment_fn.rescale(residual.double(), rows.shares())
