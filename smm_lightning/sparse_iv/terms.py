"""The terms of the sparse IV regression: products of lines and curves in single columns."""

from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.maths.linalg import mean_and_scale, regress, with_constant
from smm_lightning.objectives.design import Design, Rows
from smm_lightning.regression.curves import Curves
from smm_lightning.regression.ridge import ridge

# Standardised columns, by role.
Variables = dict[str, Tensor]
ALL = -1


class Factor(NamedTuple):
    """A line or a curve in one column of a role, or the lines in `ALL` its columns.

    | role | columns |
    |---|---|
    | t, x | the treatments and the covariates |
    | mean, scale, v | μ, σ and v |
    | usual | the mean of t given x alone |
    | residual | t − μ |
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
    """Evaluates terms. Its scales, knots and first stages come from its `sample` of rows."""

    def __init__(self, design: Design, parts: list[Rows]) -> None:
        assert design.treatment_model is not None
        self.design = design
        self.treatment_model = design.treatment_model
        self.rows = concatenate([p.batch for p in parts])
        self.weight = self.rows.shares()
        z, x = self.design.units.split(torch.cat([p.u for p in parts]))
        self._z_given_x = ridge(z, x, self.weight) if x.shape[1] else None
        raws = list(map(self._raw, parts))
        raw = {role: torch.cat([own[role] for own in raws]) for role in raws[0]}
        self._units = {role: mean_and_scale(v, self.weight) for role, v in raw.items()}
        self.sample = self._standardised(raw)
        self._curves: dict[Factor, Curves] = {}
        self._first_stages: dict[Factor, Tensor] = {}
        self._leaks: dict[Term, Tensor] = {}

    def _raw(self, rows: Rows) -> Variables:
        conditional = rows.conditional
        t = self.design.units.treatments(rows.batch)
        x = self.design.units.split(rows.u)[1]
        assert conditional is not None
        usual = x
        if self._z_given_x is not None:
            level, line = self._z_given_x
            usual = self.treatment_model.mean(
                torch.cat([torch.addmm(level, x, line.coefficients), x], 1)
            )
        return {
            "t": t,
            "x": x,
            "mean": conditional.mean,
            "scale": conditional.scale.expand_as(t),
            "v": self.treatment_model.control_basis(conditional),
            "usual": usual,
            "residual": t - conditional.mean,
        }

    def _standardised(self, raw: Variables) -> Variables:
        units = {role: self._units[role] for role in raw}
        return {
            role: raw[role] if role == "v" else (raw[role] - centre) / scale.clamp_min(1e-6)
            for role, (centre, scale) in units.items()
        }

    def variables(self, rows: Rows) -> Variables:
        return self._standardised(self._raw(rows))

    def inputs(self, batch: Batch) -> Variables:
        """Return the variables that the terms of f itself need."""
        units = self.design.units
        x = self.design.units.split(units.instruments(batch))[1]
        return self._standardised({"t": units.treatments(batch), "x": x})

    def factor(self, factor: Factor, variables: Variables) -> Tensor:
        role, column, shape = factor
        values = variables[role]
        if shape == "line":
            return values if column == ALL else values[:, column, None]
        if role == "v":
            axes = self.treatment_model.directions
            return values[:, axes:].unflatten(1, (axes, -1))[:, column]
        if factor not in self._curves:
            self._curves[factor] = Curves.of(self.sample[role][:, column, None], shape)
        return self._curves[factor](values[:, column, None])

    def _instruments(self, factor: Factor, variables: Variables) -> Tensor:
        """Return functions of z and x that predict a factor in t."""
        if factor.shape == "line":
            return with_constant(torch.cat([variables["mean"], variables["usual"]], 1))
        mean, scale = (variables[role][:, factor.column, None] for role in ("mean", "scale"))
        curved = self.factor(Factor("mean", factor.column, "smooth"), variables)
        return with_constant(torch.cat([mean, curved, scale, scale * mean], 1))

    def expected(self, factor: Factor, variables: Variables) -> Tensor:
        """Return a factor's mean given z and x, by a first-stage regression."""
        if factor.role != "t":
            return self.factor(factor, variables)
        if factor not in self._first_stages:
            pair = self.factor(factor, self.sample), self._instruments(factor, self.sample)
            self._first_stages[factor] = regress(*pair, self.weight)
        return self._instruments(factor, variables) @ self._first_stages[factor]

    def term(self, term: Term, variables: Variables, *, expected: bool = False) -> Tensor:
        """Return a term's columns, or their mean given z and x. One factor may have several."""
        product = torch.ones_like(variables["t"][:, :1])
        for factor in term:
            product = product * (self.expected if expected else self.factor)(factor, variables)
        return product

    def columns(self, term: Term, variables: Variables) -> Tensor:
        """Return a term's columns. Those of g are uncorrelated with the line's instruments."""
        values = self.term(term, variables)
        if not is_control(term):
            return values
        if term not in self._leaks:
            pair = self.term(term, self.sample), self._instruments(Factor("t"), self.sample)
            self._leaks[term] = regress(*pair, self.weight)
        return values - self._instruments(Factor("t"), variables) @ self._leaks[term]
