"""What a summary keeps in order to answer questions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.units import narrowed
from smm_lightning.inference.balance import Balance
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.compliance import Compliance
from smm_lightning.inference.debiased import Debiased, supports
from smm_lightning.inference.effects import as_estimate, by_bootstrap, by_delta_method
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.headline import Effects, between_labels, headline
from smm_lightning.inference.linear_problem import LinearProblem, Split
from smm_lightning.inference.network_effects import by_debiased_score, features_of
from smm_lightning.inference.pointwise import PointwiseSieve
from smm_lightning.inference.query import Found, Query, evaluate
from smm_lightning.inference.sample import Part, subgroup
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.linear_iv.sensitivity import Sensitivity
from smm_lightning.maths.distributions import critical_value
from smm_lightning.maths.linalg import with_constant
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment

# With more instruments than this, or with this much evidence (n·R²) that z moves t, a network's
# Anderson–Rubin set uses μ as its one instrument.
MAX_INSTRUMENTS, STRONG = 100, 50


@dataclass
class Analysis:
    """A fitted model with its training rows, and then any validation rows."""

    moment: Moment
    design: Design
    parts: list[Part]
    sandwich: Sandwich | None
    bootstrap: Bootstrap | None

    @property
    def rows(self) -> Batch:
        return self.parts[0].rows

    @cached_property
    def debiased(self) -> Debiased:
        return Debiased(self.moment, self.design, self.parts)

    @cached_property
    def pointwise(self) -> Debiased:
        return Debiased(self.moment, self.design, self.parts, PointwiseSieve)

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.debiased)

    @cached_property
    def compliance(self) -> Compliance:
        return Compliance(self.debiased)

    @cached_property
    def all_rows(self) -> Batch:
        return concatenate([part.rows for part in self.parts])

    def _everyone(self, parts: list[Part]) -> Tensor:
        count = sum(len(part.rows) for part in parts)
        return torch.ones(count, dtype=torch.bool, device=self.rows.t.device)

    def picks(self, mask: Any) -> Tensor:
        """Return which rows an average is over."""
        parts = self.parts[:1] if self.sandwich or self.bootstrap else self.parts
        return self._everyone(parts) if mask is None else subgroup(parts, mask)

    def headline(self, names: list[str]) -> list[Effects]:
        """Return the effects that stand for the model, under these names of t's columns."""
        moment, t = self.moment, self.all_rows.t
        outcomes = moment.predict(self.rows[:2])[0].numel()
        coded = t[0].numel() == 1 and (t == t.round()).all() and len(t.unique()) > 2
        if coded and not evaluate(Query(None), moment.caller, self.rows.some(64)).any():
            found = between_labels(t, outcomes, names)
        else:
            found = headline(t, outcomes, names, high_dimensional=self.design.high_dimensional)
        return [e._replace(query=replace(e.query, picks=self.picks(None))) for e in found]

    def _found(self, query: Query) -> Found:
        caller = self.moment.caller
        if self.sandwich:
            return by_delta_method(query, caller, self.sandwich)
        if self.bootstrap:
            return by_bootstrap(query, caller, self.bootstrap)
        if self.rows.x is None:
            return by_debiased_score(query, caller, self.debiased, None)
        if query.picks is None:
            found = by_debiased_score(query, caller, self.pointwise, None)
            warning = self.compliance.warning_at(query.x)
        else:
            is_effect = query.t is None or len(query.signs) > 1
            balance = self.balance if is_effect else None
            found = by_debiased_score(query, caller, self.debiased, balance)
            warning = self.compliance.warning_over(query.picks)
        return found._replace(warnings=(warning, *found.warnings))

    def answer(self, query: Query, level: float) -> tuple[Estimate, list[str]]:
        """Return an estimate, and the warnings about it."""
        critical_value(level)
        found = self._found(query)
        return as_estimate(query, found, level), list(filter(None, found.warnings))

    def answer_all(self, effects: list[Effects], level: float) -> tuple[Estimate, list[str]]:
        """The same for several effects, as one flat estimate."""
        answers = [(*self.answer(e.query, level), e.places) for e in effects]
        value, error, low, high = (
            torch.cat([getattr(found, name).flatten()[places] for found, _, places in answers])
            for name in ("value", "std_error", "low", "high")
        )
        warnings = dict.fromkeys(warning for _, own, _ in answers for warning in own)
        return Estimate(value, error, low, high, level), list(warnings)

    def _gradients(self, query: Query) -> Tensor:
        """Return an average effect's value for each feature of the debiased score."""
        if not supports(self.moment, self.design, self.rows):
            raise ValueError(
                "Scores need at least 50 rows, a treatment that is not high-dimensional, and one "
                "moment for each output. Use effect or average_derivative, with mask= for groups."
            )
        query = replace(query, picks=self._everyone(self.parts))
        return features_of(query, self.moment.caller, self.debiased)[0][:, self.debiased.outcomes :]

    def scorer(self, query: Query) -> Callable[[Part, Batch], Tensor]:
        """Return what gives any of a part's rows their scores of an average effect."""
        gradients = self._gradients(query)

        def score(part: Part, rows: Batch) -> Tensor:
            own = evaluate(query, self.moment.caller, query.batches(rows)[0])
            return own + self.debiased.corrections(part, rows, gradients)

        return score

    def _average_effect(self) -> tuple[Query, float, float]:
        """Return the query of one treatment's effect, its change in t, and the model's slope."""
        rows = self.rows
        if rows.t[0].numel() != 1 or len(self.moment.scale) != 1 or self.moment.moment_fn:
            raise ValueError(
                "weak_iv_set and sensitivity need one treatment and one outcome, and no moment_fn."
            )
        (query, _, _), *others = self.headline([])
        if others:
            raise ValueError("weak_iv_set and sensitivity need a number as treatment, not labels.")
        span = 1.0 if query.t is None else float(query.t.flatten().diff())
        values = evaluate(query, self.moment.caller, query.batches(rows)[0])
        return query, span, float(rows.shares() @ values) / span

    def _linear_problem(self, rows: Batch, slope: float, z: Tensor | None = None) -> LinearProblem:
        """Return that of the training rows or of all, with the fit's instruments unless given."""
        design = self.design
        u, width = design.units.instruments(rows), design.units.z_width
        own, x = u[:, :width], with_constant(narrowed(u[:, width:], 0))
        if not self.moment.traits.parametric and supports(self.moment, self.design, rows):
            debiased = self.debiased
            if debiased.covariates is not None:
                x = torch.cat([x, debiased.covariates[: len(rows), :1]], 1)
            treatment_model = debiased.design.treatment_model
            if treatment_model and (
                treatment_model.explained * len(rows) >= STRONG or width > MAX_INSTRUMENTS
            ):
                own = debiased.means[: len(rows)]
        elif design.covariates:
            x = torch.cat([x, design.covariates(u)], 1)
        return LinearProblem.of(rows, self.moment.predict(rows), own if z is None else z, x, slope)

    def weak_iv_set(self, level: float) -> list[tuple[float, float]]:
        critical_value(level)
        return self._linear_problem(self.rows, self._average_effect()[2]).weak_iv_set(level)

    def sensitivity(self, level: float, split: Split) -> tuple[Sensitivity, list[str]]:
        """Return that of the average effect, and the warnings about that effect itself."""
        critical_value(level)
        query, span, slope = self._average_effect()
        estimate, weights, warnings = None, None, list[str]()
        if not self.sandwich:
            gradients = self._gradients(query)
            weights = self.debiased.linearise(gradients).weights
            estimate, warnings = self.answer(query, level)
        problem = self._linear_problem(self.all_rows, slope, weights)
        return problem.sensitivity(level, split, span, estimate), warnings
