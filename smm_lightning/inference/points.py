"""Reading the treatments, covariates and policies that a summary is asked about."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from smm_lightning.data.batch import Batch, as_field
from smm_lightning.data.parts import (
    Parts,
    as_columns,
    by_group,
    count_rows,
    first_group,
    to_tensor,
    with_features,
)
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.by_name import explaining_names
from smm_lightning.inference.query import Query
from smm_lightning.readers.encoding import ColumnEncoder, Encoders
from smm_lightning.readers.inputs import encode_inputs


@dataclass
class Covariates:
    """The columns of x, their names, and the places that each name stands for."""

    values: Tensor
    names: list[str]
    places: dict[str, list[int]]

    @classmethod
    def of(cls, rows: Batch, encoder: ColumnEncoder | None) -> "Covariates":
        if rows.x is None:
            raise ValueError("This needs covariates, and the model was fitted without any.")
        values = as_columns(with_features(rows.x, None))
        names = encoder.names if encoder else [f"x[{i}]" for i in range(values.shape[1])]
        places = {name: [place] for place, name in enumerate(names)}
        for name, column in encoder.columns.items() if encoder else ():
            if column.levels or column.length:
                places[str(name)] = list(
                    map(names.index, replace(column, flagged=False).names(name))
                )
        return cls(values, names, places)

    def find(self, columns: Any) -> list[int]:
        """Return the places of some columns, or of all. A category has one for each indicator."""
        if columns is None:
            return list(range(len(self.names)))
        found: list[int] = []
        wanted: Any = [columns] if np.isscalar(columns) else columns
        for column in wanted:
            if isinstance(column, str) and column in self.places:
                found += self.places[column]
            elif not isinstance(column, str) and column in range(len(self.names)):
                found.append(int(column))
            else:
                raise ValueError(
                    f"{column!r} is not a covariate of the fit. Give a place from 0, or one of "
                    f"{list(self.places)[:30]}."
                )
        return found

    def split(self, column: str | int) -> tuple[Tensor, Tensor]:
        """Return a covariate's own columns, and all others."""
        own = self.find(column)
        return self.values[:, own], self.values[:, [i for i in self.find(None) if i not in own]]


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


@dataclass
class Points:
    """Turns what a user gives into rows like those of the data."""

    analysis: Analysis
    encoders: Encoders

    def _like(self, name: str, value: Any) -> Any:
        """Read one row or several of t or x."""
        known, device = getattr(self.analysis.rows, name), self.analysis.rows.t.device
        if known is None:
            raise ValueError("The model was fitted without covariates, so x must be None.")
        if isinstance(known, Parts):
            rows, like = as_field(name, value).to(device), known.groups[0]
            if not isinstance(like, Tensor):
                return rows
            # Only the padding may differ from that of the data.
            return (to_tensor(value)[None] if np.ndim(value) < like.ndim else rows).to(like)
        rows = to_tensor(value, torch.float64).to(device).detach()
        shape, size = known.shape[1:], known[0].numel()
        single = rows.numel() == size or (size == 1 and rows.ndim == 1)
        if not single and rows.shape[1:] != shape:
            raise ValueError(f"Rows of {name} need shape {tuple(shape)}, got {tuple(rows.shape)}.")
        return rows.reshape(-1, *shape)

    def query(self, points: list[Any], x: Any, mask: Any, *, joint: bool = False) -> Query:
        """Ask for f at one set of points, or for its change from a first set to a second."""
        analysis, (points, x) = self.analysis, encode_inputs(self.encoders, points, x)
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

    def candidates(self, t: Any, x: Any) -> tuple[Any, Any]:
        """Return any number of treatments, and any rows of x."""
        (t,), found = encode_inputs(self.encoders, [t], x)
        if not len(t := self._like("t", t)):
            raise ValueError("Give at least one candidate.")
        return t, None if x is None else self.analysis.with_features(self._like("x", found))

    def _treatments(self, given: Any, *counts: int) -> Tensor:
        t = self._like("t", encode_inputs(self.encoders, [given], None)[0][0])
        if len(t) not in (1, *counts):
            raise ValueError(
                "A policy is one treatment for all, an array with one for each row of the data, or "
                f"a function of x that returns one for each row. This one gave shape "
                f"{tuple(t.shape)} where {counts[-1]:,} were wanted."
            )
        return t

    def _by_place(self, t: Tensor) -> Tensor:
        places = [part.places for part in self.analysis.parts]
        if any(own is None for own in places):
            raise ValueError(
                "An array cannot say what the separate validation rows get. Pass a function of x."
            )
        return t[torch.cat([own for own in places if own is not None])]

    def under(self, policy: Any) -> tuple[Tensor, bool]:
        """Return the treatment that a policy gives each of `all_rows`, and whether it may vary."""
        rows, columns = self.analysis.all_rows.without_features(), self.covariate_names

        def of_group(x: Any) -> Tensor:
            t = self._treatments(explaining_names(policy, x, columns), count_rows(x))
            return t.expand(count_rows(x), *t.shape[1:])

        if callable(policy) and rows.x is not None:
            with torch.no_grad():
                t, varies = by_group(of_group, rows.x.clone()), True
        else:
            given = policy(None) if callable(policy) else policy
            t = self._treatments(given, self.analysis.parts[0].length)
            varies = len(t) > 1
            t = self._by_place(t) if varies else t.expand(len(rows), *t.shape[1:])
        if not t.isfinite().all():
            raise ValueError("A policy must give each row a finite treatment.")
        return t, varies

    @property
    def covariate_names(self) -> list[str]:
        return self.encoders["x"].names if "x" in self.encoders else []
