"""Leaning a network toward the floor, as far as held-out rows do not show it to be better."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import flat, partial_out, regress
from smm_lightning.model_selection.score import HeldOutRows, Residuals
from smm_lightning.objectives.fit_data import FitData
from smm_lightning.objectives.moment import ModelMoment
from smm_lightning.sparse_iv.distillation import EXAMPLES, distil, examples
from smm_lightning.sparse_iv.regression import fit_floor, fit_line
from smm_lightning.sparse_iv.search import Regression
from smm_lightning.sparse_iv.terms import Dictionary, has_role, is_causal, is_control, is_line
from smm_lightning.sparse_iv.weighing import Evidence, local_shares

# With this share or more, a network is left as it is.
WHOLE = 0.9
# The search for terms takes memory for each outcome.
MAX_OUTCOMES = 16


def has_floor(moment: ModelMoment, data: FitData) -> bool:
    """Whether two-stage least squares solves the same problem, and rows are held out."""
    penalised = data.extra is not None or moment.settings.attack_strength
    plain = moment.moment_fn is None and not penalised and len(moment.scale) <= MAX_OUTCOMES
    return plain and moment.plan.identified and data.validation is not None and not data.brief


class Leaning:
    """Fits the floor, weighs it against the model's present weights, and teaches them the mix.

    All ranks call each method. They take the same branches, but may find other weights.
    """

    def __init__(self, moment: ModelMoment, data: FitData, held_out: HeldOutRows) -> None:
        self.moment, self.data, self.held_out = moment, data, held_out
        self._floors: dict[bool, Regression] = {}

    def _outcomes(self, rows: Batch) -> Tensor:
        return flat(rows.y).double() / self.moment.plan.moment_scale

    @cached_property
    def _training(self) -> Dictionary:
        return Dictionary(self.moment.plan, [self.moment.plan.convert(self.data.train.rows)])

    def _floor(self, controlled: bool) -> Regression:
        if controlled not in self._floors:
            y = self._outcomes(self._training.rows)
            self._floors[controlled] = fit_floor(self._training, y, controlled=controlled)
        return self._floors[controlled]

    def _final_floor(self, controlled: bool) -> Regression:
        """Fit the floor's terms on the held-out rows too, unless the user has kept those apart."""
        plan, data, floor = self.moment.plan, self.data, self._floor(controlled)
        if not (data.split_here and data.validation):
            return floor
        parts = [plan.convert(data.train.rows), plan.convert(data.validation.rows, training=False)]
        dictionary = Dictionary(plan, parts)
        y = self._outcomes(dictionary.rows)
        return fit_floor(dictionary, y, floor.coefficients.keys(), controlled=floor.is_controlled)

    def _residuals(self, regression: Regression) -> Residuals:
        f = regression.only(is_causal)
        return self.held_out.residuals_of(lambda rows: f(f.dictionary.inputs(rows)))

    def _evidence(self, psi: Tensor, gap: Tensor, instrument: Tensor) -> Evidence:
        mean = partial(self.held_out.mean, b=instrument)
        return Evidence(mean(psi).value, mean(gap).value, mean(psi - gap / 2).error)

    def _share(self, network: Residuals, control: Tensor | None) -> float:
        """Return the network's share. Control functions tell it best, if the moments agree."""
        rows, floor = self.held_out, self._floor(control is not None)
        own = self._residuals(floor)
        gap = own.psi - network.psi
        moments = self._evidence(own.psi, gap, own.projection - network.projection)
        if control is not None:
            controls = floor.only(is_control)(floor.dictionary.variables(rows.rows))
            both = torch.cat([controls, control], 1)
            psi, gap = (partial_out(values, both, rows.weight) for values in (own.psi, gap))
            if moments.allows(share := self._evidence(psi, gap, gap).share()):
                # If the floor has rejected its own control function, the network's is in doubt.
                return share if floor.is_controlled else (share + moments.share()) / 2
        return moments.share()

    def _mix(self, floor: Regression, share: float) -> Callable[[Batch], Batch]:
        """Return a function that gives rows the mix of the floor and the present weights as y."""
        plan = self.moment.plan
        scale, f = plan.moment_scale, floor.only(is_causal)
        curves = f.only(lambda term: has_role(term, "t") and not is_line(term))

        dictionary = floor.dictionary
        residual = self._outcomes(dictionary.rows) - floor(dictionary.sample)
        noise = dictionary.weight @ residual.square().mean(1)

        def parts(rows: Batch) -> tuple[Tensor, Tensor, Tensor]:
            inputs, network = dictionary.inputs(rows), flat(self.moment.predict(rows)) / scale
            return f(inputs), network, noise * curves.variance(inputs)

        rows = self.data.train.rows.some(SPREAD_ROWS)
        weight, (own, network, _) = rows.shares(), parts(rows)
        # The model would bend its effect of t to follow the functions of x that it lacks.
        controls = plan.controls(plan.units.instruments(rows))
        lacking = regress(own - network, controls, weight)
        gap = float(weight @ (own - controls @ lacking - network).square().mean(1))

        def mix(rows: Batch) -> Batch:
            own, network, variance = parts(rows)
            own = own - plan.controls(plan.units.instruments(rows)) @ lacking
            return replace(rows, y=own.lerp(network, local_shares(share, variance, gap)) * scale)

        return mix

    def lean(self, control: Tensor | None, budget: int) -> float:
        """Move the model's weights, on up to `budget` rows, and return the floor's share in them.

        `control` is g on the held-out rows, if the fit rests on it.
        """
        rows, train = self.held_out, self.data.train
        # The floor sees only the sample.
        seen = 1.0 if train.complete else len(train.rows) / train.total
        if 1 - seen >= WHOLE:
            return 0.0
        share = 1 - seen * (1 - self._share(rows.residuals(), control))
        if share >= WHOLE:
            return 0.0
        mix = self._mix(self._final_floor(control is not None), share)
        lessons = examples(train.rows, min(EXAMPLES, budget // 4))
        gain = distil(self.moment, mix(lessons), mix(rows.batch), budget)
        return (1 - share) * gain

    def behind_line(self) -> float:
        """Return a z-score for the model's violating the moments more than the line does."""
        line = self._residuals(fit_line(self._training, self._outcomes(self._training.rows)))
        change = self.held_out.violation_change(self.held_out.residuals(), line)
        return change.value / change.error
