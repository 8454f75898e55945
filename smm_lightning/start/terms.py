"""The terms of the sparse IV regression: products of lines and curves in single columns."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import mean_and_scale, partial_out, regress, with_constant
from smm_lightning.nuisance.curves import Curves, worth_a_curve
from smm_lightning.objectives.control_function import Modifiers
from smm_lightning.objectives.design import Design, Rows
from smm_lightning.start.nuisances import fit_nuisances

# Standardised columns, by role.
Variables = dict[str, Tensor]
ALL = -1
# The covariates that may get curves.
MAX_CURVED = 64


class Factor(NamedTuple):
    """A line or a curve in one column of a role, or the lines in `ALL` its columns.

    | role | columns |
    |---|---|
    | t, x | the treatments and the covariates |
    | mean, scale, v | μ, σ and v |
    | usual | the mean of t given x alone |
    | moved, residual | μ less that, and t − μ |
    | rank | the covariates' ranks |
    | effect, confounding | the boosted trees for y's slopes along those two |
    """

    role: str
    column: int = ALL
    shape: str = "line"


Term = tuple[Factor, ...]


def has_role(term: Term, *roles: str) -> bool:
    return any(factor.role in roles for factor in term)


def is_control(term: Term) -> bool:
    """Whether a term has mean zero given z and x, and so stands for confounding."""
    return has_role(term, "residual", "v")


def is_causal(term: Term) -> bool:
    """Whether a term is a part of f."""
    return not is_control(term)


def is_line(term: Term) -> bool:
    return len(term) < 2 and all(factor.shape == "line" for factor in term)


class Dictionary:
    """Evaluates terms. Its scales, knots, trees and first stages come from its `sample` of rows."""

    def __init__(self, design: Design, rows: Rows, y: Tensor) -> None:
        assert design.treatment_model is not None
        self.design, self.rows, self.y = design, rows.batch, y
        self.treatment_model = design.treatment_model
        self.sampling = design.sampling(self.rows)
        self.weight = self.sampling.weight
        self.within = self.rows.panel.within
        raw = self._raw(rows)
        self.nuisances = fit_nuisances(y, raw, self.sampling, self.rows.panel)
        ranked = worth_a_curve(raw["x"], y, MAX_CURVED)
        trees = [tree for role in self.nuisances.slopes.values() for tree in role]
        self.modifiers = Modifiers(ranked, Curves.ranks(raw["x"][:, ranked]), trees)
        raw |= self._of_covariates(raw["x"], self.sampling.folds)
        self._units = {role: mean_and_scale(v, self.weight) for role, v in raw.items()}
        self.sample = self._standardised(raw)
        # The mean of a curve in t also follows t's spread.
        self._usual_scale = self.treatment_model.usual_scale(raw["x"])
        self._curves: dict[Factor, tuple[Curves, Tensor]] = {}
        self._first_stages: dict[Factor, Tensor] = {}
        self._leaks: dict[Term, Tensor] = {}
        self._moved_slopes: list[Term] = []
        self._usual: dict[Term, Tensor] = {}

    def _raw(self, rows: Rows) -> Variables:
        conditional, t = rows.conditional, self.design.units.treatments(rows.batch)
        assert conditional is not None
        return {
            "t": t,
            "x": self.design.units.split(rows.u)[1],
            "mean": conditional.mean,
            "scale": conditional.scale.expand_as(t),
            "v": self.treatment_model.control_basis(conditional),
            "usual": conditional.usual,
            "moved": conditional.moved,
            "residual": t - conditional.mean - self.design.level_of_t(rows.batch),
        }

    def _of_covariates(self, x: Tensor, folds: Tensor | None = None) -> Variables:
        found = {"rank": self.modifiers.ranks(x[:, self.modifiers.ranked])}
        for role, trees in self.nuisances.slopes.items():
            found[role] = torch.cat([x[:, :0], *(own(x, folds) for own in trees)], 1)
        return found

    def _standardised(self, raw: Variables) -> Variables:
        units = {role: self._units[role] for role in raw}
        return {
            role: raw[role] if role == "v" else (raw[role] - centre) / scale.clamp_min(1e-6)
            for role, (centre, scale) in units.items()
        }

    def inputs(self, batch: Batch) -> Variables:
        """Return the variables that the terms of f itself need."""
        units = self.design.units
        x = units.split(units.instruments(batch))[1]
        return self._standardised({"t": units.treatments(batch), "x": x, **self._of_covariates(x)})

    def with_treatment(self, inputs: Variables, batch: Batch) -> Variables:
        """Return the `inputs` with the treatments of other rows that have the same x."""
        return inputs | self._standardised({"t": self.design.units.treatments(batch)})

    def factor(self, factor: Factor, variables: Variables) -> Tensor:
        role, column, shape = factor
        values = variables[role]
        if shape == "line":
            return values if column == ALL else values[:, column, None]
        if role == "v":
            axes = self.treatment_model.directions
            return values[:, axes:].unflatten(1, (axes, -1))[:, column]
        if factor not in self._curves:
            curves = Curves.of(self.sample[role][:, column, None], shape)
            self._curves[factor] = curves, curves(self.sample[role][:, column, None])
        curves, on_sample = self._curves[factor]
        return on_sample if variables is self.sample else curves(values[:, column, None])

    def _instruments(self, factor: Factor, variables: Variables) -> Tensor:
        """Return functions of z and x that predict a factor in t."""
        if factor.shape == "line":
            return with_constant(torch.cat([variables["mean"], variables["usual"]], 1))
        mean, scale = (variables[role][:, factor.column, None] for role in ("mean", "scale"))
        curved = self.factor(Factor("mean", factor.column, "smooth"), variables)
        return with_constant(torch.cat([mean, curved, scale, scale * mean], 1))

    def _regress(self, target: Tensor, columns: Tensor) -> Tensor:
        return regress(self.within(target), self.within(columns), self.weight)

    def expected(self, factor: Factor, variables: Variables) -> Tensor:
        """Return a factor's mean given z and x, by a first-stage regression."""
        if factor.role != "t":
            return self.factor(factor, variables)
        if factor not in self._first_stages:
            pair = self.factor(factor, self.sample), self._instruments(factor, self.sample)
            self._first_stages[factor] = self._regress(*pair)
        return self._instruments(factor, variables) @ self._first_stages[factor]

    def term(self, term: Term, variables: Variables, *, expected: bool = False) -> Tensor:
        """Return a term's columns, or their mean given z and x. One factor may have several."""
        product = torch.ones_like(variables["t"][:, :1])
        for factor in term:
            product = product * (self.expected if expected else self.factor)(factor, variables)
        return product

    def usual(self, term: Term) -> Tensor:
        """Return a term's mean given x on the sample, if there is an x and the term has t in it."""
        in_t, usual = tuple(factor for factor in term if factor.role == "t"), self.sample["usual"]
        rest = self.term(tuple(factor for factor in term if factor.role != "t"), self.sample)
        if in_t not in self._usual:
            values, columns = self.term(in_t, self.sample), [with_constant(usual)]
            if usual.shape[1] and not is_line(in_t):
                curves = (Factor("usual", factor.column, "smooth") for factor in in_t)
                columns += [self.factor(curve, self.sample) for curve in curves]
                columns += [self._usual_scale, self._usual_scale * usual]
            mean = values - partial_out(values, torch.cat(columns, 1), self.weight)
            self._usual[in_t] = mean if in_t and usual.shape[1] else 0 * mean
        return self._usual[in_t] * rest

    def keep_out_of_g(self, slopes: Iterable[Term]) -> None:
        """Make g uncorrelated with the instruments of these products of t and a covariate.

        Its mean given z and x is never quite zero. Where t takes few values, its terms can cancel
        but for that, and would take the place of such a product.
        """
        self._moved_slopes = [(t._replace(role="moved"), covariate) for t, covariate in slopes]
        self._leaks.clear()

    def _outside_g(self, variables: Variables) -> Tensor:
        slopes = [self.term(term, variables) for term in self._moved_slopes]
        return torch.cat([self._instruments(Factor("t"), variables), *slopes], 1)

    def columns(self, term: Term, variables: Variables) -> Tensor:
        """Return a term's columns. Those of g are uncorrelated with the slopes' instruments."""
        values = self.term(term, variables)
        if not is_control(term):
            return values
        if term not in self._leaks:
            pair = self.term(term, self.sample), self._outside_g(self.sample)
            self._leaks[term] = self._regress(*pair)
        return values - self._outside_g(variables) @ self._leaks[term]
