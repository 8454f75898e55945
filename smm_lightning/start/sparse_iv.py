"""The sparse IV regression: two-stage least squares, with the terms that the data call for."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import FOLDS
from smm_lightning.maths.linalg import partial_out, with_constant
from smm_lightning.nuisance.curves import worth_a_curve
from smm_lightning.nuisance.selection import THRESHOLD, ProductSearch
from smm_lightning.nuisance.trees import Trees, grow_trees
from smm_lightning.start.search import ALWAYS, MAX_FACTORS, OFFERS, Regression, Search, threshold
from smm_lightning.start.terms import (
    MAX_CURVED,
    Dictionary,
    Factor,
    Term,
    has_role,
    is_causal,
    is_control,
    is_line,
)

# Trees and training follow the level in x too, so the search for its terms is kept short.
LEVEL_ROUNDS = 2
USUAL = (Factor("usual"),)
# Rejecting the control function loses what the instruments blur of a curve. If they see less of it
# than this share, the odds that a rejection needs grow in proportion.
WELL_SEEN = 0.1


def _lines(dictionary: Dictionary, role: str) -> list[Factor]:
    return [Factor(role, column) for column in range(dictionary.sample[role].shape[1])]


def _curves(
    dictionary: Dictionary, role: str, shapes: tuple[str, ...] = ("smooth", "rough")
) -> list[Factor]:
    columns = worth_a_curve(dictionary.sample[role], dictionary.y, MAX_CURVED).tolist()
    return [Factor(role, column, shape) for column in columns for shape in shapes]


def _roots(factors: list[Factor]) -> list[Term]:
    """Return the constant and some lines, whose products are tried even if they are not in use."""
    return [(), *((f,) for f in factors if f.shape == "line" and f.column < MAX_CURVED)]


def _alone(factors: list[Factor]) -> dict[Term, float]:
    return {(f,): threshold((f,), 1) + math.log(len({f.column for f in factors})) for f in factors}


def _by_moments(search: Search, covariates: list[Factor]) -> Regression:
    """The instruments blur a curve in t, so a rough one would only follow noise."""
    dictionary = search.dictionary
    search.offer(_alone(_curves(dictionary, "t", ("smooth",))))
    return search.grow(_roots(_lines(dictionary, "t") + covariates), covariates)


def _needs_mean(found: Regression) -> bool:
    """Whether μ predicts y by itself, which refutes the control function."""
    return any(is_causal(term) and has_role(term, "mean") for term in found.coefficients)


def _is_curve_in_t(factor: Factor) -> bool:
    return factor.role == "t" and factor.shape != "line"


def _has_curve_in_t(term: Term) -> bool:
    return any(map(_is_curve_in_t, term))


def _curvature_seen(curves: Regression) -> float:
    """Return the share of their variance beyond a line that is left in their mean given z and x."""
    dictionary, sample = curves.dictionary, curves.dictionary.sample
    lines = with_constant(torch.cat([sample["t"], sample["mean"], sample["usual"]], 1))

    def variance(*, expected: bool) -> float:
        parts = [
            (dictionary.term(term, sample, expected=expected) - dictionary.usual(term)) @ own
            for term, own in curves.coefficients.items()
        ]
        rest = partial_out(
            dictionary.within(torch.stack(parts).sum(0)),
            dictionary.within(lines),
            dictionary.weight,
        )
        return float(dictionary.weight @ rest.square().sum(1)) + 1e-12

    return variance(expected=True) / variance(expected=False)


def _by_control_function(search: Search, covariates: list[Factor]) -> Regression:
    """The control function may have products with x and μ. Its test is left on offer."""
    dictionary = search.dictionary
    axes = [Factor("v", axis) for axis in range(dictionary.treatment_model.directions)]
    smooth = [axis._replace(shape="smooth") for axis in axes]
    # A curve in t that came first would take the place of the curve in v.
    search.offer(_alone(axes[:1] + smooth[:1]), penalty=1e-4)
    search.offer(_alone(axes) | _alone(smooth) | _alone(_curves(dictionary, "t")))
    means = _lines(dictionary, "mean") + _curves(dictionary, "mean")
    varying = [(mean, axes[0]) for mean in means if mean.shape != "rough"]
    search.offer({term: threshold(term, len(axes)) for term in varying})
    treatments = _lines(dictionary, "t")
    found = search.grow(_roots(treatments + axes[:2] + covariates), treatments + covariates + means)
    # A curve in t may have taken up confounding. A curve in μ would then be needed to undo it.
    curves = found.only(_has_curve_in_t)
    if curves.coefficients:
        columns = {f.column for term in curves.coefficients for f in term if _is_curve_in_t(f)}
        needed = THRESHOLD + math.log(len(columns) * max(WELL_SEEN / _curvature_seen(curves), 1))
        search.offer({(Factor("mean", column, "smooth"),): needed for column in sorted(columns)})
        if _needs_mean(tested := search.fit()):
            return tested
    return found


def _in_covariates(
    search: Search, known: Iterable[Term], factors: list[Factor], most: int
) -> Regression:
    """Regress on terms in x alone, of which the `known` ones are offered first."""
    choices = len({factor.column for factor in factors})
    search.offer({(): ALWAYS, (Factor("x"),): 0.0})
    search.offer({term: threshold(term, choices) for term in sorted(known)})
    return search.grow(_roots(factors), factors, most, LEVEL_ROUNDS)


def _with_broad_effects(search: Search) -> Regression:
    """Let slopes also follow the boosted trees, and a line in the ranks of all covariates.

    They come last, as they would hide a few exact terms behind a rough likeness.
    """
    dictionary = search.dictionary
    effects = [Factor("rank"), *_lines(dictionary, "effect")]
    of_t = product(effects, _lines(dictionary, "t"))
    of_rest = product(effects + _lines(dictionary, "confounding"), _lines(dictionary, "residual"))
    search.offer({term: threshold(term, 1) for term in chain(of_rest, of_t)})
    search.fit()
    return search.fit()


def _from_a_line(dictionary: Dictionary, *, two_stage: bool) -> Search:
    level, precision, _ = dictionary.nuisances
    search = Search(dictionary, dictionary.y - level, two_stage=two_stage, precision=precision)
    search.offer({(): ALWAYS, (Factor("t"),): ALWAYS, USUAL: ALWAYS, (Factor("x"),): 0.0})
    return search


def _plain_slopes(dictionary: Dictionary) -> dict[Term, float]:
    """Return the products of t and a covariate that the moments alone show, with thresholds.

    Where z moves little of t, g takes up most of such a product, and a search would overlook it.
    """
    search, x = _from_a_line(dictionary, two_stage=True), dictionary.sample["x"]
    search.fit(choose=False)
    gains: dict[Term, float] = {}
    for column, moved in enumerate(dictionary.within(dictionary.sample["moved"]).split(1, 1)):
        # Centred so, a product has nothing in common with t's own slope.
        strength = search.weight * moved[:, 0].square()
        centred = x - strength @ x / strength.sum().clamp_min(1e-300)
        found = ProductSearch([moved], search.residual, search.weight).times_lines(centred)
        found = found / dictionary.design.design_effect
        slopes = [(Factor("t", column), line) for line in _lines(dictionary, "x")]
        gains |= dict(zip(slopes, found[0].tolist(), strict=True))
    best = sorted(gains, key=gains.__getitem__, reverse=True)[:OFFERS]
    needed = {term: threshold(term, x.shape[1]) for term in best}
    return {term: needed[term] for term in best if gains[term] > needed[term]}


def _effects(dictionary: Dictionary, controlled: bool) -> Regression:
    """Search for the terms in t, and any of g, beside the part of x that moves t."""
    covariates = _lines(dictionary, "x") + _curves(dictionary, "x")
    search = _from_a_line(dictionary, two_stage=not controlled)
    if covariates and controlled:
        search.offer(slopes := _plain_slopes(dictionary))
        dictionary.keep_out_of_g(slopes)
    if dictionary.rows.fixed_effects is not None:
        # Curves in t are centred by curves in its usual value, whose part within levels the
        # learner of the level cannot have found.
        search.offer({(curve,): 0.0 for curve in _curves(dictionary, "usual")})
    if covariates or controlled:
        search.offer({(Factor("residual"),): ALWAYS})
    found = (_by_control_function if controlled else _by_moments)(search, covariates)
    if covariates and not _needs_mean(found):
        found = _with_broad_effects(search)
    return _effects(dictionary, controlled=False) if _needs_mean(found) else found


def fit_sparse_iv(dictionary: Dictionary, *, controlled: bool) -> Regression:
    """Return the terms of f, and if `controlled` those of g.

    The terms in t come first, and no term in x that is left out or shrunk can bias them. The terms
    in x alone are then found again.
    """
    lines, sample, y = _lines(dictionary, "x"), dictionary.sample, dictionary.y
    found = _effects(dictionary, controlled)
    if not lines:
        return found
    kept = found.only(lambda term: has_role(term, "t") or is_control(term))
    known = {
        term
        for term in found.coefficients.keys() - kept.coefficients.keys()
        if not has_role(term, "usual")
    }
    search = Search(dictionary, y - kept(sample))
    baseline = _in_covariates(search, known, lines + _curves(dictionary, "x"), MAX_FACTORS)
    # The terms of g hold the errors of the treatment model's own slopes, which would pass for
    # signal.
    kept = kept.plus(baseline.only(lambda term: not is_line(term)))
    search = Search(dictionary, y - kept.only(is_causal)(sample))
    return kept.plus(_in_covariates(search, filter(is_line, baseline.coefficients), lines, 1))


def _has_t(term: Term) -> bool:
    return has_role(term, "t")


@dataclass
class Baseline:
    """A regression, and trees on x for what it leaves."""

    regression: Regression
    trees: Trees | None

    @classmethod
    def of(cls, regression: Regression) -> "Baseline":
        dictionary, sample = regression.dictionary, regression.dictionary.sample
        if not dictionary.nuisances.level.any():
            return cls(regression, None)
        residual = dictionary.within(dictionary.y - regression(sample))
        return cls(regression, grow_trees(sample["x"], residual, dictionary.sampling))

    @cached_property
    def _in_x(self) -> Regression:
        return self.regression.only(lambda term: is_causal(term) and not _has_t(term))

    @cached_property
    def _range(self) -> tuple[Tensor, Tensor]:
        return self._in_x(self.regression.dictionary.sample).aminmax(dim=0)

    def at(self, batches: list[Batch]) -> Tensor:
        """Return f on batches of new rows with the same x.

        The terms in x alone stay within their range on the sample. A product with a rare dummy
        rests on a few rows, and can be far off on any other that has it.
        """
        dictionary = self.regression.dictionary
        inputs, in_t = dictionary.inputs(batches[0]), self.regression.only(_has_t)
        level = self._in_x(inputs).clamp(*self._range)
        if self.trees:
            # The rows take turns among the folds, which costs less than the mean of all.
            turns = torch.arange(len(level), device=level.device) % FOLDS
            level = level + self.trees(inputs["x"], turns)
        return level + torch.stack([in_t(dictionary.with_treatment(inputs, b)) for b in batches])
