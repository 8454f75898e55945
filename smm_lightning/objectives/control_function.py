"""The control function g(v) in ψ = g(v) + noise, its pooled test, and its loss."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.levels import joint_panel
from smm_lightning.data.packing import Stored, pack, unpack
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.linalg import cross, partial_out, products, with_constant
from smm_lightning.maths.variance import wald_pvalue
from smm_lightning.nuisance.curves import Curves
from smm_lightning.nuisance.features import Whitening, soft_steps
from smm_lightning.nuisance.selection import Groups, select
from smm_lightning.nuisance.trees import Trees
from smm_lightning.objectives.design import Rows
from smm_lightning.objectives.loss_term import LossTerm, TermRows
from smm_lightning.objectives.problem import Problem

# A row that must be read from the loader counts as this many of the sample's.
STREAM_COST = 16
# The penalty of a free column, which only keeps collinear ones apart.
FREE = 1e-6


@dataclass(frozen=True)
class Modifiers(Stored):
    """Functions of x with which a slope may vary: some columns' ranks, and boosted trees."""

    ranked: Tensor
    ranks: Curves
    trees: list[Trees]

    def __call__(self, x: Tensor, folds: Tensor) -> Tensor:
        """Return them, with the ranks standardised."""
        ranks = (self.ranks(x[:, self.ranked]) - 0.5) * 12**0.5
        return torch.cat([ranks, *(trees(x, folds) for trees in self.trees)], 1)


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

    With `modifiers`, g's slope along the first axis of v may vary with them and with μ. On real
    tables it does, and a model would take that for an effect that varies.
    """

    def __init__(self, problem: Problem) -> None:
        moment, data, self.design = problem.moment, problem.data, problem.design
        assert self.design.treatment_model is not None
        self.data, self.treatment_model = data, self.design.treatment_model
        # The smoothing is a function of t, which is regressed on, so a slight one can be left out.
        self.moment = moment if moment.transport.is_wide else moment.stretched(0)
        self.smoothed = moment
        self.vary_with(None)

    def vary_with(self, modifiers: Modifiers | None) -> None:
        """Begin anew, from g = 0."""
        self.modifiers = modifiers
        self._sample: _Block | None = None
        rows = self.design.convert(self.data.train.rows[:1])
        self.sizes = [group.shape[1] for group in self._groups(rows)]
        width = self.columns(rows).shape[1]
        self.coefficients = rows.u.new_zeros(width, len(self.moment.scale))

    def _in_covariates(self, rows: Rows) -> Tensor:
        """Return the functions of x with which a slope may vary."""
        u = self.design.units.instruments(rows.batch)
        if self.modifiers is None:
            return u[:, :0]
        return self.modifiers(self.design.units.split(u)[1], self.design.folds(rows.batch, u))

    def _own_groups(self, rows: Rows, in_x: Tensor) -> list[Tensor]:
        """Return g's columns: the axes of v, curves in them, and slopes that vary with μ and x."""
        model = self.treatment_model
        given = rows.conditional
        assert given is not None
        lines, curves = model.control_basis(given).tensor_split([model.directions], 1)
        if self.modifiers is None:
            return [lines, curves]
        in_mean = soft_steps(model.means(given.mean), 3)
        residual = (given.v * given.scale) @ model.residuals.axes[:, :1] / model.spread.mean()
        return [lines, curves, products(residual, in_mean), products(residual, in_x)]

    def _groups(self, rows: Rows) -> list[Tensor]:
        """Return the regressors of ψ: lines and curves that stand in for f, and then g's own."""
        model = self.treatment_model
        t = self.design.units.treatments(rows.batch)
        if model.identified_axes is not None:
            # Along the axes that z does not move, g takes all that f and it could share.
            t = t @ model.identified_axes
        in_x = self._in_covariates(rows)
        along_v = t @ model.residuals.axes[:, :1] if in_x.shape[1] else t[:, :1]
        lines = with_constant(torch.cat([t, rows.controls], 1))
        curves = soft_steps(t)[:, t.shape[1] :]
        return [lines, curves, products(along_v, in_x), *self._own_groups(rows, in_x)]

    def columns(self, rows: Rows) -> Tensor:
        """Return the functions in which g is linear."""
        return torch.cat(self._own_groups(rows, self._in_covariates(rows)), 1)

    def __call__(self, rows: Rows) -> Tensor:
        return self.columns(rows) @ self.coefficients

    def _block(self, batch: Batch) -> _Block:
        rows = self.design.convert(batch)
        return _Block(batch, rows.weight, torch.cat(self._groups(rows), 1))

    @property
    def sample(self) -> _Block:
        self._sample = self._sample or self._block(self.data.train.rows)
        return self._sample

    def _sums(self, blocks: Iterable[_Block], ranks: Ranks | None = None) -> Tensor:
        width = self.sample.columns.shape[1] + len(self.moment.scale)
        sums = self.coefficients.new_zeros(width, width)
        for block in blocks:
            both = torch.cat([block.columns, self.moment.evaluate(block.batch, ranks)], 1)
            both = block.batch.panel.within(both)
            sums += cross(both, both, block.weight)
        return sums

    def refit(self, count: int) -> None:
        """Fit g on up to `count` rows."""
        stream, sample, ranks = self.data.stream, self.data.train, self.data.ranks
        streamed = count // STREAM_COST
        if sample.complete or sample.whole or stream.rows is None or streamed <= len(sample.rows):
            chosen = sample.rows.subpanel_places(count)
            batch, weight, columns = self.sample
            sums = self._sums([_Block(batch[chosen], weight[chosen], columns[chosen])], ranks)
        else:
            sums = ranks.sum(self._sums(map(self._block, stream.up_to(streamed))))
        if sums.isfinite().all():
            self.coefficients = ranks.first(self._solve(sums)[-len(self.coefficients) :].clone())

    def _solve(self, sums: Tensor) -> Tensor:
        """Return all coefficients. Lines are free, and each other group is shrunk by its evidence.

        A model without a start has all its curves to learn, so their stand-ins are free too.
        """
        rows = float(sums[0, 0])
        means = sums / rows
        width = sum(self.sizes)
        is_free = [True, self.modifiers is None, False, True, False, False, False]
        groups = [(size, free) for size, free in zip(self.sizes, is_free, strict=False) if size]
        sizes = [size for size, _ in groups]
        noise = means.new_full((len(sizes),), self.design.design_effect / rows)
        moments = Groups(
            means[:width, :width], means[:width, width:], means.diagonal()[width:], sizes, noise
        )
        thresholds = means.new_tensor([-math.inf if free else 0.0 for _, free in groups])
        penalties = means.new_tensor([FREE if free else 1 / rows for _, free in groups])
        return moments.coefficients(select(moments, penalties, thresholds))

    def state(self) -> dict[str, Any]:
        return {"coefficients": self.coefficients, "modifiers": pack(self.modifiers)}

    def load(self, state: dict[str, Any]) -> None:
        self.vary_with(unpack(state["modifiers"], self.data.ranks.device))
        self.coefficients = state["coefficients"].to(self.data.ranks.device)

    def pooled_z_score(self, count: int) -> float:
        """Return a z-score for ψ's mean given μ, on up to `count` training and held-out rows each.

        It sees less than a comparison of two fits does, with several times the rows. A few fixed
        features are no direction that a fit could have overfitted to, and training on the rows
        only shrinks the score.
        """
        data, parts, batches = self.data, [], []
        for sample in filter(None, (data.train, data.validation)):
            batches.append(batch := sample.rows.subpanel(count))
            rows = self.design.convert(batch, training=sample is data.train)
            given = rows.conditional
            assert given is not None
            psi = self.smoothed.evaluate(batch, data.ranks)
            parts.append((given.mean, given.centre, psi, rows.weight, rows.controls))
        mean, centre, psi, weight, controls = (
            torch.cat(column) for column in zip(*parts, strict=True)
        )
        weight, partialled = weight / weight.sum(), with_constant(controls)
        means = self.treatment_model.means
        lines, curves = soft_steps(means(centre), 3).tensor_split([means.axes.shape[1]], 1)
        # Where z takes few values, curves in μ would hold only the trace of leaving a row out.
        curves = partial_out(curves, with_constant(lines), weight)
        phi = torch.cat([means(mean), Whitening.of(curves, weight)(curves)], 1)
        phi, psi, partialled = map(joint_panel(batches).within, (phi, psi, partialled))
        phi, psi = (partial_out(values, partialled, weight) for values in (phi, psi))
        scores = weight[:, None] * products(phi, psi)
        pairs = zip(batches, scores.split(list(map(len, batches))), strict=True)
        covariance = torch.stack([batch.covariance(own) for batch, own in pairs]).sum(0)
        z_score = float(stats.norm.isf(wald_pvalue(scores.sum(0), covariance)))
        return data.ranks.first_object(z_score)


@dataclass
class ControlFunctionLoss(LossTerm):
    """(ψ − g(v))²/2. After the control phase, a remnant of it holds what z cannot see.

    The adversary sees the moment as it is only once g is under test.
    """

    function: ControlFunction
    unit: float

    def _values(self, part: TermRows) -> Tensor:
        return part.fixed("g", lambda: self.function(part.rows).to(part.rows.weight))

    def offset(self, part: TermRows) -> Tensor | None:
        return self._values(part) if part.phase == "control" else None

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor | None:
        if part.phase == "moments":
            return None
        if part.phase == "control":
            return self.unit / 2 * psi.square().sum(1)
        remnant = self.function.design.effective_rows**-0.5
        return remnant * self.unit / 2 * (psi - self._values(part)).square().sum(1)
