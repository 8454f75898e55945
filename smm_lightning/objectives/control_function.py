"""The control function g(v) in ψ = g(v) + noise, and its pooled test."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import cross, inverse_root, partial_out, products, with_constant
from smm_lightning.maths.variance import wald_pvalue
from smm_lightning.objectives.problem import Problem
from smm_lightning.regression.features import soft_steps
from smm_lightning.regression.ridge import ridge_from_moments
from smm_lightning.treatment_model.model import Conditional

# A row that must be read from the loader counts as this many of the sample's.
STREAM_COST = 16


class _Block(NamedTuple):
    """Rows, their weights, and the columns that ψ is regressed on."""

    batch: Batch
    weight: Tensor
    columns: Tensor


class ControlFunction:
    """Estimates g from the model's present residual.

    Functions of t and x are regressed on too, and stand in for whatever the model has yet to
    learn. So g is about right from the start, and the model faces plain least squares on y − g.
    Learning the two in turn would be as slow as the instrument is weak.
    """

    def __init__(self, problem: Problem, rows: int) -> None:
        moment, data, self.design = problem.moment, problem.data, problem.design
        assert self.design.treatment_model is not None
        self.data, self.treatment_model = data, self.design.treatment_model
        # The smoothing is a function of t, which is regressed on; its probes would differ by rank.
        self.moment = moment.stretched(0)
        self.smoothed, self.sample = moment, self._block(data.train.rows)
        self.load(
            self.treatment_model.mix.new_zeros(self.treatment_model.mix.shape[1], len(moment.scale))
        )
        self.refit(rows)

    def load(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients
        self._level = self.treatment_model.level @ coefficients
        self._slopes = self.treatment_model.mix @ coefficients

    def __call__(self, conditional: Conditional | None) -> Tensor:
        assert conditional is not None
        return torch.addmm(self._level, self.treatment_model.steps(conditional), self._slopes)

    def _block(self, batch: Batch) -> _Block:
        design = self.design
        rows, t = design.convert(batch), design.units.treatments(batch)
        assert rows.conditional is not None
        if self.treatment_model.identified_axes is not None:
            # Along the axes that z does not move, g takes all that f and it could share.
            t = t @ self.treatment_model.identified_axes
        columns = [
            soft_steps(t),
            rows.controls,
            self.treatment_model.control_basis(rows.conditional),
        ]
        return _Block(batch, rows.weight, with_constant(torch.cat(columns, 1)))

    def _sums(self, blocks: Iterable[_Block], ranks: Ranks | None = None) -> Tensor:
        width = self.sample.columns.shape[1] + len(self.moment.scale)
        sums = self.coefficients.new_zeros(width, width)
        for block in blocks:
            both = torch.cat([block.columns, self.moment.evaluate(block.batch, ranks)], 1)
            sums += cross(both, both, block.weight)
        return sums

    def refit(self, count: int) -> None:
        """Fit g on up to `count` rows."""
        stream, sample, ranks = self.data.stream, self.data.train, self.data.ranks
        streamed = count // STREAM_COST
        if sample.complete or stream.rows is None or streamed <= len(sample.rows):
            chosen = spread(torch.arange(len(sample.rows), device=ranks.device), count)
            batch, weight, columns = self.sample
            sums = self._sums([_Block(batch[chosen], weight[chosen], columns[chosen])], ranks)
        else:
            sums = ranks.sum(self._sums(map(self._block, stream.up_to(streamed))))
        if not sums.isfinite().all():
            return
        rows, outcomes = float(sums[0, 0]), len(self.moment.scale)
        axes = self.treatment_model.directions
        curved = len(self.coefficients) - axes
        free = len(sums) - curved - outcomes
        root = inverse_root(sums[:free, :free], 1e-6)
        lines = root @ root.T @ sums[:free, free:]
        rest = (sums[free:, free:] - sums[free:, :free] @ lines) / rows
        square = rest.diagonal()[curved:]
        gram, loadings = rest[:curved, :curved], rest[:curved, curved:]
        curves = ridge_from_moments(
            gram, loadings, square, rows / self.design.design_effect
        ).coefficients
        slopes = (lines[:, curved:] - lines[:, :curved] @ curves)[-axes:]
        self.load(self.data.ranks.first(torch.cat([slopes, curves])))

    def pooled_z_score(self, count: int) -> float:
        """Return a z-score for ψ's mean given μ, on up to `count` training and held-out rows each.

        It sees less than a comparison of two fits does, with several times the rows. A few fixed
        features are no direction that a fit could have overfitted to, and training on the rows
        only shrinks the score.
        """
        data, parts, batches = self.data, [], []
        for sample in filter(None, (data.train, data.validation)):
            batches.append(batch := sample.rows.some(count))
            rows = self.design.convert(batch, training=sample is data.train)
            assert rows.conditional is not None
            phi = soft_steps(self.treatment_model.means(rows.conditional.mean), 3)
            parts.append(
                (phi, self.smoothed.evaluate(batch, data.ranks), rows.weight, rows.controls)
            )
        phi, psi, weight, partialled = (torch.cat(column) for column in zip(*parts, strict=True))
        weight, partialled = weight / weight.sum(), with_constant(partialled)
        phi, psi = (partial_out(values, partialled, weight) for values in (phi, psi))
        scores = weight[:, None] * products(phi, psi)
        pairs = zip(batches, scores.split(list(map(len, batches))), strict=True)
        covariance = torch.stack([batch.covariance(own) for batch, own in pairs]).sum(0)
        z_score = float(stats.norm.isf(wald_pvalue(scores.sum(0), covariance)))
        return data.ranks.first_object(z_score)
