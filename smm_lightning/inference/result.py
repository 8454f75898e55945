"""What `summarize` returns."""

import math
import textwrap
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from smm_lightning.data.batch import as_field
from smm_lightning.data.parts import Parts, first_group
from smm_lightning.errors import FitWarning
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.covariates import Covariates
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.headline import Effects
from smm_lightning.inference.projection import Projection, project
from smm_lightning.inference.query import Query
from smm_lightning.inference.scores import Scores
from smm_lightning.linear_iv.anderson_rubin import in_words
from smm_lightning.linear_iv.sensitivity import Sensitivity
from smm_lightning.linear_iv.strength import WEAK_F
from smm_lightning.maths.derivatives import leaves_inference_mode
from smm_lightning.maths.distributions import critical_value
from smm_lightning.maths.vectors import flatten
from smm_lightning.model_selection.state import TEST_RESULTS, uses_control_function
from smm_lightning.readers.encoding import ColumnEncoder
from smm_lightning.readers.inputs import encode_inputs

T = TypeVar("T")


@dataclass(repr=False)
class Summary:
    """A fit's estimates and diagnostics. Printing it shows a table.

    Attributes:
        params: The parameters, flat, in the order of `model.parameters()`.
        std_errors: Their sandwich standard errors; None for a network.
        names: Their names; empty for a network.
        first_stage_f: The classical F statistic of the instruments, given the covariates.
        robust_first_stage_f: The same with robust or clustered errors.
        overid_pvalue: The p-value of the moment restriction; NaN if nothing is left to test.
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
    _encoders: dict[str, ColumnEncoder]
    _analysis: Analysis = field(compare=False)
    # What printing shows: the table's names, figures and warnings, and any Anderson–Rubin set.
    _table: tuple[list[str], Estimate, list[str]] | None = field(default=None, compare=False)
    _weak_iv_set: list[tuple[float, float]] | None = None

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        heading: str,
        notes: list[str],
        suspect_rows: np.ndarray,
        encoders: dict[str, ColumnEncoder],
    ) -> "Summary":
        """Compute all that printing shows, but for what takes a bootstrap."""
        result = analysis.result
        strength, parameters = result.strength, result.parameters
        summary = cls(
            flatten(list(result.moment.caller.network.parameters())).double(),
            parameters.std_errors if parameters else None,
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
            encoders,
            analysis,
        )
        if not analysis.bootstrap:
            summary._table = summary._leading(0.95)
        if summary._is_weak:
            with suppress(ValueError):
                summary._weak_iv_set = summary.weak_iv_set()
        return summary

    @property
    def _is_weak(self) -> bool:
        return min(self.first_stage_f, self.robust_first_stage_f, self.effective_f) < WEAK_F

    def _leading(self, level: float) -> tuple[list[str], Estimate, list[str]]:
        """Return the names of the parameters or of a network's effects, those, and warnings."""
        if self.std_errors is None:
            effects = self._effects(None, None)
            return [name for e in effects for name in e.names], *self._analysis.answer_all(
                effects, level
            )
        low, high = self.conf_int(level).unbind(1)
        return self.names, Estimate(self.params, self.std_errors, low, high, level), []

    @property
    def _columns(self) -> dict[str, list[str]]:
        return {role: encoder.names for role, encoder in self._encoders.items()}

    def conf_int(self, level: float = 0.95) -> Tensor:
        """Return the parameters' intervals, of shape (p, 2)."""
        if self.std_errors is None:
            raise ValueError(
                "A network's weights have no meaningful intervals. Use predict, effect or "
                "average_derivative."
            )
        width = critical_value(level) * self.std_errors
        return torch.stack([self.params - width, self.params + width], 1)

    @leaves_inference_mode
    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas frame of the parameters: estimate, std_error, low and high, by name.

        A network's frame holds each treatment's average derivative instead, or for a binary or
        categorical one each level's average effect against the first.
        """
        if level == 0.95:
            self._table = self._table or self._leading(level)
        names, found, messages = (
            self._table if self._table and level == 0.95 else self._leading(level)
        )
        return _warned(found, messages).to_frame(names)

    def _like(self, name: str, value: Any) -> Any:
        """Read one row or several of t or x."""
        known, device = getattr(self._analysis.rows, name), self._analysis.rows.t.device
        if known is None:
            raise ValueError("The model was fitted without covariates, so x must be None.")
        if isinstance(known, Parts):
            rows, like = as_field(name, value).to(device), known.groups[0]
            if not isinstance(like, Tensor):
                return rows
            # Only the padding may differ from that of the data.
            return (torch.as_tensor(value)[None] if np.ndim(value) < like.ndim else rows).to(like)
        rows = torch.as_tensor(value, dtype=torch.float64, device=device).detach()
        shape, size = known.shape[1:], known[0].numel()
        single = rows.numel() == size or (size == 1 and rows.ndim == 1)
        if not single and rows.shape[1:] != shape:
            raise ValueError(f"Rows of {name} need shape {tuple(shape)}, got {tuple(rows.shape)}.")
        return rows.reshape(-1, *shape)

    def _query(self, points: list[Any], x: Any, mask: Any, *, joint: bool = False) -> Query:
        """Ask for f at one set of points, or for its change from a first set to a second."""
        analysis, (points, x) = self._analysis, encode_inputs(self._encoders, points, x)
        given = [self._like("t", t) for t in points]
        t = _side_by_side(_same_rows(*given) if len(given) > 1 else given)
        query = Query(t, (-1.0, 1.0) if len(given) > 1 else (1.0,), joint=joint)
        if x is not None:
            if mask is not None:
                raise ValueError("mask picks the rows to average over, so give it without x.")
            query.t, query.x = _same_rows(t, analysis.with_features(self._like("x", x)))
        elif analysis.rows.x is not None or mask is not None:
            query.picks = analysis.picks(mask)
        return query

    def _effects(self, t0: Any, t1: Any) -> list[Effects]:
        """Return the average effect of one change in t, or without one those of `to_frame`."""
        analysis = self._analysis
        if t0 is None and t1 is None:
            return analysis.headline(self._columns.get("t", []))
        query = None if t0 is None or t1 is None else self._query([t0, t1], None, None)
        if query is None or query.t is None or len(query.t) > 1 or query.x is not None:
            raise ValueError("Give one treatment each as t0 and t1, or neither for the derivative.")
        outcomes = list(range(len(analysis.moment.scale)))
        query.picks = analysis.picks(None)
        return [Effects(query, outcomes, [f"effect on y[{outcome}]" for outcome in outcomes])]

    def _scores(self, t0: Any, t1: Any) -> Scores:
        return Scores(self._analysis, self._effects(t0, t1))

    def _covariates(self) -> Covariates:
        return Covariates.of(self._analysis.all_rows, self._encoders.get("x"))

    @leaves_inference_mode
    def predict(self, t: Any, x: Any = None, *, level: float = 0.95, mask: Any = None) -> Estimate:
        """Return f(t, x) for each row of t. Without x, it is averaged over the data's x.

        `mask` has a boolean for each row of your data, and limits that average to a subgroup.
        """
        return _warned(*self._analysis.answer(self._query([t], x, mask), level))

    @leaves_inference_mode
    def band(self, t: Any, x: Any = None, level: float = 0.95, *, mask: Any = None) -> Estimate:
        """Return the curve as `predict` does, with bounds that hold it at all the t at once."""
        return _warned(*self._analysis.answer(self._query([t], x, mask, joint=True), level))

    @leaves_inference_mode
    def effect(
        self, t0: Any, t1: Any, x: Any = None, *, level: float = 0.95, mask: Any = None
    ) -> Estimate:
        """Return f(t₁, x) − f(t₀, x) for each row. Without x, it is averaged as in `predict`."""
        return _warned(*self._analysis.answer(self._query([t0, t1], x, mask), level))

    @leaves_inference_mode
    def average_derivative(self, *, level: float = 0.95, mask: Any = None) -> Estimate:
        """Return the mean of ∂f/∂t over the rows or a subgroup, for each outcome and treatment."""
        return _warned(*self._analysis.answer(Query(None, picks=self._analysis.picks(mask)), level))

    @leaves_inference_mode
    def scores(self, t0: Any = None, t1: Any = None) -> Tensor:
        """Return each row's debiased score, in the order of your data: its own effect, plus noise.

        Their weighted mean is `effect(t0, t1)`. Without arguments they are of the derivative, or
        of a binary or categorical treatment's levels. Several effects have a column each, and a
        row that the fit left out has NaN.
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
        rows, values = self._analysis.all_rows, covariates.values[:, places]
        return _warned(project(scores.of_sample(), values, rows, names, level), scores.warnings)

    @leaves_inference_mode
    def sensitivity(self, *, level: float = 0.95) -> Sensitivity:
        """Return how the average effect of one treatment fares if the instrument is not valid."""
        return _warned(*self._analysis.sensitivity(level, lambda c: self._covariates().split(c)))

    @leaves_inference_mode
    def weak_iv_set(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Return the Anderson–Rubin set for the treatment's coefficient, or its average derivative.

        It holds with weak instruments, heteroskedasticity and clusters. Its (low, high) pairs may
        be unbounded, and there are none if the instruments contradict each other.
        """
        return self._analysis.weak_iv_set(level)

    def __repr__(self) -> str:
        table, messages = ["The effects take a bootstrap: call to_frame."], list[str]()
        if self._table:
            names, found, messages = self._table
            table = found.as_table(names)
        lines = [self._heading, "", *table, ""]
        lines.append(
            f"First-stage F: {self.first_stage_f:.1f} (robust {self.robust_first_stage_f:.1f})"
        )
        if self._is_weak:
            lines.append(f"Effective F: {self.effective_f:.1f}")
        if self._weak_iv_set is not None:
            lines[-1] += f"; 95% Anderson–Rubin set: {in_words(self._weak_iv_set)}"
        untestable = math.isnan(self.overid_pvalue)
        test = "exactly identified, not testable" if untestable else f"p = {self.overid_pvalue:.3f}"
        lines.append(f"Moment restriction: {test}")
        if self.std_errors is None:
            outcome = TEST_RESULTS[self._analysis.result.test_result]
            lines.append(textwrap.fill(f"Control function: {outcome}", 88))
        lines += [textwrap.fill(f"Note: {note}", 88) for note in self.notes]
        lines += [textwrap.fill(f"Warning: {text}", 88) for text in self.warnings + messages]
        return "\n".join(lines)


def _warned(answer: T, messages: list[str]) -> T:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
    return answer


def _side_by_side(points: Sequence[Any]) -> Any:
    """Stack treatments along a second axis."""
    try:
        stacked = tree_map(lambda *parts: torch.stack(parts, 1), *map(first_group, points))
    except RuntimeError as error:
        raise ValueError("t0 and t1 need the same shape. Pad both to one length.") from error
    return stacked if isinstance(stacked, Tensor) else Parts([stacked])


def _same_rows(a: Any, b: Any) -> tuple[Any, Any]:
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise ValueError(f"Give one row or the same number of rows, not {len(a)} and {len(b)}.")
    index = torch.arange(max(len(a), len(b)), device=a.device)
    return a[index % len(a)], b[index % len(b)]
