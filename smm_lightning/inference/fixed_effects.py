"""The rows of a summary with fixed effects, and what it reports of those."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.levels import joint_panel, not_alone
from smm_lightning.data.sample import SUMMARY_ROWS, Sample
from smm_lightning.errors import listed
from smm_lightning.maths.linalg import flat
from smm_lightning.objectives.moment import Moment

# A network's score holds some hundred values for each of at most this many rows.
MAX_SCORED = 2 * SUMMARY_ROWS


def _picked(samples: Sequence[Sample], picks: Sequence[Tensor]) -> list[Sample]:
    return [
        replace(
            s,
            rows=s.rows[own],
            total=int(own.sum()),
            places=None if s.places is None else s.places[own],
        )
        for s, own in zip(samples, picks, strict=True)
        if own.any()
    ]


def without_singletons(samples: Sequence[Sample]) -> list[Sample]:
    picks = not_alone([sample.rows for sample in samples])
    return list(samples) if all(own.all() for own in picks) else _picked(samples, picks)


def scored_part(samples: Sequence[Sample]) -> list[Sample]:
    """Return the rows that a network's intervals rest on: all, or a panel within them."""
    rows = concatenate([sample.rows for sample in samples])
    picks = torch.zeros(len(rows), dtype=torch.bool, device=rows.y.device)
    picks[rows.subpanel_places(MAX_SCORED)] = True
    return without_singletons(_picked(samples, picks.split([len(s.rows) for s in samples])))


def effects_table(
    moment: Moment,
    parts: Sequence[Batch],
    labels: Mapping[str, Mapping[int, str]],
    outcomes: list[str],
) -> dict[str, list[Any]]:
    """Return the columns of `Summary.fixed_effects`."""
    panel = joint_panel(parts)
    residuals = (flat(rows.y).double() - flat(moment.predict(rows)) for rows in parts)
    effects = torch.cat(panel.effects(residuals, with_mean=True))
    table: dict[str, list[Any]] = {"column": [], "level": [], "rows": []}
    names = list(labels) or list(map(str, range(len(panel.codes))))
    for name, codes, index in zip(names, panel.codes, panel.index, strict=True):
        known = labels.get(name, {})
        table["column"] += [name] * len(codes)
        table["level"] += [known.get(code, code) for code in codes.tolist()]
        table["rows"] += index.bincount().tolist()
    outcomes = outcomes or list(map(str, range(effects.shape[1])))
    headings = ["effect"] if effects.shape[1] == 1 else [f"effect on {own}" for own in outcomes]
    return dict(zip(headings, effects.T.tolist(), strict=True)) | table


def absorbed_covariates(rows: Batch, names: list[str]) -> list[str]:
    """Return the names of those that do not vary within levels. A category is named once."""
    if not isinstance(rows.x, Tensor) or rows.x.ndim > 2:
        return []
    places = rows.panel.absorbs(rows.x).nonzero()[:, 0].tolist()
    return list(
        dict.fromkeys(names[at].partition("=")[0] if names else f"x[{at}]" for at in places)
    )


def notes_on_levels(
    table: dict[str, list[Any]], rows: Batch, names: list[str], given: int, kept: int, scored: int
) -> list[str]:
    """Say what was absorbed, and how many of the `given` rows were `kept` and `scored`."""
    sets = ", ".join(
        f"{name} ({count:,} levels)" for name, count in Counter(table["column"]).items()
    )
    notes = [f"Fixed effects: {sets}. Predictions are at their mean."]
    if kept < given:
        notes[0] += f" Dropped {given - kept:,} singletons, rows that had a level to themselves."
    if absorbed := absorbed_covariates(rows, names):
        notes.append(
            f"The fixed effects absorb {listed(absorbed, 8)}. Effects may vary with such a "
            "covariate, but its own share of y is in the fixed effects."
        )
    if scored < kept:
        notes.append(f"The effects and their intervals are of {scored:,} of the {kept:,} rows.")
    return notes
