"""Shrinking a network toward the baseline, as far as held-out rows do not show it to be better."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import flat, partial_out, regress
from smm_lightning.model_selection.score import HeldOutRows, Residuals
from smm_lightning.objectives.design import Rows
from smm_lightning.objectives.problem import Problem
from smm_lightning.sparse_iv.baseline import Baseline
from smm_lightning.sparse_iv.distillation import EXAMPLES, Pair, distil, examples, paired
from smm_lightning.sparse_iv.regression import fit_sparse_iv
from smm_lightning.sparse_iv.terms import Dictionary, is_causal, is_control
from smm_lightning.sparse_iv.weighing import FAVOUR, ShareMoment, Shares

# With this share or more, a network is left as it is.
WHOLE = 0.9
# An error like that of this many fitted parameters is too small to matter in a distillation.
NEGLIGIBLE = 10


class Shrunk(NamedTuple):
    """How far a model was shrunk, and what that took from the held-out rows.

    Attributes:
        share: The baseline's share in the model.
        misfit: How far its changes with t still are from their target, as a share of mean ψ².
        leverage: The mean pull of a held-out row on its own prediction. Zero if they only judged.
        optimism: How far that pull has lowered their residuals.
    """

    share: float = 0.0
    misfit: float = 0.0
    leverage: float = 0.0
    optimism: Residuals | None = None


def share_seen(train: Sample) -> float:
    """Return the share of the rows that the baseline sees, as it is fitted on the sample."""
    return 1.0 if train.complete else len(train.rows) / train.total


class Shrinkage:
    """Fits the baseline, weighs it against the model's present weights, and distils their average.

    All ranks call each method. They take the same branches, but may find other weights.
    """

    def __init__(self, problem: Problem, held_out: HeldOutRows) -> None:
        self.moment, self.data, self.held_out = problem.moment, problem.data, held_out
        self.design = problem.design
        self._baselines: dict[bool, Baseline] = {}

    def _dictionary(self, parts: list[Rows]) -> Dictionary:
        y = torch.cat([flat(part.batch.y) for part in parts]).double()
        return Dictionary(self.design, parts, y / self.moment.traits.moment_scale)

    @cached_property
    def _training(self) -> Dictionary:
        return self._dictionary([self.design.convert(self.data.train.rows)])

    def _baseline(self, controlled: bool) -> Baseline:
        if controlled not in self._baselines:
            regression = fit_sparse_iv(self._training, controlled=controlled)
            self._baselines[controlled] = Baseline.of(regression)
        return self._baselines[controlled]

    def _final_baseline(self, first: Baseline) -> Baseline:
        """Fit the same terms on the held-out rows too, unless the user has kept those apart.

        If the training rows are only a sample, they are as many as can be afforded already.
        """
        design, data, known = self.design, self.data, first.regression
        if not (data.split_here and data.validation and data.train.complete):
            return first
        held_out = design.convert(data.validation.rows, training=False)
        dictionary = self._dictionary([design.convert(data.train.rows), held_out])
        terms = known.coefficients.keys()
        return Baseline.of(fit_sparse_iv(dictionary, terms, controlled=known.is_controlled))

    def _share_moment(self, psi: Tensor, gap: Tensor, instrument: Tensor) -> ShareMoment:
        mean = partial(self.held_out.mean, b=instrument)
        return ShareMoment(mean(psi).value, mean(gap).value, mean(psi - gap / 2).error)

    def _shares(self, baseline: Baseline, own: Residuals, control: Tensor | None) -> Shares:
        """A level in x is far easier to judge than an effect, so each gets a share of its own."""
        rows, regression = self.held_out, baseline.regression
        gap = own.plus(rows.residuals(), -1)
        by_moments = self._share_moment(own.psi, gap.psi, gap.projection)
        level = by_moments.share(FAVOUR)
        psi, rest, confounding = own.psi, gap.psi, own.psi[:, :0]
        if control is not None:
            theirs = regression.only(is_control)(regression.dictionary.variables(rows.rows))
            confounding = torch.cat([theirs, control], 1)
            psi, rest = (partial_out(values, confounding, rows.weight) for values in (psi, rest))
            # Control functions tell it best, if the moments agree.
            if by_moments.allows(share := self._share_moment(psi, rest, rest).share(FAVOUR)):
                # If the baseline has rejected its own control function, the network's is in doubt.
                level = share if regression.is_controlled else (share + level) / 2
        effect = level
        if rows.batch.x is not None:
            others = rows.without_instruments()
            in_x = others.residuals_of(baseline.at).projection - others.residuals().projection
            known = partial_out(in_x, confounding, rows.weight)
            psi, rest = psi - level * known, rest - known
            instruments = [gap.projection - in_x, *([] if control is None else [rest])]
            effect = fmean(self._share_moment(psi, rest, each).share() for each in instruments)
        seen = share_seen(self.data.train)
        return Shares(1 - seen * (1 - level), 1 - seen * (1 - effect))

    def _mix(self, baseline: Baseline, shares: Shares) -> tuple[Callable[[Batch], Pair], float]:
        """Return a function that pairs rows, and gives them the average of both fits as y.

        The mean square of the fits' gap comes second.
        """
        design, scale = self.design, self.moment.traits.moment_scale

        def network(rows: Batch) -> Tensor:
            return flat(self.moment.predict(rows)) / scale

        rows = self.data.train.rows.some(SPREAD_ROWS)
        weight, gaps = rows.shares(), baseline.at([rows])[0] - network(rows)
        # The model would bend its effect of t to follow the functions of x that it lacks.
        partialled = design.partialled(design.units.instruments(rows))
        lacking = regress(gaps, partialled, weight)

        def mix(rows: Batch) -> Pair:
            pair = paired(rows)
            own = baseline.at(list(pair))
            own = own - design.partialled(design.units.instruments(rows)) @ lacking
            moves = torch.stack(list(map(network, pair))) - own
            level = moves.mean(0)
            first, second = (own + shares.level * level + shares.effect * (moves - level)) * scale
            return replace(pair[0], y=first), replace(pair[1], y=second)

        return mix, float(weight @ (gaps - partialled @ lacking).square().mean(1))

    def shrink(self, control: Tensor | None, budget: int) -> Shrunk:
        """Move the model's weights, on up to `budget` rows.

        `control` is g on the held-out rows, if the fit rests on it.
        """
        first = self._baseline(control is not None)
        own = self.held_out.residuals_of(first.at)
        if min(shares := self._shares(first, own, control)) >= WHOLE:
            return Shrunk()
        final = self._final_baseline(first)
        mix, gap = self._mix(final, shares)
        training = mix(examples(self.data.train.rows, min(EXAMPLES, budget // 4)))
        noise = self.held_out.mean_square(own.psi)
        floor = NEGLIGIBLE * noise / self.design.effective_rows
        before, after = distil(self.moment, training, mix(self.held_out.batch), budget, floor, gap)
        moved = (1 - shares.effect) * max(1 - after / before, 0.0) if before else 0.0
        misfit = after / noise
        if final is first:
            return Shrunk(moved, misfit)
        regression = final.regression
        terms = sum(map(len, regression.only(is_causal).coefficients.values()))
        optimism = own.plus(self.held_out.residuals_of(final.at), -1)
        scaled = Residuals(moved * optimism.psi, moved * optimism.projection)
        return Shrunk(moved, misfit, moved * terms / len(regression.dictionary.rows), scaled)
