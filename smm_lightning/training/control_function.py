"""The control function g(v) in ψ = g(v) + noise."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional as F

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import cross, inverse_root, with_constant
from smm_lightning.maths.shrinkage import ridge_from_moments, soft_steps
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.law import Given, narrowed
from smm_lightning.preparation.moment import ModelMoment

# Its curved part must raise the log evidence by this much, or g is a line.
MIN_EVIDENCE = 3.0


class ControlFunction:
    """Estimates g from the model's present residual.

    Functions of t and x are regressed on too, and stand in for whatever the model has yet to
    learn. So g is about right from the start, and the model faces plain least squares on y − g.
    Learning the two in turn would be as slow as the instrument is weak.
    """

    def __init__(self, moment: ModelMoment, data: FitData) -> None:
        assert moment.plan.law is not None
        # The smoothing is a function of t, which is regressed on; its probes would differ by rank.
        self.moment, self.data, self.law = moment.stretched(0), data, moment.plan.law
        self.sample = self._design(data.train.rows)
        self.load(self.law.mix.new_zeros(self.law.mix.shape[1], len(moment.scale)))

    def load(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients
        self._level, self._slopes = self.law.level @ coefficients, self.law.mix @ coefficients

    def __call__(self, given: Given | None) -> Tensor:
        assert given is not None
        return torch.addmm(self._level, self.law.steps(given), self._slopes)

    def _design(self, batch: Batch) -> tuple[Batch, Tensor, Tensor]:
        plan = self.moment.plan
        rows, t = plan.convert(batch), plan.units.treatments(batch)
        assert rows.given is not None
        u = F.pad(rows.u[:, plan.units.z_width :], (plan.units.z_width, 0))
        usual = self.law.mean(narrowed(u, self.law.z_width))
        columns = [soft_steps(t), usual, rows.controls, self.law.control_basis(rows.given)]
        return batch, rows.weight, with_constant(torch.cat(columns, 1))

    def _sums(self, blocks: Iterable[tuple[Batch, Tensor, Tensor]]) -> Tensor:
        width = self.sample[2].shape[1] + len(self.moment.scale)
        sums = self.coefficients.new_zeros(width, width)
        for batch, weight, design in blocks:
            both = torch.cat([design, self.moment.evaluate(batch)], 1)
            sums += cross(both, both, weight)
        return sums

    def refit(self, count: int) -> None:
        """Fit g on the sample, or on `count` rows if that is more and the loader can serve them."""
        stream, sample = self.data.stream, self.data.train
        if sample.complete or stream.rows is None or count <= len(sample.rows):
            sums = self._sums([self.sample])
        else:
            sums = self.data.ranks.sum(self._sums(map(self._design, stream.up_to(count))))
        if not sums.isfinite().all():
            return
        rows, outcomes = float(sums[0, 0]), len(self.moment.scale)
        axes = self.law.residuals.axes.shape[1]
        curved = len(self.coefficients) - axes
        free = len(sums) - curved - outcomes
        root = inverse_root(sums[:free, :free], 1e-6)
        lines = root @ root.T @ sums[:free, free:]
        rest = (sums[free:, free:] - sums[free:, :free] @ lines) / rows
        square = rest.diagonal()[curved:]
        fit = ridge_from_moments(rest[:curved, :curved], rest[:curved, curved:], square, rows)
        curves = fit.coefficients * (fit.evidence > MIN_EVIDENCE)
        slopes = (lines[:, curved:] - lines[:, :curved] @ curves)[-axes:]
        self.load(self.data.ranks.first(torch.cat([slopes, curves])))
