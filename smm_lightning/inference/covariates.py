"""Finding covariates by name or place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import as_columns, with_features
from smm_lightning.readers.encoding import ColumnEncoder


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
