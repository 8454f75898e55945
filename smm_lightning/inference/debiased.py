"""A network's effects by a debiased score, which rests on the moment restriction alone.

For θ = E m(W; f), the estimate is mean[m(W; f̂) + q(z, x)·ψ(f̂)], where q represents m on the
sieve: E[q·Φ] = E m(W; Φ) (Chen, Chen and Tamer, 2023; Bennett et al., 2023). The treatment model
supplies the instruments E[Φ | z, x], and the equation is then solved on the rows themselves, so a
wrong treatment model costs precision only. Where the instruments cannot represent m, the sieve's
prior bounds the bias, and that bound is added to the variance.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.levels import LevelEffects
from smm_lightning.data.sample import Sample
from smm_lightning.data.score_sums import is_part_of_clusters, whole_cluster_scores
from smm_lightning.inference.level import Level
from smm_lightning.inference.noise import FirstStage, Noise, Pulls
from smm_lightning.inference.sieve import Missed, Sieve
from smm_lightning.maths.derivatives import gradients
from smm_lightning.maths.linalg import cross, inverse_root, regress
from smm_lightning.maths.seeds import seeded
from smm_lightning.moments import ScaledMoment
from smm_lightning.nuisance.learner import Learner
from smm_lightning.nuisance.treatment_fitting import MIN_ROWS, fit_treatment_model, with_usual_shift
from smm_lightning.nuisance.treatment_model import Conditional, TreatmentModel
from smm_lightning.objectives.design import Design, Rows
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.calling import apply_moment

# Draws of t for each row, and for each of data that is too large to hold.
DRAWS, STREAMED_DRAWS = 8, 4
# A fit whose visible error exceeds this share of ψ gets a larger bias bound for the rest, too.
USUAL_MISFIT = 0.15


class Linearised(NamedTuple):
    """k quantities of one outcome, to first order.

    Attributes:
        shift: What is added to their plug-in values.
        pulls: Each row's q.
        noise: What that multiplies to give the row's part of their error.
        bias_bound: B, where BᵀB is the variance of what the data cannot see.
    """

    shift: Tensor
    pulls: Pulls
    noise: Noise
    bias_bound: Tensor

    @property
    def weights(self) -> Tensor:
        """q, of shape (n, k)."""
        return self.pulls.on_noise[:, 0]

    def mixed(self, mix: Tensor) -> "Linearised":
        """Return the quantities times a matrix."""
        return Linearised(
            self.shift @ mix, self.pulls.mixed(mix), self.noise, self.bias_bound @ mix
        )


def supports(moment: Moment, design: Design, rows: Batch) -> bool:
    """Whether t has a treatment model, and each moment depends on one output."""
    separate = moment.moment_fn is None or isinstance(moment.moment_fn, ScaledMoment)
    outputs = moment.predict(rows[:2])[0].numel()
    return (
        not design.high_dimensional
        and len(rows) >= MIN_ROWS
        and outputs == len(moment.scale)
        and (separate or outputs == 1)
    )


def _treatment_model(design: Design, rows: Batch) -> TreatmentModel:
    rows = rows.subpanel(2**15)
    if design.treatment_model is None:
        return fit_treatment_model(
            rows, design.units, design.sampling(rows), Learner(), level=design.level_of_t(rows)
        )
    u = design.units.instruments(rows)
    return with_usual_shift(design.treatment_model, u, design.sampling(rows), Learner())


def conditional_of(converted: list[Rows]) -> Conditional:
    parts: list[Any] = [part.conditional for part in converted]
    return Conditional(*map(torch.cat, zip(*parts, strict=True)))


class _Block(NamedTuple):
    """Rows as the score sees them.

    Attributes:
        rows: The rows.
        means: μ.
        covariates: The sieve's functions of x.
        features: f, and then Φ.
        expected: The mean of Φ over draws of t from the treatment model.
        missed: How far the mean of those draws is from μ.
        unseen: Which rows the fit has not trained on.
    """

    rows: Batch
    means: Tensor
    covariates: Tensor | None
    features: Tensor
    expected: Tensor
    missed: Tensor
    unseen: Tensor


class _Equations(NamedTuple):
    """Means over all rows, with the instruments q = E[Φ | z, x]: of qqᵀ, of q·∂ψ/∂Φ and of qψ."""

    gram: Tensor
    slopes: Tensor
    # The part of those slopes that goes through t − μ.
    unexpected: Tensor
    moments: Tensor
    # One over the effective number of rows.
    ridge: Tensor


class Debiased:
    """The correction of one fitted network, on its training and then its validation rows.

    If those are samples, the equations are still solved on all rows, in one pass. The samples then
    only show how much a row can move the solution, and its `Noise` scales that to all of them.
    What has been learnt of the fit is taken from one `like` it, if there is any.
    """

    def __init__(
        self,
        moment: Moment,
        design: Design,
        parts: Sequence[Sample],
        sieve: Callable[..., Sieve] = Sieve,
        like: "Debiased | None" = None,
        *,
        textbook: bool,
        stiff: bool,
    ) -> None:
        self.textbook = textbook
        self.moment, self.parts, self.outcomes = moment, parts, len(moment.scale)
        self.rows = rows = concatenate([part.rows for part in parts])
        self.streams = not all(part.complete for part in parts)
        weight = rows.shares()
        with seeded(0, weight.device):
            self.treatment_model = _treatment_model(design, parts[0].rows)
            self.design = replace(design, treatment_model=self.treatment_model)
            converted = [self.design.convert(p.rows, training=p is parts[0]) for p in parts]
            if like:
                self.level: Level = like.level
                missed = like.sieve.missed
            else:
                self.level = Level.of(moment, self.design, rows, conditional_of(converted))
                missed = Missed.of(moment, self.design, parts[0].rows) if stiff else None
            self.sieve: Sieve = sieve(moment, self.design, rows, self.level, missed)
            sample = self._block(rows, converted, [p is parts[0] for p in parts])
        self.means, self.covariates = sample.means, sample.covariates
        self.features = sample.features
        # The draws' mean is known, which takes most of their noise away.
        gap = self.features[:, self.outcomes :] - sample.expected
        self._along_t = regress(gap, self._unexpected(sample), weight)
        # The fixed effects in the instruments and in ψ. With any, all rows are at hand.
        self._levels: list[LevelEffects] = []
        if rows.fixed_effects is not None:
            both = self._instruments(sample), self._residual(sample)[0]
            self._levels = [LevelEffects.of(rows.panel, [values]) for values in both]
        equations = self._equations(self._all_blocks() if self.streams else [sample])
        instruments, (psi, slope) = self._instruments(sample), self._residual(sample)
        self._responses: list[Tensor] = []
        self.solutions = [
            self._solve(equations, j, instruments, psi[:, j], slope[:, j], sample.unseen)
            for j in range(self.outcomes)
        ]
        if is_part_of_clusters(parts):
            pairs = zip(
                self.solutions,
                whole_cluster_scores(parts, self._scores).chunk(self.outcomes, 1),
                strict=True,
            )
            self.solutions = [s._replace(pulls=s.pulls._replace(whole=own)) for s, own in pairs]

    def _all_blocks(self) -> Iterator[_Block]:
        return (self._block_of(part, rows) for part in self.parts for rows in part.blocks())

    def _block_of(self, part: Sample, rows: Batch) -> _Block:
        training = part is self.parts[0]
        return self._block(rows, [self.design.convert(rows, training=training)], [training])

    def _scores(self, part: Sample, rows: Batch) -> Tensor:
        """Return any rows' influence on the solutions, before their weights."""
        block = self._block_of(part, rows)
        instruments, (psi, slope) = self._instruments(block), self._residual(block)
        shifts = torch.stack([solution.shift for solution in self.solutions], 1)
        residual = psi - block.features[:, self.outcomes :] @ shifts * slope
        return torch.cat(
            [instruments @ own * residual[:, j, None] for j, own in enumerate(self._responses)], 1
        )

    def _block(self, rows: Batch, converted: list[Rows], training: list[bool]) -> _Block:
        support, units = self.treatment_model.support, self.design.units
        means, *_, usual = conditional_of(converted)
        covariates = None
        if rows.x is not None:
            covariates = self.sieve.covariates(rows.x, usual, self.level.on(rows))

        def at(t: Tensor) -> Tensor:
            return self.sieve(t, rows.x, covariates)[:, self.outcomes :]

        features, missed = self.sieve(rows.t, rows.x, covariates), torch.zeros_like(means)
        if len(support) == 1 and len(values := support.unique()) == 2:
            chance = (means * units.t_scale + units.t_mean - values[0]) / values.diff()
            low, high = (at(value.expand(rows.t.shape)) for value in values)
            expected = low.lerp(high, chance)
        else:
            count = STREAMED_DRAWS if self.streams else DRAWS
            expected = torch.zeros_like(features[:, self.outcomes :])
            for index in range(count):
                drawn = torch.cat([self.design.draw_evenly(p, index, count) for p in converted])
                expected.add_(at(drawn), alpha=1 / count)
                missed += (means - units.standardised(drawn)) / count
        pairs = zip(converted, training, strict=True)
        unseen = torch.cat([p.weight == 0 if trained else p.weight != 0 for p, trained in pairs])
        return _Block(rows, means, covariates, features, expected, missed, unseen)

    def _instruments(self, block: _Block) -> Tensor:
        """Return E[Φ | z, x] under the treatment model."""
        instruments = torch.addmm(block.expected, block.missed, self._along_t)
        return instruments - self._levels[0](block.rows) if self._levels else instruments

    def _unexpected(self, block: _Block) -> Tensor:
        """Return t − μ."""
        return block.rows.panel.within(self.design.units.treatments(block.rows) - block.means)

    def _residual(self, block: _Block) -> tuple[Tensor, Tensor]:
        """Return ψ, and −∂ψ/∂f."""
        with torch.enable_grad():
            prediction = block.features[:, : self.outcomes].to(self.moment.caller.dtype)
            prediction = prediction.detach().requires_grad_()
            psi = apply_moment(prediction, block.rows.y.to(prediction), self.moment.moment_fn)
            (slope,) = gradients(psi, [prediction], create_graph=False)
        psi = psi.detach().double()
        return psi - self._levels[1](block.rows) if self._levels else psi, -slope.double()

    def _equations(self, blocks: Iterable[_Block]) -> _Equations:
        sums: list[Any] = [0.0] * 6
        for block in blocks:
            q, (psi, slope) = self._instruments(block), self._residual(block)
            weight = block.rows.weights().double()
            left = self._unexpected(block)
            slopes = [
                torch.stack([cross(q, phi, weight * column) for column in slope.unbind(1)])
                for phi in (block.features[:, self.outcomes :], left)
            ]
            squares = weight @ block.rows.unit_shares() * weight.sum()
            found = cross(q, q, weight), *slopes, cross(q, psi, weight), squares, weight.sum()
            sums = [total + part for total, part in zip(sums, found, strict=True)]
        gram, slopes, on_left, moments, squares = (own / sums[-1] for own in sums[:-1])
        return _Equations(gram, slopes, on_left @ self._along_t, moments, squares / sums[-1])

    def _solve(
        self,
        equations: _Equations,
        outcome: int,
        instruments: Tensor,
        psi: Tensor,
        slope: Tensor,
        unseen: Tensor,
    ) -> Linearised:
        """Return the sieve's coefficients for one outcome."""
        weight = self.rows.shares()
        scale = 1 / (weight @ slope.abs()).clamp_min(1e-150)
        ridge = equations.ridge * torch.eye(len(equations.gram)).to(weight)
        root = inverse_root(equations.gram + ridge, 0.0)
        slopes = root.T @ equations.slopes[outcome] * scale
        noise_size = (weight @ psi.square()).sqrt().clamp_min(1e-150)
        unit = (equations.ridge * self.design.design_effect).sqrt()
        moments = equations.moments[:, outcome] @ root / noise_size
        prior = self.sieve.prior(slopes / unit, moments / unit, outcome)
        # What q follows of t − μ is chance or a level in x, so it may not choose the instruments.
        chosen = slopes - root.T @ equations.unexpected[outcome] * scale
        inverse = torch.linalg.inv(slopes.T @ chosen + ridge / prior.square())
        response = root @ chosen @ inverse
        step = equations.moments[:, outcome] @ response
        residual = (
            psi - self.rows.panel.within(self.features[:, self.outcomes :] @ step) * slope * scale
        )
        if unseen.any() and not unseen.all():
            # A network has absorbed some of its own rows' noise, which the others still show.
            sizes = [weight[m] @ residual[m].square() / weight[m].sum() for m in (unseen, ~unseen)]
            residual = residual.where(unseen, residual * (sizes[0] / sizes[1]).clamp(1, 4).sqrt())
        size = noise_size.maximum((slopes @ step).norm() / USUAL_MISFIT)
        self._responses.append(scale * response)
        pulls = (instruments @ self._responses[-1])[:, None]
        noise = Noise(self.rows, residual[:, None], None, samples=self.parts)
        if not self.textbook:
            half = inverse_root(chosen.T @ chosen + ridge / prior.square(), 0.0)
            noise.basis = (instruments @ (root @ chosen @ half))[:, None]
            left = self.rows.panel.within(self.design.units.treatments(self.rows) - self.means)
            on_slopes = pulls @ self._along_t.T
            noise.first_stage = FirstStage(-(slope[:, None] * left)[:, None], on_slopes)
        bias_bound = scale * size * (ridge / prior) @ inverse
        return Linearised(scale * step, Pulls(pulls), noise, bias_bound)

    @torch.no_grad()
    def corrections(self, part: Sample, rows: Batch, gradients: Tensor) -> Tensor:
        """Return q·ψ on any of a part's rows, outcome by outcome, for `gradients` as below."""
        block = self._block_of(part, rows)
        instruments, psi = self._instruments(block), self._residual(block)[0]
        weights = [instruments @ (response @ gradients.T) for response in self._responses]
        return torch.cat([q * psi[:, j, None] for j, q in enumerate(weights)], 1)

    def mean_of_all(self, function: Callable[[Batch], Tensor]) -> Tensor:
        """Return a function's mean over all rows, beyond the samples too."""
        total: Any = 0.0
        count: Any = 0.0
        for batch in (batch for part in self.parts for batch in part.blocks()):
            weight = batch.weights().double()
            total, count = total + weight @ function(batch), count + weight.sum()
        return total / count

    def linearise(self, gradients: Tensor) -> list[Linearised]:
        """Return the quantities that are `gradients` on the features, for each outcome."""
        return [solution.mixed(gradients.T) for solution in self.solutions]
