"""The generalised method of moments, by which every parametric model is solved.

With b = mean[φ ⊗ ψ] and W = (mean[φφᵀ ⊗ V] + ridge)⁻¹, the estimate minimises ½ bᵀWb. All that a
Gauss–Newton step needs are sums over rows, so they stream over batches and add over ranks. At the
solution, mean[aᵀψ] = 0 for the `instruments` a, from which the standard errors follow.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.levels import within_levels
from smm_lightning.data.sample import Sample, at_least_one
from smm_lightning.maths import profiles
from smm_lightning.maths.linalg import cross, inverse_root
from smm_lightning.maths.vectors import as_vector, assign, unflatten
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.jacobian import in_chunks
from smm_lightning.wrapping.networks import trainable

# The rows whose features are in memory at once.
BLOCK_ROWS = 2**15
MAX_STEPS, MAX_REWEIGHTINGS = 100, 12
# A step is negligible if it moves ψ by this share of y's scale.
LEAST_STEP = 1e-6
# A reweighting is negligible if it moves the estimate by this many standard errors.
LEAST_SHIFT = 0.003


@dataclass(frozen=True)
class Equations:
    """What sets one GMM estimator apart from another.

    Attributes:
        features: φ.
        metric: V, given the moment of a model; None stands for zero.
        ridge: What is added before W is inverted.
        exempt: With a jackknife, how many leading features keep their own row; else None.
        exact: Whether the fit has solved these very equations, and not a game that is like them.
        linear: Whether the features are a few fixed ones, and no kernel's.
    """

    features: Callable[[Batch], Tensor]
    metric: Callable[[Moment, Batch], Tensor] | None = None
    ridge: float = 1.0
    exempt: int | None = None
    exact: bool = True
    linear: bool = False


class Expansion(NamedTuple):
    """The objective to second order, along the axes of the model's traits.

    Attributes:
        loss: Its value, which is NaN if anything is not finite.
        gradient: Its gradient, of shape (p,).
        curvature: Its Gauss–Newton matrix, of shape (p, p).
        gram: mean[∂ψᵀ∂ψ], which measures a step by how far it moves the predictions.
        noise: mean ψ².
    """

    loss: float
    gradient: Tensor
    curvature: Tensor
    gram: Tensor
    noise: float

    def step(self, damping: float) -> Tensor:
        """Return Levenberg and Marquardt's step, which is free of the parameters' units."""
        root = inverse_root(self.gram)
        damped = self.curvature + damping * self.gram.diagonal().diag()
        return -root @ torch.linalg.solve(root.T @ damped @ root, self.gradient @ root)


class _Block(NamedTuple):
    """Rows, their φ, and the functions of x that are partialled out of ψ."""

    rows: Batch
    features: Tensor
    controls: Tensor


class GMM:
    """Solves a model on all rows of a sample. Without `equations`, it is least squares."""

    def __init__(
        self, moment: Moment, design: Design, equations: Equations | None, sample: Sample
    ) -> None:
        self.moment = moment
        self.design = design
        self.equations = equations
        self.sample = sample = Sample.of(sample.whole) if sample.whole else sample
        self.ranks = sample.ranks
        self.blocks = (
            [sample.rows] if len(sample.rows) <= BLOCK_ROWS else sample.rows.split(BLOCK_ROWS)
        )
        self.parameters = trainable(moment.caller.network)
        self._controls = self._within(
            lambda rows: design.partialled(design.units.instruments(rows))
        )
        self.features = self._within(equations.features) if equations else self._controls
        self._both: Callable[[Batch], Tensor] = self._psi_and_jacobian
        is_held = sample.complete and len(sample.rows) <= BLOCK_ROWS
        self._held = self._block(sample.rows) if is_held else None
        # A row's weight on its own ψ in its instrument, and the share that the jackknife removes.
        self.leverage: Tensor | None = None
        self.jackknife_share = 1.0
        self._own_instrument: Tensor | None = None

    def _within(self, function: Callable[[Batch], Tensor]) -> Callable[[Batch], Tensor]:
        """The fixed effects also hold the mean, unless the model can."""
        return within_levels(
            function, self.sample.rows.panel, self.blocks, with_mean=not self.design.intercept
        )

    def _block(self, rows: Batch) -> _Block:
        controls = self._controls(rows)
        features = self.features(rows) if self.equations else controls[:, :0]
        return _Block(rows, features, controls)

    def _blocks(self) -> Iterable[_Block]:
        if self._held:
            return [self._held]
        if self.sample.complete:
            return map(self._block, self.blocks)
        assert self.sample.stream is not None
        return map(self._block, at_least_one(self.sample.stream, self.sample.rows))

    def _psi_and_jacobian(self, rows: Batch) -> Tensor:
        """Return both side by side, in shape (n, m, 1 + p)."""
        return torch.cat([self.moment.evaluate(rows)[:, :, None], self.moment.jacobian(rows)], 2)

    def _sums(self, block: _Block, target: Moment | None) -> dict[str, Tensor]:
        """Return a block's weighted sums. Those that set W are taken only at a `target`."""
        rows, features, controls = block
        weight = rows.weights().double()
        both = self._both(rows)
        by_outcome = both.flatten(0, 1)
        columns = torch.cat([features, controls], 1)
        sums = {
            "weight": weight.sum(),
            "squares": cross(by_outcome, by_outcome, weight.repeat_interleave(both.shape[1])),
            "moments": cross(columns, both.flatten(1), weight),
        }
        if self._own_instrument is not None:
            sums["own"] = (weight[:, None] * self._own_instrument).flatten() @ by_outcome
        if target is not None:
            sums["overlap"] = cross(columns, controls, weight)
        if target is not None and self.equations and self.equations.metric:
            metric = in_chunks(target.caller, rows, partial(self.equations.metric, target))
            sums["metric"] = profiles.metric_sum(features, metric, weight)
            sums["metric_size"] = weight @ metric.diagonal(dim1=1, dim2=2).mean(1)
        return sums

    def _means(self, target: Moment | None = None) -> dict[str, Tensor]:
        self._both = self._within(self._psi_and_jacobian)
        return self.ranks.means(self._sums(block, target) for block in self._blocks())

    def _expansion(self, means: dict[str, Tensor]) -> Expansion:
        squares = form = means["squares"]
        if self.equations:
            rank = len(self._overlap)
            self._control_fit = self._control_inverse @ means["moments"][rank:]
            moments = means["moments"][:rank] - self._overlap @ self._control_fit
            moments = moments.view(len(self.weighting), -1)
            weighted = self.weighting @ moments
            self._loadings = weighted[:, 1:].reshape(rank, -1)
            form = moments.T @ weighted
        own = means.get("own", torch.zeros_like(form[0]))
        loss = float(form[0, 0] / 2 - own[0]) if (form + squares).isfinite().all() else math.nan
        noise = float(squares[0, 0]) / len(self.moment.scale)
        return Expansion(loss, form[0, 1:] - own[1:], form[1:, 1:], squares[1:, 1:], noise)

    def expand(self) -> Expansion:
        """Return the objective at the model's present weights, in one pass over the rows."""
        return self._expansion(self._means())

    def reweight(self, target: Moment) -> None:
        """Set W from the `target` model, and `latest` at the present weights.

        W is scaled by its `unit`, so that the objective is about half a mean square.
        """
        self._own_instrument = None
        means = self._means(target)
        self.unit = 1.0
        if equations := self.equations:
            rank = len(means["overlap"]) - means["overlap"].shape[1]
            self._overlap = means["overlap"][:rank]
            root = inverse_root(means["overlap"][rank:].nan_to_num())
            self._control_inverse = root @ root.T
            size = rank * len(self.moment.scale)
            metric = means.get("metric", root.new_zeros(size, size)).nan_to_num(0, 0, 0)
            self.unit = float(means.get("metric_size", 0.0)) + equations.ridge
            self.weighting = profiles.weighting(metric, equations.ridge) * self.unit
        self.latest = self._expansion(means)
        if equations and equations.exempt is not None and math.isfinite(self.latest.loss):
            self._jackknife(equations.exempt)

    def _jackknife(self, exempt: int) -> None:
        """Fix the part of each row's instrument that its own present residual causes."""
        assert self._held is not None
        rows, features, _ = self._held
        psi, _ = self.partialled(rows)
        leverage = profiles.leverage(features, self.weighting, exempt)
        self.leverage = (rows.unit_shares() / rows.panel.kept())[:, None, None] * leverage
        self.jackknife_share = profiles.jackknife_share(
            self.leverage, self._both(rows)[:, :, 1:], rows.shares(), self.latest.curvature
        )
        self._own_instrument = self.jackknife_share * (self.leverage @ psi[:, :, None])[:, :, 0]
        self.latest = self.expand()

    def solve(self, max_steps: int = MAX_STEPS) -> Tensor:
        """Minimise the objective under the present W, and return how far θ has moved."""
        moment = self.moment
        y_scale = self.design.units.y_scale.mean() / moment.scale.mean()
        least_step = max(LEAST_STEP, moment.caller.resolution) * float(y_scale)
        moved = torch.zeros_like(self.latest.gradient)
        damping = 1e-9
        for _ in range(max_steps if math.isfinite(self.latest.loss) else 0):
            start = as_vector(self.parameters, moved.device)
            step = self.ranks.first(self.latest.step(damping))
            self._assign(start + moment.traits.to_parameters(step))
            if moment.traits.linear and not self._held:
                # The objective is quadratic, which saves a second pass over many rows.
                gain = float(self.latest.gradient @ step) / 2
                self.latest = self.latest._replace(loss=self.latest.loss + gain)
                return step
            trial = self.expand()
            is_small = float(step @ self.latest.gram @ step) < least_step**2
            is_better, is_small = self.ranks.first_object(
                (trial.loss <= self.latest.loss, is_small)
            )
            if is_better:
                self.latest = trial
                moved = moved + step
                damping = max(damping / 30, 1e-12)
            else:
                self._assign(start)
                damping = max(10 * damping, 1e-6)
            if is_small or damping > 1e6:
                break
        return moved

    def iterate(self) -> None:
        """Reweight at the model itself and solve, until the estimate stands still."""
        equations = self.equations
        depends = equations is not None and (equations.metric or equations.exempt is not None)
        for _ in range(MAX_REWEIGHTINGS if depends else 1):
            self.reweight(self.moment)
            moved = self.solve()
            if not self.ranks.first_object(
                float(moved @ self.precision() @ moved) > LEAST_SHIFT**2
            ):
                return

    def _assign(self, theta: Tensor) -> None:
        assign(self.parameters, unflatten(theta, self.parameters))

    def precision(self) -> Tensor:
        """Return roughly the estimate's inverse covariance, to measure moves in standard errors."""
        rows = min(self.design.rows, 100_000)
        return self.latest.curvature * rows / max(self.latest.noise, 1e-8)

    def partialled(self, rows: Batch) -> tuple[Tensor, Tensor]:
        """Return ψ and ∂ψ/∂θ, less their fit on the functions of x that the model lacks."""
        both = self._both(rows)
        if self.equations:
            both = both - (self._controls(rows) @ self._control_fit).view_as(both)
        return both[:, :, 0], both[:, :, 1:]

    def instruments(self, rows: Batch) -> Tensor:
        """Return each row's a before any jackknife, shaped like ∂ψ/∂θ."""
        if self.equations is None:
            return self._both(rows)[:, :, 1:]
        on_controls = self._control_inverse @ self._overlap.T @ self._loadings
        instruments = self.features(rows) @ self._loadings - self._controls(rows) @ on_controls
        return instruments.view(len(rows), len(self.moment.scale), -1)
