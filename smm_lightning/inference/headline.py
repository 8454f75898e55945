"""The rows of a summary's table, and their names.

A network's are each level's effect against the first, or else a derivative.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.inference.query import Query
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat, indicator_runs

# A value of t that has this share of the rows is a heap. Knots are so many of t's deviations apart.
HEAP, KNOT_GAP = 0.05, 0.5


def of_outcome(name: str, outcome: int, outcomes: int, columns: Mapping[str, list[str]]) -> str:
    """Put the outcome before a name, if there are several."""
    if outcomes == 1:
        return name
    known = columns.get("y", [])
    return f"{known[outcome] if len(known) == outcomes else f'y[{outcome}]'}: {name}"


def parameter_names(model: nn.Module, columns: Mapping[str, list[str]], rows: Batch) -> list[str]:
    """Name a linear model's weights after their columns, and other entries by their index."""
    if type(model) is nn.Linear:
        outcomes, width = model.weight.shape
        inputs = columns.get("t", []) + columns.get("x", [])
        if outcomes > 1 and "t" not in columns:
            treatments = rows.t[0].numel()
            inputs = [f"t[{place}]" for place in range(treatments)]
            inputs += [f"x[{place}]" for place in range(width - treatments)]
        if len(inputs) == width:
            pairs = [(name, outcome) for outcome in range(outcomes) for name in inputs]
            pairs += [("constant", own) for own in range(outcomes) if model.bias is not None]
            return [of_outcome(*pair, outcomes, columns) for pair in pairs]
    return [
        f"{name}[{', '.join(map(str, index))}]" if p.numel() > 1 else name
        for name, p in model.named_parameters()
        for index in itertools.product(*map(range, p.shape))
    ]


class Effects(NamedTuple):
    """A query, with the places and names of those of its flat values that count."""

    query: Query
    places: list[int]
    names: list[str]


def knots_of(t: Tensor) -> dict[int, Tensor]:
    """Return well-supported values for each column that has heaps, as a capped or rounded one does.

    Rows next to a heap differ from those in it by their confounders, and z hardly moves any row
    between the two. So the data say nothing of a derivative there.
    """
    found = {}
    for place, column in enumerate(flat(t).double().unbind(1)):
        values, counts = column.unique(return_counts=True)
        if len(values) < 2 or counts.max() < max(HEAP * len(column), 3):
            continue
        quantiles = spread(column.sort().values, 41)[1:-1].unique()
        by_size = counts[torch.searchsorted(values, quantiles)].argsort(
            descending=True, stable=True
        )
        knots, gap = list[float](), KNOT_GAP * float(column.std())
        for value in quantiles[by_size].tolist():
            if all(abs(value - knot) >= gap for knot in knots):
                knots.append(value)
        found[place] = column.new_tensor(sorted(knots)) if len(knots) > 1 else values[[0, -1]]
    return found


def between_labels(t: Tensor, outcomes: int, names: Mapping[str, list[str]]) -> list[Effects]:
    """Return the effects of one column of codes, which the model looks up in a table."""
    (first, *others), name = t.double().unique(dim=0), names.get("t", ["0"])[0]
    return [
        Effects(
            Query(torch.stack([first, code])[None], (-1.0, 1.0)),
            list(range(outcomes)),
            [
                of_outcome(f"effect[{name}={code.item():g}]", own, outcomes, names)
                for own in range(outcomes)
            ],
        )
        for code in others
    ]


def headline(
    t: Tensor,
    outcomes: int,
    names: Mapping[str, list[str]],
    slope: Query,
    *,
    high_dimensional: bool,
) -> list[Effects]:
    """Return the effects of all columns of t. While one changes, the others keep their values.

    Those that are not binary get the `slope`.
    """
    columns = flat(t).double()
    width, low, high = columns.shape[1], columns.amin(0), columns.amax(0)
    treatments = names["t"] if len(names.get("t", [])) == width else range(width)
    two_valued = (
        ((columns == low) | (columns == high)).all(0) & (low < high) & (not high_dimensional)
    )

    def named(kind: str, column: int, outcome: int) -> str:
        return of_outcome(f"{kind}[{treatments[column]}]", outcome, outcomes, names)

    found = []
    for group in indicator_runs(columns == high, two_valued.nonzero()[:, 0].tolist()):
        first, sets = low.clone(), torch.zeros_like(two_valued)
        sets[group] = True
        if (columns == high)[:, group].any(1).all():
            # Every level has an indicator, the first one too.
            first[group[0]], group = high[group[0]], group[1:]
        for column in group:
            level = low.clone()
            level[column] = high[column]
            points = torch.stack([first, level]).view(1, 2, *t.shape[1:])
            query = Query(points, (-1.0, 1.0), sets=sets.view(t.shape[1:]))
            labels = [named("effect", column, outcome) for outcome in range(outcomes)]
            found.append(Effects(query, list(range(outcomes)), labels))
    if others := (~two_valued).nonzero()[:, 0].tolist():
        pairs = [(column, outcome) for outcome in range(outcomes) for column in others]
        places = [outcome * width + column for column, outcome in pairs]
        labels = [
            named("average slope" if column in slope.knots else "average derivative", column, own)
            for column, own in pairs
        ]
        found.append(Effects(slope, places, labels))
    return found
