"""The kernel solver: the n-stage algorithm, with L-BFGS over streamed sums."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import probe_signs
from smm_lightning.loss_terms.attack import attacked_anew, penalty
from smm_lightning.maths import profiles
from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.linalg import EXACT, cross, inverse_root
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.maths.vectors import assign, flatten, unflatten
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.solvers.chunks import Chunk, Chunks
from smm_lightning.solvers.lbfgs import minimise
from smm_lightning.solvers.schedules import KERNEL_ROUND, kernel_schedule
from smm_lightning.solvers.settings import KernelSettings
from smm_lightning.solvers.solver import Solver
from smm_lightning.wrapping.networks import evaluating

# The own gradient's weight beside the kernel's. Its round moves f by no more than the residual's
# regression on t̃, and with a larger weight that bound would slow the kernel's part too.
OWN_SHARE = 0.05
# The moments alone leave most of a curve's detail free, and L-BFGS would fill it with noise.
MOMENT_DECAY = 4


class _Targets(NamedTuple):
    """What a round holds fixed for one chunk: ψ_Δ − ψ, g(v), and t̃ with a goal for ψ there."""

    smoothing: Tensor
    control: Tensor | float
    drawn: Tensor | None = None
    goal: Tensor | float = 0.0


class _Residual(NamedTuple):
    """A chunk's moment, the least-squares term's residual, and ψ with nothing taken out."""

    psi: Tensor
    gap: Tensor
    plain: Tensor


def jackknifes(moment: Moment, settings: KernelSettings, complete: bool) -> bool:
    """Whether each row is left out of its own adversary."""
    applies = settings.refined and moment.traits.parametric and complete and not settings.linear
    return settings.jackknife and applies


class Stages(Solver):
    """Minimises R(f) = ½ bᵀWb, with W set anew from the target network at each stage."""

    settings: KernelSettings
    ends_itself = True

    def __init__(self, problem: Problem, settings: KernelSettings) -> None:
        moment, data = problem.moment, problem.data
        super().__init__(problem, settings, kernel_schedule(problem, settings))
        large = not data.train.complete and not data.extra and not settings.attack_strength
        self.one_pass = self.traits.linear and settings.estimator.instrumented and large
        self.chunks = Chunks(problem, settings, keep=not self.one_pass)
        self.basis, self.rank, self.stage = self.chunks.basis, self.chunks.rank, 0
        self.jackknife = jackknifes(moment, settings, data.train.complete)
        # Each chunk's rows under attack, for one round.
        self._moved: dict[int, Batch] = {}

    def _signs(self, index: int) -> Any:
        return probe_signs(mix_seed(self.settings.seed, index), self.ranks)

    def _reweight(self) -> None:
        """Set W = (G + ridge)⁻¹ and the other constants of a stage, in one pass."""
        rank, outcomes, rows = self.rank, len(self.traits.moment_scale), self.data.train.rows[:1]
        width = self.design.convert(rows).partialled.shape[1]
        shapes: list[tuple[int, ...]] = [
            (),
            (),
            (rank * outcomes,) * 2,
            (rank + width, width),
            (width, outcomes),
        ]
        count = sum(p.numel() for p in self.weights.parameters)
        shapes.append((rank + width, outcomes, 1 + count) if self.one_pass else ())
        sums = [self.basis.values.new_zeros(shape) for shape in shapes]
        for chunk in self.chunks:
            if self.one_pass:
                both = torch.cat(
                    [
                        self.moment.evaluate(chunk.batch)[:, :, None],
                        self.moment.jacobian(chunk.batch),
                    ],
                    2,
                )
                sums[5] += cross(chunk.columns, both.flatten(1), chunk.weight).view_as(sums[5])
            metric, partialled = self.frozen.kernel_metric(chunk.batch), chunk.columns[:, rank:]
            sums[0] += chunk.weight.sum()
            sums[1] += chunk.weight @ metric.diagonal(dim1=1, dim2=2).mean(1)
            sums[2] += profiles.metric_sum(chunk.columns[:, :rank], metric, chunk.weight)
            sums[3] += cross(chunk.columns, partialled, chunk.weight)
            if self.jackknife or (self.design.treatment_model and width):
                sums[4] += cross(partialled, self.frozen.evaluate(chunk.batch), chunk.weight)
        total = self.ranks.sum(flatten(sums))
        self.total_weight = float(total[0])
        _, size, gram, overlap, loadings, self.linear_sums = unflatten(total / total[0], sums)
        if not total.isfinite().all():
            self._diverged()
        # Scaling R to the units of mean ψ² lets one α and one decay serve every objective.
        ridge = self.settings.ridge
        self.unit = float(size) + ridge
        self.weighting = profiles.weighting(gram, ridge) * self.unit
        root = inverse_root(overlap[rank:])
        self.fit_partialled, self.overlap = root @ root.T, overlap[:rank]
        self.coefficients = self.fit_partialled @ loadings
        self.own = self._own_pulls(self.coefficients) if self.jackknife else []

    def _solve_linear(self) -> float:
        """Minimise R from the stage's sums, which for a linear model hold all of it."""
        sums, parameters = self.linear_sums.flatten(1), self.weights.parameters
        self.reached.update(map(id, parameters))
        sums = sums[: self.rank] - self.overlap @ self.fit_partialled @ sums[self.rank :]
        moments, slopes = sums.view(len(self.weighting), -1).tensor_split([1], 1)
        root = inverse_root(slopes.T @ self.weighting @ slopes, EXACT)
        move = -root @ root.T @ slopes.T @ self.weighting @ moments
        moved = flatten(parameters) + self.ranks.first(self.traits.to_parameters(move))[:, 0]
        assign(parameters, unflatten(moved, parameters))
        return float(profiles.profile((moments + slopes @ move)[:, 0], self.weighting))

    def _own_pulls(self, coefficients: Tensor) -> list[Tensor]:
        """Return the part of each row's adversary that its own first-stage residual causes."""
        rows, rank, exempt = self.data.train.rows, self.rank, self.basis.own
        share = profiles.jackknife_share(
            self.chunks.sample_features(),
            self.moment.jacobian(rows),
            rows.shares(),
            rows.unit_shares(),
            self.weighting,
            exempt,
        )
        pulls = []
        for chunk in self.chunks:
            psi = self.frozen.evaluate(chunk.batch) - chunk.columns[:, rank:] @ coefficients
            pull = (
                profiles.leverage(chunk.columns[:, :rank], self.weighting, exempt) @ psi[:, :, None]
            )
            counts = chunk.batch.frequency_weight
            unit = chunk.weight if counts is None else chunk.weight / counts.clamp_min(1)
            pulls.append(pull[:, :, 0] * (share * unit / self.total_weight)[:, None])
        return pulls

    def _diverged(self) -> None:
        self.losses += math.nan
        self.require_finite()

    @torch.no_grad()
    def _targets(self) -> list[_Targets]:
        """Fix a round's targets. At its start, (ψ(t̃) − goal)²/2 has the model's own gradient."""
        selector, targets = self.selector, []
        for index, chunk in enumerate(self.chunks if self.design.treatment_model else ()):
            control = selector.control(chunk.rows) if self.design.controlled else 0.0
            psi = self.moment.smoothed(chunk.batch, self._signs(index)).total()
            fixed = _Targets(psi - self.moment.residual(chunk.batch), control)
            if selector.phase != "control" and self.settings.own_gradient:
                seed = mix_seed(self.settings.seed, self.steps, index)
                drawn = self.design.draw_seeded(chunk.rows, seed, self.ranks).to(psi)
                psi = psi - chunk.rows.partialled @ self.coefficients
                fixed = fixed._replace(
                    drawn=drawn,
                    goal=self.moment.at_draw(drawn, chunk.batch.x, self.design.reference) - psi,
                )
            targets.append(fixed)
        return targets

    def _attack_loss(self, index: int, chunk: Chunk, psi: Tensor) -> Tensor | float:
        """Return a chunk's share of the penalty. A parametric model is attacked at each call."""
        if not self.settings.attack_strength:
            return 0.0
        if index not in self._moved:
            seed = mix_seed(
                self.settings.seed, 0 if self.traits.parametric else self.steps, index, 1
            )
            self._moved[index] = attacked_anew(
                self.moment, self.attack, chunk.batch, seed, self.ranks
            )
        moved = self._moved.pop(index) if self.traits.parametric else self._moved[index]
        return (
            chunk.weight
            @ penalty(self.moment, self.attack, moved, psi).double()
            / self.total_weight
        )

    def _loss_and_gradient(self, targets: list[_Targets]) -> tuple[Tensor, Tensor]:
        """Return the objective and its gradient: one pass for the sums, one with h held fixed."""
        parameters, rank = self.weights.parameters, self.rank
        instrumented, controlling = (
            self.settings.estimator.instrumented,
            self.selector.phase == "control",
        )
        alpha = self.selector.least_squares_weight(self.steps) if instrumented else 1.0
        alone = self.chunks.is_single()

        def residual(index: int, chunk: Chunk) -> _Residual:
            if not targets:
                smoothed = self.moment.smoothed(chunk.batch, self._signs(index))
                psi = smoothed.total().double()
                return _Residual(psi, psi.detach(), smoothed.value)
            plain = self.moment.residual(chunk.batch)
            psi = (plain + targets[index].smoothing).double()
            gap = psi - targets[index].control
            return _Residual(gap if controlling else psi, gap.detach(), plain)

        width, outcomes = self.overlap.shape[1], len(self.traits.moment_scale)
        if controlling and not width:
            return self._least_squares(residual)
        sums = [self.overlap.new_zeros(shape) for shape in ((rank + width, outcomes), (), ())]
        for index, chunk in enumerate(self.chunks):
            with torch.set_grad_enabled(alone):
                psi, gap, plain = residual(index, chunk)
            weighted = chunk.weight[:, None] * psi.detach()
            sums[0] += chunk.columns.T @ weighted
            sums[1] += chunk.weight @ gap.square().sum(1)
            if self.own:
                sums[2] += (weighted * self.own[index]).sum()
        means, square, own = unflatten(self.ranks.sum(flatten(sums)) / self.total_weight, sums)
        self.coefficients = coefficients = self.fit_partialled @ means[rank:]
        moments = (means[:rank] - self.overlap @ coefficients).flatten()
        dual = (self.weighting @ moments).view(rank, -1) * instrumented
        loss = moments @ dual.flatten() + alpha * (square - (coefficients * means[rank:]).sum())
        dual = torch.cat(
            [dual, -self.fit_partialled @ self.overlap.T @ dual - alpha * coefficients]
        )
        # The last entry is the own gradient's and the attack's part of the loss.
        total = self.overlap.new_zeros(sum(p.numel() for p in parameters) + 1)
        for index, chunk in enumerate(self.chunks):
            if not alone:
                psi, gap, plain = residual(index, chunk)
            h = chunk.columns @ dual + alpha * gap - (self.own[index] if self.own else 0)
            shares = (chunk.weight / self.total_weight)[:, None]
            part, extra = (psi * h * shares).sum(), total.new_zeros(())
            if targets and (drawn := targets[index].drawn) is not None:
                miss = (
                    self.moment.at_draw(drawn, chunk.batch.x, self.design.reference)
                    - targets[index].goal
                )
                extra = OWN_SHARE / 2 * (shares * miss.square()).sum()
            extra = extra + self._attack_loss(index, chunk, plain)
            total += flatten([*parameter_gradients(part + extra, parameters, self.reached), extra])
        total = self.ranks.sum(total)
        return loss / 2 - own + total[-1], total[:-1]

    def _least_squares(self, residual: Callable[[int, Chunk], _Residual]) -> tuple[Tensor, Tensor]:
        """Return half a residual's mean square and its gradient, which take only one pass."""
        parameters = self.weights.parameters
        total = self.overlap.new_zeros(sum(p.numel() for p in parameters) + 1)
        for index, chunk in enumerate(self.chunks):
            psi, _, plain = residual(index, chunk)
            part = chunk.weight @ psi.square().sum(1) / (2 * self.total_weight)
            part = part + self._attack_loss(index, chunk, plain)
            total += flatten([*parameter_gradients(part, parameters, self.reached), part])
        total = self.ranks.sum(total)
        return total[-1], total[:-1]

    def _extra_loss(self) -> Tensor:
        """Return the gradient of the user's term, and then its value."""
        parameters = self.weights.parameters
        parts = [
            flatten([*parameter_gradients(p, parameters, self.reached), p])
            for p in self.data.extra.parts()
        ]
        return self.ranks.sum(torch.stack(parts).sum(0).double()) / self.ranks.size

    def _coordinates(self) -> Tensor | None:
        """Return P such that a parametric objective has about unit curvature in θ = θ₀ + Pu."""
        if not self.traits.parametric or self.data.extra:
            return None
        rows = self.data.train.rows
        jacobian, weight = self.moment.jacobian(rows), rows.shares()
        if not self.settings.estimator.instrumented:
            gram = torch.einsum("nmp,n,nmq->pq", jacobian, weight, jacobian)
            return self.traits.to_parameters(inverse_root(gram))
        phi = self.chunks.sample_features()
        slopes = cross(phi, jacobian.flatten(1), weight).reshape(-1, jacobian.shape[2])
        root = inverse_root(slopes.T @ self.weighting @ slopes, EXACT)
        return self.traits.to_parameters(root)

    def _minimise(self, iterations: int) -> float:
        targets, parameters = self._targets(), self.weights.parameters
        start, self._moved = flatten(parameters).double(), {}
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
            loss, gradient = self._loss_and_gradient(targets)
            if self.data.extra:
                extra = self._extra_loss()
                loss, gradient = loss + extra[-1], gradient + extra[:-1]
            return loss + decay @ theta.square() / 2, gradient + decay * theta

        resolution = torch.finfo(self.moment.caller.dtype).eps
        theta, loss = minimise(
            objective, start, self._coordinates(), iterations, resolution, self.ranks
        )
        assign(parameters, unflatten(theta, parameters))
        if not math.isfinite(loss):
            self._diverged()
        return loss

    def run_stage(self, max_iter: int) -> float:
        """Run one stage, and return the objective that it reached."""
        self.follow_freezing()
        with evaluating(self.model):
            self._reweight()
            size = max_iter if self.traits.parametric else KERNEL_ROUND
            for done in range(0, max_iter, size):
                loss = (
                    self._solve_linear()
                    if self.one_pass
                    else self._minimise(min(size, max_iter - done))
                )
                self.steps += 1
                self.check()
                if self.settings.stages is None and super().done():
                    break
        self.stage += 1
        return loss / self.unit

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
        return f"{self.stage} stage{'s' * (self.stage != 1)}"

    def state_dict(self, *, together: bool = True) -> dict[str, Any]:
        return {**super().state_dict(), "stage": self.stage}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.stage = state["stage"]
