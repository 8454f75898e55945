"""What a summary keeps in order to answer questions."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.parts import Parts, features_of, widths
from smm_lightning.data.sample import Sample
from smm_lightning.inference.debiased import Debiased, conditional_of, supports
from smm_lightning.inference.debiased_score import DebiasedScore, mean_features
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.headline import Effects, between_labels, headline, knots_of
from smm_lightning.inference.influence import Linearisation, as_estimate
from smm_lightning.inference.query import NO_DERIVATIVE, Query, evaluate
from smm_lightning.linear_iv.anderson_rubin import anderson_rubin
from smm_lightning.linear_iv.sensitivity import Sensitivity, Split, sensitivity
from smm_lightning.linear_iv.two_stage import Columns, LinearIV
from smm_lightning.maths.linalg import flat, with_constant
from smm_lightning.maths.variance import critical_value
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.representation import represent

# With more instruments than this, or with this much evidence (n·R²) that z moves t, a network's
# Anderson–Rubin set uses μ as its one instrument.
MAX_INSTRUMENTS, STRONG = 100, 50
# A slope that z weighs leads a network's table if the average one has this many times its error.
MORE_PRECISE = 1.4
# The points whose features are in memory at once.
BLOCK_POINTS = 2**15


def _subgroup(parts: Sequence[Sample], mask: Any) -> Tensor:
    """Return which of the parts' rows a mask over the user's rows picks."""
    mask = torch.as_tensor(np.array(mask) if not isinstance(mask, Tensor) else mask).flatten()
    if mask.dtype != torch.bool or len(mask) != parts[0].length:
        raise ValueError(
            f"mask needs one boolean for each of the data's {parts[0].length:,} rows, in their "
            f"order; got {len(mask):,} values of {mask.dtype}."
        )
    mask = mask.to(parts[0].rows.t.device)
    picks = torch.cat(
        [mask.new_zeros(len(p.rows)) if p.places is None else mask[p.places] for p in parts]
    )
    if not picks.any():
        raise ValueError("mask picks none of the rows that the summary uses.")
    return picks


class Analysis:
    """Answers questions about a fit, from its training rows and then any validation rows.

    Unless it is given another `linearisation`, errors come from the debiased score.
    """

    def __init__(
        self,
        moment: Moment,
        design: Design,
        parts: Sequence[Sample],
        linearisation: Linearisation | None,
        *,
        textbook: bool,
        stiff: bool,
    ) -> None:
        self.textbook = textbook
        self.moment = moment
        self.design = design
        self.parts = parts
        self.rows = parts[0].rows
        self.score = DebiasedScore(moment, design, parts, textbook, stiff)
        self.linearisation = linearisation or self.score

    @property
    def debiased(self) -> Debiased:
        return self.score.debiased

    @cached_property
    def all_rows(self) -> Batch:
        return concatenate([part.rows for part in self.parts])

    def held_out(self) -> Tensor:
        """Return which of `all_rows` the fit has not trained on."""
        train, *others = (part.rows for part in self.parts)
        aside = self.design.convert(train).weight == 0
        # The fit sets rows aside if those for validation share their clusters.
        found = torch.cat([aside, *((~aside.any()).expand(len(rows)) for rows in others)])
        if not found.any():
            raise ValueError(
                "No rows were held out, and on the rows that it was fitted on, a fit's own rule or "
                "ranking looks better than it is. Fit with a val_fraction above zero, or val_data."
            )
        return found

    def with_features(self, x: Any) -> Any:
        """Return new covariates as the fit reads them."""
        if features_of(self.rows.x) is None:
            return x
        rows = replace(self.rows[torch.zeros(len(x), dtype=torch.long, device=x.device)], x=x)
        return represent(self.moment.caller, self.moment.traits.representations, rows).x

    def picks(self, mask: Any) -> Tensor:
        """Return which rows an average is over."""
        parts = self.linearisation.samples
        if mask is not None:
            return _subgroup(parts, mask)
        return self.in_averages[: sum(len(part.rows) for part in parts)]

    @cached_property
    def in_averages(self) -> Tensor:
        """Which of `all_rows` are `averaged`."""
        return self.averaged(self.all_rows)

    def averaged(self, rows: Batch) -> Tensor:
        """Return which of any rows count in an average. A network's is of the identified ones."""
        if self.linearisation is self.score:
            return self.score.identified(rows)
        return torch.ones(len(rows), dtype=torch.bool, device=rows.t.device)

    def identified_in_order(self) -> Tensor:
        """Return at which of the user's rows z moves t. Those that the fit left out are False."""
        found = torch.zeros(self.parts[0].length, dtype=torch.bool, device=self.rows.t.device)
        can_tell = supports(self.moment, self.design, self.rows)
        for rows, places in (block for part in self.parts for block in part.placed_blocks()):
            found[places] = self.score.identified(rows) if can_tell else True
        return found

    def slope(self, mask: Any) -> Query:
        """Return the query of the mean slope. A network's is between knots where t has heaps."""
        t = self.all_rows.t
        is_exact = self.moment.traits.parametric or self.design.high_dimensional
        knots = {} if is_exact or isinstance(t, Parts) else knots_of(t)
        return Query(None, picks=self.picks(mask), knots=knots)

    def headline(self, names: Mapping[str, list[str]]) -> list[Effects]:
        """Return the effects that stand for the model, under the columns' names by role."""
        moment, t = self.moment, self.all_rows.t
        if isinstance(t, Parts):
            raise ValueError(NO_DERIVATIVE)
        outcomes = moment.predict(self.rows[:2])[0].numel()
        coded = t[0].numel() == 1 and (t == t.round()).all() and len(t.unique()) > 2
        if coded and not evaluate(Query(None), moment.caller, self.rows.some(64)).any():
            found = between_labels(t, outcomes, names)
        else:
            found = headline(
                t, outcomes, names, self.slope(None), high_dimensional=self.design.high_dimensional
            )
        picks = self.picks(None)
        where = "" if picks.all() else ", where z moves t"
        return [
            Effects(replace(query, picks=picks), places, [name + where for name in own])
            for query, places, own in found
        ]

    def leading(
        self, names: Mapping[str, list[str]], level: float
    ) -> tuple[list[str], Estimate, list[str]]:
        """Return the names of the `headline`'s effects, those, and the warnings about them.

        Where the fit is about straight in one treatment, every mean of its slopes is the same. The
        one that z weighs then stands in, if it is much more precise.
        """
        effects = self.headline(names)
        query, labels = effects[0].query, [name for e in effects for name in e.names]
        if (
            self.linearisation is not self.score
            or query.t is not None
            or self.rows.t[0].numel() > 1
        ):
            return labels, *self.answer_all(effects, level)
        found, weighted = (
            self.score.linearise(replace(query, by_instrument=by)) for by in (False, True)
        )
        assert found.plug_in is not None
        assert weighted.plug_in is not None
        errors = weighted.spread.std_errors()
        is_same = (found.plug_in - weighted.plug_in).flatten().abs() < errors
        if (is_same & (found.spread.std_errors() > MORE_PRECISE * errors)).all():
            found = weighted
            labels = [re.sub(r"^average \w+", "IV-weighted slope", own) for own in labels]
        return labels, Estimate.joined([found.estimate(level)]), list(filter(None, found.warnings))

    def notes(self) -> list[str]:
        """Return what the averages are of, if that is not plain."""
        notes = []
        if share := float(self.all_rows.shares() @ (~self.in_averages).double()):
            notes.append(
                f"The instrument does not move the treatment at {100 * share:.2g}% of the rows: "
                "they have no compliers, or all the same z. Averages are over the other rows, "
                "which Summary.identified marks."
            )
        return notes

    def answer(self, query: Query, level: float) -> tuple[Estimate, list[str]]:
        """Return an estimate, and the warnings about it."""
        critical_value(level)
        estimates, warnings = [], list[str | None]()
        for part in query.split(BLOCK_POINTS):
            influence = self.linearisation.linearise(part)
            estimates.append(as_estimate(query, influence, level))
            warnings += influence.warnings
        return Estimate.stacked(estimates), list(dict.fromkeys(filter(None, warnings)))

    def answer_all(self, effects: list[Effects], level: float) -> tuple[Estimate, list[str]]:
        """The same for several effects, as one flat estimate."""
        estimates = []
        warnings = []
        for query, places, _ in effects:
            estimate, messages = self.answer(query, level)
            estimates.append(estimate.pick(places))
            warnings += messages
        return Estimate.joined(estimates), list(dict.fromkeys(warnings))

    def require_scores(self) -> None:
        if not supports(self.moment, self.design, self.rows):
            raise ValueError(
                "Scores need at least 50 rows, a treatment that is not high-dimensional, and one "
                "moment for each output, and so does a network's policy_value. Use effect or "
                "average_derivative, with mask= for groups."
            )

    def _gradients(self, query: Query) -> Tensor:
        """Return an average effect's value for each feature of the debiased score."""
        self.require_scores()
        query = replace(query, picks=self.in_averages)
        features = mean_features(query, self.moment.caller, self.debiased)[0]
        return features[:, self.debiased.outcomes :]

    def scorer(self, query: Query) -> Callable[[Sample, Batch], Tensor]:
        """Return what gives any of a part's rows their scores of an average effect."""
        share = self.all_rows.shares() @ self.in_averages.double()
        gradients = share * self._gradients(query)

        def score(part: Sample, rows: Batch) -> Tensor:
            own = evaluate(query, self.moment.caller, query.batches(rows)[0])
            return own + self.debiased.corrections(part, rows, gradients)

        return score

    def _average_effect(self) -> tuple[Query, float, float]:
        """Return the query of one treatment's effect, its change in t, and the model's slope."""
        rows = self.rows
        if sum(widths(rows.t)) != 1 or len(self.moment.scale) != 1 or self.moment.moment_fn:
            raise ValueError(
                "weak_iv_set and sensitivity need one treatment and one outcome, and no moment_fn."
            )
        (query, _, _), *others = self.headline({})
        if others:
            raise ValueError("weak_iv_set and sensitivity need a number as treatment, not labels.")
        span = 1.0 if query.t is None else float(query.t.flatten().diff())
        values = evaluate(query, self.moment.caller, query.batches(rows)[0])
        return query, span, float(rows.shares() @ values) / span

    def _linear_columns(self, rows: Batch) -> Columns:
        """Return the fit as a linear problem, in which only its average effect is left open."""
        units, u = self.design.units, self.design.units.instruments(rows)
        z, x = u[:, : units.z_width], with_constant(units.split(u)[1])
        if not self.moment.traits.parametric and supports(self.moment, self.design, self.rows):
            debiased = self.debiased
            given = conditional_of([debiased.design.convert(rows)])
            x = torch.cat([x, given.usual], 1)
            evidence = debiased.treatment_model.explained * self.parts[0].total
            if evidence >= STRONG or units.z_width > MAX_INSTRUMENTS:
                z = given.mean
        elif self.design.covariates:
            x = torch.cat([x, self.design.covariates(u)], 1)
        psi = flat(rows.y).double() - flat(self.moment.predict(rows)).double()
        return Columns(psi, flat(rows.t).double(), z, x)

    def weak_iv_set(self, level: float) -> list[tuple[float, float]]:
        critical_value(level)
        slope, iv = self._average_effect()[2], LinearIV(self.parts[0], self._linear_columns)
        return [(slope + low, slope + high) for low, high in anderson_rubin(iv, level)]

    def sensitivity(self, level: float, split: Split) -> tuple[Sensitivity, list[str]]:
        """Return that of the average effect, and the warnings about that effect itself."""
        critical_value(level)
        query, span, slope = self._average_effect()
        columns, own, warnings = self._linear_columns(self.all_rows), None, list[str]()
        if not self.moment.traits.parametric:
            gradients = self._gradients(query)
            columns = columns._replace(z=self.debiased.linearise(gradients)[0].weights)
            estimate, warnings = self.answer(query, level)
            own = float(estimate.value), float(estimate.std_error)
        iv = LinearIV.on(self.all_rows, columns)
        return sensitivity(iv, slope, span, own, split, level), warnings
