"""Shrinking a network toward the baseline, as far as held-out rows do not show it to be better."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import flat, partial_out, regress
from smm_lightning.model_selection.score import HeldOutRows, Residuals
from smm_lightning.objectives.problem import Problem
from smm_lightning.sparse_iv.distillation import EXAMPLES, distil, examples
from smm_lightning.sparse_iv.regression import fit_sparse_iv
from smm_lightning.sparse_iv.search import Regression
from smm_lightning.sparse_iv.terms import Dictionary, has_role, is_causal, is_control, is_line
from smm_lightning.sparse_iv.weighing import ShareMoment, local_shares

# With this share or more, a network is left as it is.
WHOLE = 0.9


class Shrunk(NamedTuple):
    """How far a model was shrunk, and what that took from the held-out rows.

    Attributes:
        share: The baseline's share in the model.
        leverage: The mean pull of a held-out row on its own prediction. Zero if they only judged.
        optimism: How far that pull has lowered their residuals.
    """

    share: float = 0.0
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
        self.moment, self.design, self.data = problem.moment, problem.design, problem.data
        self.held_out = held_out
        self._baselines: dict[bool, Regression] = {}

    def _outcomes(self, rows: Batch) -> Tensor:
        return flat(rows.y).double() / self.moment.traits.moment_scale

    @cached_property
    def _training(self) -> Dictionary:
        return Dictionary(self.design, [self.design.convert(self.data.train.rows)])

    def _baseline(self, controlled: bool) -> Regression:
        if controlled not in self._baselines:
            y = self._outcomes(self._training.rows)
            self._baselines[controlled] = fit_sparse_iv(self._training, y, controlled=controlled)
        return self._baselines[controlled]

    def _final_baseline(self, controlled: bool) -> Regression:
        """Fit the same terms on the held-out rows too, unless the user has kept those apart."""
        design, data, baseline = self.design, self.data, self._baseline(controlled)
        if not (data.split_here and data.validation):
            return baseline
        parts = [
            design.convert(data.train.rows),
            design.convert(data.validation.rows, training=False),
        ]
        dictionary = Dictionary(design, parts)
        y = self._outcomes(dictionary.rows)
        return fit_sparse_iv(
            dictionary, y, baseline.coefficients.keys(), controlled=baseline.is_controlled
        )

    def _residuals(self, regression: Regression) -> Residuals:
        f = regression.only(is_causal)
        return self.held_out.residuals_of(lambda rows: f(f.dictionary.inputs(rows)))

    def _share_moment(self, psi: Tensor, gap: Tensor, instrument: Tensor) -> ShareMoment:
        mean = partial(self.held_out.mean, b=instrument)
        return ShareMoment(mean(psi).value, mean(gap).value, mean(psi - gap / 2).error)

    def _share(self, network: Residuals, control: Tensor | None) -> float:
        """Return the network's share. Control functions tell it best, if the moments agree."""
        rows, baseline = self.held_out, self._baseline(control is not None)
        own = self._residuals(baseline)
        gap = own.psi - network.psi
        moments = self._share_moment(own.psi, gap, own.projection - network.projection)
        if control is not None:
            confounding = baseline.only(is_control)(baseline.dictionary.variables(rows.rows))
            both = torch.cat([confounding, control], 1)
            psi, gap = (partial_out(values, both, rows.weight) for values in (own.psi, gap))
            if moments.allows(share := self._share_moment(psi, gap, gap).share()):
                # If the baseline has rejected its own control function, the network's is in doubt.
                return share if baseline.is_controlled else (share + moments.share()) / 2
        return moments.share()

    def _mix(self, baseline: Regression, share: float) -> Callable[[Batch], Batch]:
        """Return a function that gives rows the average of the baseline and the model as y."""
        design = self.design
        scale, f = self.moment.traits.moment_scale, baseline.only(is_causal)
        curves = f.only(lambda term: has_role(term, "t") and not is_line(term))

        dictionary = baseline.dictionary
        residual = self._outcomes(dictionary.rows) - baseline(dictionary.sample)
        noise = dictionary.weight @ residual.square().mean(1)

        def parts(rows: Batch) -> tuple[Tensor, Tensor, Tensor]:
            inputs, network = dictionary.inputs(rows), flat(self.moment.predict(rows)) / scale
            return f(inputs), network, noise * curves.variance(inputs)

        rows = self.data.train.rows.some(SPREAD_ROWS)
        weight, (own, network, _) = rows.shares(), parts(rows)
        # The model would bend its effect of t to follow the functions of x that it lacks.
        partialled = design.partialled(design.units.instruments(rows))
        lacking = regress(own - network, partialled, weight)
        gap = float(weight @ (own - partialled @ lacking - network).square().mean(1))

        def mix(rows: Batch) -> Batch:
            own, network, variance = parts(rows)
            own = own - design.partialled(design.units.instruments(rows)) @ lacking
            return replace(rows, y=own.lerp(network, local_shares(share, variance, gap)) * scale)

        return mix

    def shrink(self, control: Tensor | None, budget: int) -> Shrunk:
        """Move the model's weights, on up to `budget` rows.

        `control` is g on the held-out rows, if the fit rests on it.
        """
        rows, train, controlled = self.held_out, self.data.train, control is not None
        share = 1 - share_seen(train) * (1 - self._share(rows.residuals(), control))
        if share >= WHOLE:
            return Shrunk()
        first, final = self._baseline(controlled), self._final_baseline(controlled)
        mix, training = self._mix(final, share), examples(train.rows, min(EXAMPLES, budget // 4))
        moved = (1 - share) * distil(self.moment, mix(training), mix(rows.batch), budget)
        if final is first:
            return Shrunk(moved)
        terms = sum(map(len, final.only(is_causal).coefficients.values()))
        optimism = self._residuals(first).plus(self._residuals(final), -1)
        scaled = Residuals(moved * optimism.psi, moved * optimism.projection)
        return Shrunk(moved, moved * terms / len(final.dictionary.rows), scaled)
