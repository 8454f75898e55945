"""What `summarize` returns."""

import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import Parts, first_group
from smm_lightning.errors import FitWarning
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.comparison import (
    disagreement,
    line_of_sending,
    linear_estimates,
    without_wrong_rows,
)
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.evidence import FitResult
from smm_lightning.inference.headline import Effects, of_outcome
from smm_lightning.inference.influence import as_estimate
from smm_lightning.inference.page import page
from smm_lightning.inference.points import Covariates, Points
from smm_lightning.inference.policy import best_places, beyond_reach, candidate_values
from smm_lightning.inference.policy_value import policy_value
from smm_lightning.inference.printing import as_html, as_text
from smm_lightning.inference.projection import Projection, Scores, project
from smm_lightning.inference.query import Query
from smm_lightning.inference.reward import Reward, RewardFn
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.inference.sending import sending
from smm_lightning.inference.targeting import Targeting, targeting
from smm_lightning.linear_iv.sensitivity import Sensitivity
from smm_lightning.linear_iv.strength import WEAK_F
from smm_lightning.maths.derivatives import leaves_inference_mode
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.variance import critical_value
from smm_lightning.maths.vectors import as_vector
from smm_lightning.readers.encoding import ColumnEncoder
from smm_lightning.readers.outputs import write_whole
from smm_lightning.training.state import uses_control_function

T = TypeVar("T")


@dataclass(repr=False)
class Summary:
    """A fit's estimates and diagnostics. Printing it shows a table.

    Attributes:
        params: The parameters, flat, in the order of `model.parameters()`.
        std_errors: Their standard errors; None for a network.
        names: Their names; empty for a network.
        first_stage_f: The classical F statistic of the instruments, given the covariates.
        robust_first_stage_f: The same with robust or clustered errors.
        overid_pvalue: The p-value of the moment restriction; NaN if it cannot be tested.
        warnings: Reasons not to trust the fit, in plain words.
        control_function: Whether the fitted curve rests on the control function.
        effective_f: The effective F statistic of Montiel Olea and Pflueger.
        notes: What to know in order to read the figures.
        suspect_rows: Positions in your data, from 0, of rows that were left out or are gross
            outliers.
    """

    params: Tensor
    std_errors: Tensor | None
    names: list[str]
    first_stage_f: float
    robust_first_stage_f: float
    overid_pvalue: float
    warnings: list[str]
    control_function: bool
    effective_f: float
    notes: list[str]
    suspect_rows: np.ndarray = field(compare=False)
    _heading: str
    _test_result: str
    _encoders: dict[str, ColumnEncoder]
    _analysis: Analysis = field(compare=False)
    # What printing shows: the table's names, figures and warnings, and any Anderson–Rubin set.
    _table: tuple[list[str], Estimate, list[str]] | None = field(default=None, compare=False)
    _weak_iv_set: list[tuple[float, float]] | None = None
    _fixed_effects: dict[str, list[Any]] | None = None
    # Whether z is an offer: binary, and not the treatment itself.
    _has_offer: bool = False
    # The summary whose `intention_to_treat` this is.
    _uptake: "Summary | None" = field(default=None, compare=False)

    @classmethod
    def of(
        cls,
        result: FitResult,
        analysis: Analysis,
        heading: str,
        notes: list[str],
        suspect_rows: np.ndarray,
        encoders: dict[str, ColumnEncoder],
    ) -> "Summary":
        strength, parameters = result.strength, result.parameters
        summary = cls(
            as_vector(list(analysis.moment.caller.network.parameters()), analysis.rows.y.device),
            parameters.estimate.std_error if parameters else None,
            parameters.names if parameters else [],
            strength.f,
            strength.robust_f,
            result.pvalue,
            list(result.warnings),
            uses_control_function(result.test_result),
            strength.effective_f,
            notes,
            suspect_rows,
            heading,
            result.test_result,
            encoders,
            analysis,
            (parameters.names, parameters.estimate, []) if parameters else None,
        )
        summary._has_offer = _is_offer(analysis.rows)
        summary._prepare_printing()
        summary.notes += analysis.notes()
        if summary._table and not parameters:
            summary.notes += disagreement(analysis, *summary._table[:2])
        return summary

    def _prepare_printing(self) -> None:
        """Compute all that printing shows, but for what takes a bootstrap."""
        if self._table is None and not isinstance(self._analysis.linearisation, Bootstrap):
            self._table = self._leading(0.95)
        if self._weak_iv_set is None and self._is_weak and self._analysis.textbook:
            with suppress(ValueError):
                self._weak_iv_set = self.weak_iv_set()

    @property
    def _is_weak(self) -> bool:
        return min(self.first_stage_f, self.robust_first_stage_f, self.effective_f) < WEAK_F

    def _leading(self, level: float) -> tuple[list[str], Estimate, list[str]]:
        """Return the names of the parameters or of a network's effects, those, and warnings."""
        if isinstance(sandwich := self._analysis.linearisation, Sandwich):
            return self.names, sandwich.of_parameters(level), []
        return self._analysis.leading(self._columns, level)

    def _table_at(self, level: float) -> tuple[list[str], Estimate, list[str]]:
        """Return `_leading`, which is kept at the printed level."""
        if level != 0.95:
            return self._leading(level)
        self._table = self._table or self._leading(level)
        return self._table

    @property
    def _points(self) -> Points:
        return Points(self._analysis, self._encoders)

    @property
    def _columns(self) -> dict[str, list[str]]:
        return {role: encoder.names for role, encoder in self._encoders.items()}

    @property
    @leaves_inference_mode
    def identified(self) -> np.ndarray:
        """For each row of your data, whether the instrument moves the treatment at its x."""
        return self._analysis.identified_in_order().cpu().numpy()

    def conf_int(self, level: float = 0.95) -> Tensor:
        """Return the parameters' intervals, of shape (p, 2)."""
        if self.std_errors is None:
            raise ValueError(
                "A network's weights have no meaningful intervals. Use predict, effect or "
                "average_derivative."
            )
        found = self._table_at(level)[1]
        return torch.stack([found.low, found.high], 1)

    @leaves_inference_mode
    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas frame of the parameters: estimate, std_error, low and high, by name.

        A network's frame holds each treatment's average derivative instead, or for a binary or
        categorical one each level's average effect against the first. The labels say if the
        data identify only another mean of the slopes, or that of some rows.
        """
        names, found, messages = self._table_at(level)
        return _warned(found, messages).to_frame(names)

    def fixed_effects(self) -> Any:
        """Return a pandas frame of each level's effect and rows, indexed by column and level.

        A row's fitted outcome is the model's prediction plus the effects of its levels. The
        effects have no errors, and those of sets that no rows link cannot be compared.
        """
        if self._fixed_effects is None:
            raise ValueError("This fit has no fixed effects. Name them with fixed_effects=.")
        import pandas

        return pandas.DataFrame(self._fixed_effects).set_index(["column", "level"])

    def _effects(self, t0: Any, t1: Any) -> list[Effects]:
        """Return the average effect of one change in t, or without one those of each treatment."""
        analysis = self._analysis
        if t0 is None and t1 is None:
            return analysis.headline(self._columns)
        query = None if t0 is None or t1 is None else self._points.query([t0, t1], None, None)
        if query is None or query.t is None or len(query.t) > 1 or query.x is not None:
            raise ValueError("Give one treatment each as t0 and t1, or neither for the derivative.")
        outcomes = list(range(len(analysis.moment.scale)))
        query.picks = analysis.picks(None)
        names = [of_outcome("effect", own, len(outcomes), self._columns) for own in outcomes]
        return [Effects(query, outcomes, names)]

    def _scores(self, t0: Any, t1: Any) -> Scores:
        return Scores(self._analysis, self._effects(t0, t1))

    def _covariates(self) -> Covariates:
        return Covariates.of(self._analysis.all_rows, self._encoders.get("x"))

    def _split_covariates(self, column: str | int) -> tuple[Tensor, Tensor]:
        return self._covariates().split(column)

    @leaves_inference_mode
    def predict(self, t: Any, x: Any = None, *, level: float = 0.95, mask: Any = None) -> Estimate:
        """Return f(t, x) for each row of t. Without x, it is averaged over the data's x.

        `mask` has a boolean for each row of your data, and limits that average to a subgroup.
        """
        return _warned(*self._analysis.answer(self._points.query([t], x, mask), level))

    @leaves_inference_mode
    def band(self, t: Any, x: Any = None, level: float = 0.95, *, mask: Any = None) -> Estimate:
        """Return the curve as `predict` does, with bounds that hold it at all the t at once."""
        return _warned(*self._analysis.answer(self._points.query([t], x, mask, joint=True), level))

    @leaves_inference_mode
    def effect(
        self, t0: Any, t1: Any, x: Any = None, *, level: float = 0.95, mask: Any = None
    ) -> Estimate:
        """Return f(t₁, x) − f(t₀, x) for each row. Without x, it is averaged as in `predict`."""
        return _warned(*self._analysis.answer(self._points.query([t0, t1], x, mask), level))

    @leaves_inference_mode
    def average_derivative(self, *, level: float = 0.95, mask: Any = None) -> Estimate:
        """Return the mean of ∂f/∂t over the rows or a subgroup, for each outcome and treatment.

        Where t has heaps, a network gives the mean slope between those.
        """
        return _warned(*self._analysis.answer(self._analysis.slope(mask), level))

    @leaves_inference_mode
    def scores(self, t0: Any = None, t1: Any = None) -> Tensor:
        """Return each row's debiased score, in the order of your data: its own effect, plus noise.

        Their weighted mean is `effect(t0, t1)`. Without arguments they are of the derivative, or
        of a binary or categorical treatment's levels. Several effects have a column each, and a
        row that the fit left out, or that is not `identified`, has NaN.
        """
        scores = self._scores(t0, t1)
        return _warned(scores.in_order().squeeze(1), scores.warnings)

    @leaves_inference_mode
    def best_linear_projection(
        self, columns: Any = None, t0: Any = None, t1: Any = None, *, level: float = 0.95
    ) -> Projection:
        """Return the line in some covariates, by name or place, that best follows the effect.

        It is a regression of `scores(t0, t1)`, with the constant last, and by default on all of x.
        Its `pvalue` tests that the effect does not vary with them.
        """
        covariates = self._covariates()
        places, scores = covariates.find(columns), self._scores(t0, t1)
        names = [*(covariates.names[place] for place in places), "constant"]
        if len(scores.names) > 1:
            names = [f"{name}: {effect}" for name in names for effect in scores.names]
        rows, values = scores.rows, covariates.values[scores.picks][:, places]
        found = project(
            scores.of_sample(), values, rows, names, level, textbook=self._analysis.textbook
        )
        return _warned(found, scores.warnings)

    @leaves_inference_mode
    def sensitivity(self, *, level: float = 0.95) -> Sensitivity:
        """Return how the average effect of one treatment fares if the instrument is not valid."""
        return _warned(*self._analysis.sensitivity(level, self._split_covariates))

    @leaves_inference_mode
    def weak_iv_set(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Return the Anderson–Rubin set for the treatment's coefficient, or its average derivative.

        It holds with weak instruments, heteroskedasticity and clusters. Its (low, high) pairs may
        be unbounded, and there are none if the instruments contradict each other.
        """
        return self._analysis.weak_iv_set(level)

    def _comparison(self) -> tuple[list[str], Estimate, list[str]]:
        effects = self._effects(None, None)
        if self.std_errors is None:
            names, found, messages = self._table_at(0.95)
        else:
            names, found, messages = self._analysis.leading(self._columns, 0.95)
        estimates = linear_estimates(self._analysis, effects) | {"this fit": found}
        if self._uptake is None:
            # With t left out, the few who take up an offer would look wrong.
            estimates |= without_wrong_rows(self._analysis, effects)
        index = [f"{own}: {name}" if len(names) > 1 else own for own in estimates for name in names]
        return index, Estimate.joined(list(estimates.values())), messages

    @leaves_inference_mode
    def compare(self) -> Any:
        """Return a pandas frame with the headline effect by least squares, by 2SLS and by this fit.

        That effect is the average derivative, or a level's average effect against the first. All
        three are of the same rows, weights and clusters, and the first two control for x linearly.
        If rows that look wrong move the effect by more than its error, a fourth is without them.
        """
        index, found, messages = self._comparison()
        return _warned(found, messages).to_frame(index)

    @leaves_inference_mode
    def intention_to_treat(self) -> "Summary":
        """Return a summary in which the instrument is what is set.

        Its effects, rules and values are those of sending an offer, whoever then takes it up. Give
        it values of z wherever this one takes values of t.
        """
        return self if self._uptake else self._sent

    @cached_property
    def _sent(self) -> "Summary":
        analysis = sending(self._analysis)
        encoders = {role: own for role, own in self._encoders.items() if role != "t"}
        if "z" in encoders:
            encoders["t"] = encoders["z"]
        sent = replace(
            self,
            std_errors=None,
            names=[],
            warnings=[],
            notes=analysis.notes(),
            _heading=f"Setting the instrument, whoever takes up the treatment: {self._heading}",
            _encoders=encoders,
            _analysis=analysis,
            _table=None,
            _weak_iv_set=None,
            _has_offer=False,
            _uptake=self,
        )
        sent._table = sent._leading(0.95)
        return sent

    @leaves_inference_mode
    def targeting(self) -> Targeting:
        """Return how well the fit ranks the rows' effects, judged on the held-out rows alone."""
        scores = self._scores(None, None)
        return _warned(targeting(scores), scores.warnings)

    def _reward(self, function: RewardFn | None) -> Reward:
        analysis = self._analysis
        return Reward.of(function, analysis.moment, analysis.all_rows, self._points.covariate_names)

    @leaves_inference_mode
    def best_treatment(
        self,
        candidates: Any,
        x: Any = None,
        *,
        reward: RewardFn | None = None,
        budget: float | None = None,
    ) -> Any:
        """Return the candidate with the highest expected reward for each row of x, shaped like t.

        Args:
            candidates: The treatments to choose from, as rows or as a category's labels.
            x: Covariates. Without them, the one candidate that is best on average is returned.
            reward: `reward(t, y)` or `reward(t, y, x)` gets rows of tensors, as the model does. By
                default it is y. If it is curved in y, the noise must be the same at every x.
            budget: The most that the mean of t over these rows may be. For an offer, that is the
                share that gets it.
        """
        analysis, (t, x) = self._analysis, self._points.candidates(candidates, x)
        moment, some = analysis.moment, analysis.all_rows.some(SPREAD_ROWS)
        if x is None:
            values = candidate_values(moment, self._reward(reward), t, some.x, len(some))
            values = (some.shares() @ values)[None]
        else:
            values = candidate_values(moment, self._reward(reward), t, x, len(x))
        chosen = t[best_places(values, t, budget)]
        warning = beyond_reach(analysis, chosen, some.x if x is None else x)
        return _warned(first_group(chosen), [warning] if warning else [])

    @leaves_inference_mode
    def policy_value(
        self,
        policy: Any,
        *,
        against: Any = None,
        reward: RewardFn | None = None,
        level: float = 0.95,
    ) -> Estimate:
        """Return the mean reward under a policy, less that under another.

        A function or an array may have been learnt from this fit, so its value is corrected on the
        held-out rows alone. Its interval is thus wider than that of one treatment for all.

        Args:
            policy: One treatment for all; an array with one for each row of your data; or a
                function that gets x, with a frame's columns encoded, and returns one for each row.
            against: Another policy. By default, the reward is compared with that in the data.
            reward: As in `best_treatment`.
            level: That of the interval.
        """
        analysis, policies = self._analysis, [policy, *[against] * (against is not None)]
        rows = analysis.all_rows
        critical_value(level)
        if analysis.moment.moment_fn is not None:
            raise ValueError("A policy's value needs the mean of y, so fit without a moment_fn.")
        if isinstance(rows.t, Parts):
            analysis.require_scores()
        treatments, vary = zip(*map(self._points.under, policies), strict=True)
        rival = None if against is None else treatments[1]
        found = policy_value(analysis, self._reward(reward), treatments[0], rival, learnt=any(vary))
        messages = [*(beyond_reach(analysis, t, rows.x) for t in treatments), *found.warnings]
        return _warned(as_estimate(Query(None), found, level), list(filter(None, messages)))

    @leaves_inference_mode
    def to_html(self, path: Any = None) -> str:
        """Return one page with the effects, comparisons, pictures, diagnostics and warnings.

        It needs no other file, and is also written to any `path`. Its pictures show some rows.
        """
        text = page(self)
        if path is not None:
            write_whole(os.fspath(path), text)
        return text

    @cached_property
    @leaves_inference_mode
    def _effect_of_sending(self) -> tuple[list[str], Estimate]:
        """A parametric model's is by least squares, which needs no further fit."""
        outcomes, name = self._analysis.rows.y[0].numel(), self._columns.get("z", ["z"])[0]
        labels = [
            of_outcome(f"sending[{name}]", own, outcomes, self._columns) for own in range(outcomes)
        ]
        if self.std_errors is None:
            with suppress(ValueError):
                return labels, self._sent._table_at(0.95)[1]
        return labels, line_of_sending(self._analysis)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def _is_offer(rows: Batch) -> bool:
    is_binary = rows.z[0].numel() == 1 and len(rows.z.unique()) == 2
    return is_binary and not (isinstance(rows.t, Tensor) and rows.t.equal(rows.z.to(rows.t)))


def _warned(answer: T, messages: list[str]) -> T:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
    return answer
