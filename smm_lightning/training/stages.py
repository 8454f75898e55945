"""The kernel solver: the n-stage algorithm, by GMM or by L-BFGS over streamed sums."""

import math
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.ranks import probe_signs
from smm_lightning.errors import counted
from smm_lightning.maths import profiles
from smm_lightning.maths.derivatives import Smoothed, parameter_gradients
from smm_lightning.maths.linalg import EXACT, cross, inverse_root
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.maths.vectors import as_vector, assign, flatten, unflatten
from smm_lightning.objectives.loss_term import TermRows
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import KernelSettings
from smm_lightning.start.equations import equations_of
from smm_lightning.start.gmm import GMM
from smm_lightning.training.chunks import Chunk, Chunks
from smm_lightning.training.lbfgs import minimise
from smm_lightning.training.schedule import KERNEL_ROUND, kernel_schedule
from smm_lightning.training.solver import Solver
from smm_lightning.wrapping.networks import evaluating

# The moments alone leave most of a curve's detail free, and L-BFGS would fill it with noise.
MOMENT_DECAY = 4


class Stages(Solver):
    """Minimises R(f) = ½ bᵀWb, with W set anew from the target network at each stage."""

    settings: KernelSettings
    ends_itself = True

    def __init__(self, problem: Problem, settings: KernelSettings) -> None:
        super().__init__(problem, settings, kernel_schedule(problem, settings))
        self.chunks = Chunks(problem, settings)
        self.rank = self.chunks.rank
        self.stage = 0
        self.gmm: GMM | None = None
        if self.traits.parametric:
            equations = equations_of(problem, settings, None)
            self.gmm = GMM(self.moment, self.design, equations, self.data.train)
        # The adversary's coefficients, as of the latest gradient.
        self._dual: Tensor | None = None
        # What the loss terms have fixed for each chunk, in this round.
        self._targets: dict[int, dict[Any, Any]] = {}

    def _reweight(self) -> None:
        """Set W = (G + ridge)⁻¹ and the other constants of a stage, in one pass."""

        def sums(chunk: Chunk) -> dict[str, Tensor]:
            metric, weight = self.frozen.kernel_metric(chunk.batch), chunk.weight
            return {
                "size": weight @ metric.diagonal(dim1=1, dim2=2).mean(1),
                "gram": profiles.metric_sum(chunk.columns[:, : self.rank], metric, weight),
                "overlap": cross(chunk.columns, chunk.rows.partialled, weight),
            }

        means = self.chunks.mean(sums)
        if not all(mean.isfinite().all() for mean in means.values()):
            raise self.divergence()
        # Scaling R to the units of mean ψ² lets the same loss terms serve every objective.
        self.unit = float(means["size"]) + self.settings.ridge
        self.weighting = profiles.weighting(means["gram"], self.settings.ridge) * self.unit
        # This turns a chunk's columns into φ less its regression on the partialled-out covariates.
        root = inverse_root(means["overlap"][self.rank :])
        fit = means["overlap"][: self.rank] @ root @ root.T
        self.projection = torch.cat([torch.eye(self.rank).to(fit), -fit], 1)

    def _part(self, chunk: Chunk) -> TermRows:
        """A parametric model has no targets to keep, and its loss is one function throughout."""
        parametric = self.traits.parametric
        seed = (self.settings.seed, 0 if parametric else self.steps, chunk.index)
        targets = {} if parametric else self._targets.setdefault(chunk.index, {})
        return TermRows(
            rows=chunk.rows, phase=self.selector.phase, step=self.steps, seed=seed, targets=targets
        )

    def _less_offsets(self, part: TermRows, psi: Tensor) -> Tensor:
        offset = self.terms.offset(part)
        return psi if offset is None else psi - offset

    def _residuals(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """Return ψ_Δ and ψ. With a treatment model, their difference is fixed for the round."""

        def smoothed() -> Smoothed:
            signs = probe_signs(mix_seed(self.settings.seed, chunk.index), self.ranks)
            return self.moment.smoothed(chunk.batch, signs)

        if self.design.treatment_model is None:
            psi = smoothed()
            return psi.total().double(), psi.value
        plain = self.moment.residual(chunk.batch)
        smoothing = self._part(chunk).fixed("ψ_Δ − ψ", lambda: smoothed().total() - plain)
        return (plain + smoothing).double(), plain

    def _vector(self, *tensors: Tensor) -> Tensor:
        return as_vector(tensors, self.ranks.device)

    def _loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        """Return the objective and its gradient: one pass for the sums, one with h held fixed."""
        parameters, phase, chunks = self.weights.parameters, self.selector.phase, self.chunks
        on_moments = self.moment.estimator.instrumented and phase != "control" and not self.gmm
        weight = self.terms.moment_weight(phase) if on_moments else 0.0
        # The graph of a single chunk serves both passes.
        single = self._residuals(next(iter(chunks))) if chunks.is_single() else None

        @torch.no_grad()
        def sums(chunk: Chunk) -> dict[str, Tensor]:
            (psi, _), part = single or self._residuals(chunk), self._part(chunk)
            part.instrument = None if self._dual is None else chunk.columns @ self._dual
            rest = self._less_offsets(part, psi)
            # The `projection` takes the covariates' fit out of b, but not the fixed effects.
            moments = cross(chunk.columns, rest if self.design.levels_of_y else psi, chunk.weight)
            return {"b": moments, **self.terms.sums(part, rest)}

        profile, dual = self.weighting.new_zeros(()), None
        if on_moments or any(term.has_sums for term in self.terms):
            self.terms.update(means := chunks.mean(sums))
            moments = (self.projection @ means["b"]).flatten()
            profile = weight * profiles.profile(moments, self.weighting)
            self._dual = self.projection.T @ (self.weighting @ moments).view(self.rank, -1)
            dual = weight * self._dual

        # The last entry is the value of all but the profile.
        total = self.weighting.new_zeros(sum(p.numel() for p in parameters) + 1)
        for chunk in chunks:
            (psi, plain), part = single or self._residuals(chunk), self._part(chunk)
            rest = self._less_offsets(part, psi)
            losses = [
                loss
                for kind in (False, True)
                for loss in self.terms.losses(part, rest, plain, calls_model=kind)
            ]
            value = surrogate = sum(losses, profile.new_zeros(())) / chunks.total_weight
            if dual is not None:
                surrogate = (
                    value
                    + chunk.weight @ (psi * (chunk.columns @ dual)).sum(1) / chunks.total_weight
                )
            if surrogate.requires_grad:
                total += self._vector(
                    *parameter_gradients(surrogate, parameters, self.reached), value
                )
        for loss in (loss / self.ranks.size for term in self.terms for loss in term.own_batches()):
            total += self._vector(*parameter_gradients(loss, parameters, self.reached), loss)
        total = self.ranks.sum(total)
        if self.gmm and self.gmm.equations:
            expansion = self.gmm.expand()
            axes = self.traits.axes
            profile = profile + expansion.loss
            total[:-1] += (
                expansion.gradient
                if axes is None
                else torch.linalg.solve(axes.T, expansion.gradient)
            )
        return profile + total[-1], total[:-1]

    def _coordinates(self) -> Tensor | None:
        """Return P such that a parametric objective has about unit curvature in θ = θ₀ + Pu."""
        if self.gmm is None or self.data.extra:
            return None
        return self.traits.to_parameters(inverse_root(self.gmm.latest.curvature, EXACT))

    def _minimise(self, iterations: int) -> float:
        parameters = self.weights.parameters
        start, self._targets, self._dual = self._vector(*parameters), {}, None
        rate = (
            0.0
            if self.traits.parametric
            else self.settings.weight_decay / self.design.effective_rows
        )
        rate *= (
            MOMENT_DECAY if self.design.treatment_model and self.selector.phase == "moments" else 1
        )
        decay = flatten([start.new_full(p.shape, rate * (p.ndim > 1)) for p in parameters])

        def objective(theta: Tensor) -> tuple[Tensor, Tensor]:
            assign(parameters, unflatten(theta, parameters))
            loss, gradient = self._loss_and_gradient()
            return loss + decay @ theta.square() / 2, gradient + decay * theta

        resolution = torch.finfo(self.moment.caller.dtype).eps
        theta, loss = minimise(
            objective, start, self._coordinates(), iterations, resolution, self.ranks
        )
        assign(parameters, unflatten(theta, parameters))
        if not math.isfinite(loss):
            raise self.divergence()
        return loss

    def _solve_parametric(self, gmm: GMM, max_iter: int) -> float:
        """Only a further loss term, whose curvature is unknown, calls for L-BFGS."""
        few = self.data.train.rows[:2]
        parameter_gradients(self.moment.residual(few).sum(), gmm.parameters, self.reached)
        gmm.reweight(self.frozen)
        if not math.isfinite(gmm.latest.loss):
            raise self.divergence()
        if self.terms.are_in_gmm:
            gmm.solve(max_iter)
            self.ranks.first_of_each(gmm.parameters)
            loss = gmm.latest.loss
        else:
            self._reweight()
            loss = self._minimise(max_iter)
        self.steps += 1
        self.check()
        return loss / gmm.unit

    def _train_network(self, max_iter: int) -> float:
        self._reweight()
        for done in range(0, max_iter, KERNEL_ROUND):
            loss = self._minimise(min(KERNEL_ROUND, max_iter - done))
            self.steps += 1
            self.check()
            if self.settings.stages is None and super().done():
                break
        return loss / self.unit

    def run_stage(self, max_iter: int) -> float:
        """Run one stage, and return the objective that it reached."""
        self.follow_freezing()
        with evaluating(self.model):
            if self.gmm:
                loss = self._solve_parametric(self.gmm, max_iter)
            else:
                loss = self._train_network(max_iter)
        self.stage += 1
        return loss

    def done(self) -> bool:
        early = self.settings.stages is None and super().done()
        return early or self.stage >= self.settings.most_stages

    def unfinished(self) -> str:
        return (
            f"The fit has not converged: it was still drifting after {self.stage} stages. A stage "
            "takes one epoch. Lift the Trainer's limits, or raise stages or max_iter; a weak "
            "instrument can also be the cause."
        )

    def position(self) -> str:
        return counted(self.stage, "stage")

    def state_dict(self, *, together: bool = True) -> dict[str, Any]:
        return {**super().state_dict(), "stage": self.stage}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.stage = state["stage"]
