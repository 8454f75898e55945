"""Growing a regression term by term, as far as the evidence goes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, product

import torch
from torch import Tensor

from smm_lightning.maths.linalg import cross, inverse_root
from smm_lightning.nuisance.selection import THRESHOLD, Groups, ProductSearch, select
from smm_lightning.start.terms import (
    ALL,
    Dictionary,
    Factor,
    Term,
    Variables,
    has_role,
    is_causal,
    is_control,
)

# Each round offers the most promising products of a term in use and one more factor.
ROUNDS, OFFERS, MAX_FACTORS = 5, 12, 3
# The threshold of a term that is always in use, and its penalty.
ALWAYS, FREE = -math.inf, 1e-8
# The log evidence that a term needs for being in f, and again for being rough.
PRIOR_ODDS = 2.0
# What boosted trees need beyond that, or they would replace exact terms that fit as well.
TREES = 8.0


@dataclass
class Regression:
    """Terms with their coefficients."""

    dictionary: Dictionary
    coefficients: dict[Term, Tensor]

    def __call__(self, variables: Variables) -> Tensor:
        total = torch.zeros_like(variables["t"][:, :1])
        for term, coefficients in self.coefficients.items():
            total = total + self.dictionary.columns(term, variables) @ coefficients
        return total

    @property
    def is_controlled(self) -> bool:
        return any(has_role(term, "v") for term in self.coefficients)

    def only(self, wanted: Callable[[Term], bool]) -> "Regression":
        return replace(self, coefficients={t: c for t, c in self.coefficients.items() if wanted(t)})

    def plus(self, other: "Regression") -> "Regression":
        return replace(self, coefficients=other.coefficients | self.coefficients)


def threshold(term: Term, choices: int) -> float:
    """Return the log evidence that a term needs, if each factor had this many columns to be in."""
    roles = [factor.role for factor in term]
    picks = roles.count("x") + roles.count("mean") + 2 * (roles.count("t") > 1)
    penalties = is_causal(term) + any(factor.shape == "rough" for factor in term)
    trees = TREES * (is_causal(term) and "effect" in roles)
    return PRIOR_ODDS * penalties + trees + picks * math.log(max(choices, 1))


class Search:
    """A regression of y on the terms that have been offered to it.

    Terms in t are centred given x, so that x alone identifies no effect. Rows are weighted by any
    `precision`. With `two_stage`, terms are chosen by their mean given z and x, for y less what
    that leaves out of the latest fit. Those means are then only instruments for the coefficients,
    which hold however poor the first stages are.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        y: Tensor,
        *,
        two_stage: bool = False,
        precision: Tensor | None = None,
    ) -> None:
        y = dictionary.within(y)
        self.dictionary, self.y, self.two_stage = dictionary, y, two_stage
        sampling = dictionary.sampling
        if precision is not None:
            sampling = sampling.weighted(precision)
        self.weight, self.labels = sampling.weight, sampling.clusters
        self.variables = dictionary.sample
        self.sizes: dict[Term, int] = {}
        self.design, self.gram = y[:, :0], y.new_zeros(0, 0)
        self.penalties, self.thresholds = y.new_zeros(0), y.new_zeros(0)
        self.target, self.residual = y, y - self.weight @ y

    def _columns(self, term: Term, *, actual: bool = False) -> Tensor:
        if self.two_stage and is_causal(term) and not actual:
            columns = self.dictionary.term(term, self.variables, expected=True)
        else:
            columns = self.dictionary.columns(term, self.variables)
        return self.dictionary.within(columns - self.dictionary.usual(term))

    def offer(self, thresholds: dict[Term, float], penalty: float = math.inf) -> None:
        """Add terms to choose from. With a finite `penalty` they are in use from the start."""
        blocks = {term: self._columns(term) for term in thresholds if term not in self.sizes}
        if not (blocks := {term: block for term, block in blocks.items() if block.shape[1]}):
            return
        old, self.design = len(self.gram), torch.cat([self.design, *blocks.values()], 1)
        edge = cross(self.design, self.design[:, old:], self.weight)
        self.gram = torch.cat([torch.cat([self.gram, edge[:old]], 1), edge.T])
        self.sizes |= {term: block.shape[1] for term, block in blocks.items()}
        new = self.y.new_tensor([thresholds[term] for term in blocks])
        self.thresholds = torch.cat([self.thresholds, new])
        self.penalties = torch.cat(
            [self.penalties, torch.full_like(new, penalty).masked_fill(new == ALWAYS, FREE)]
        )

    def _instrumented(self, terms: list[Term], penalties: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients of penalised two-stage least squares, and their residual."""
        used = penalties.isfinite()
        actual = torch.cat([self._columns(term, actual=True) for term in terms], 1)
        moments = cross(self.design[:, used], torch.cat([actual, self.y], 1), self.weight)
        moments = inverse_root(self.gram[used][:, used]).T @ moments
        slopes, loadings = moments.tensor_split([actual.shape[1]], 1)
        found = torch.linalg.solve(slopes.T @ slopes + penalties[used].diag(), slopes.T @ loadings)
        coefficients = found.new_zeros(len(used), found.shape[1])
        coefficients[used] = found
        return coefficients, self.y - actual @ found

    def fit(self, *, choose: bool = True) -> Regression:
        sizes = list(self.sizes.values())
        groups = Groups.of(
            self.design, self.gram, sizes, self.target, self.residual, self.weight, self.labels
        )
        if choose:
            self.penalties = select(groups, self.penalties, self.thresholds)
        used = list(compress(self.sizes, self.penalties.isfinite().tolist()))
        if self.two_stage:
            penalties = groups.by_column(self.penalties)
            coefficients, self.residual = self._instrumented(used, penalties)
            self.target = self.residual + self.design @ coefficients
        else:
            coefficients = groups.coefficients(self.penalties)
            self.residual = self.y - self.design @ coefficients
        blocks = dict(zip(self.sizes, coefficients.split(sizes), strict=True))
        return Regression(self.dictionary, {term: blocks[term] for term in used})

    def _promise(self, parents: list[Term], factors: list[Factor]) -> dict[Term, float]:
        """Return the rough log evidence of products. Only one factor of each may be a curve."""
        known = dict(zip(self.sizes, self.design.split(list(self.sizes.values()), 1), strict=True))
        blocks = {p: known[p] if p in known else self._columns(p) for p in parents}
        straight = {parent: block for parent, block in blocks.items() if block.shape[1] == 1}
        value = partial(self.dictionary.factor, variables=self.variables)
        gains: dict[Term, float] = {}
        if lines := [factor for factor in factors if factor.shape == "line"]:
            search = ProductSearch(list(blocks.values()), self.residual, self.weight)
            found = search.times_lines(torch.cat(list(map(value, lines)), 1)).flatten().tolist()
            gains |= {(*p, f): g for (p, f), g in zip(product(blocks, lines), found, strict=True)}
        search = ProductSearch(list(straight.values()), self.residual, self.weight)
        for shape in sorted({factor.shape for factor in factors} - {"line"}):
            curves = [factor for factor in factors if factor.shape == shape]
            found = search.times_groups(list(map(value, curves))).flatten().tolist()
            gains |= {
                (*p, f): g for (p, f), g in zip(product(straight, curves), found, strict=True)
            }
        return gains

    def _is_new(self, term: Term) -> bool:
        """Whether a product may be offered. f cannot depend on t's means, and g not on t."""
        distinct = len({factor[:2] for factor in term}) == len(term)
        allowed = not has_role(term, "usual", "t" if is_control(term) else "mean")
        return distinct and allowed and term not in self.sizes

    def _best_products(self, terms: list[Term], factors: list[Factor], most: int) -> list[Term]:
        parents = [
            t for t in dict.fromkeys(terms) if len(t) < most and all(f.column != ALL for f in t)
        ]
        gains = {tuple(sorted(t)): gain for t, gain in self._promise(parents, factors).items()}
        promising = [
            term for term, gain in gains.items() if gain > THRESHOLD and self._is_new(term)
        ]
        return sorted(promising, key=gains.__getitem__, reverse=True)[:OFFERS]

    def grow(
        self,
        roots: list[Term],
        factors: list[Factor],
        most: int = MAX_FACTORS,
        rounds: int = ROUNDS,
    ) -> Regression:
        """Fit, and offer the `roots` and the terms in use times `factors`, while that helps."""
        choices = len({factor[:2] for factor in factors})
        self.fit(choose=False)
        found = self.fit()
        for _ in range(rounds):
            if factors:
                best = self._best_products([*roots, *found.coefficients], factors, most)
                self.offer({term: threshold(term, choices) for term in best})
            before, found = found, self.fit()
            if found.coefficients.keys() == before.coefficients.keys():
                break
        return found
