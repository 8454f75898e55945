"""The columns that a user has named as the treatment, the outcome and so on, and where they are."""

import itertools
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from smm_lightning.errors import missing_column

Names = Any
ARGUMENTS = {
    "t": "treatment",
    "y": "outcome",
    "z": "instruments",
    "x": "covariates",
    "weight": "weight",
}


def as_names(names: Names) -> list[Any]:
    """Return a list of column names, from none, one or several. A name may be a number."""
    if names is None:
        return []
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    return [name.item() if isinstance(name, np.generic) else name for name in given]


def _check_roles(names: dict[str, list[str]]) -> None:
    for role in "tyz":
        if not names[role]:
            raise ValueError(f"{ARGUMENTS[role]} must name at least one column.")
    used = [name for columns in names.values() for name in columns]
    if repeated := [name for name in used if used.count(name) > 1]:
        raise ValueError(
            f"Column {repeated[0]!r} is named twice. Each column has one role; an exogenous "
            "regressor belongs in covariates alone."
        )


class Roles:
    """Which columns play which role, and what is done about their missing values."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        """The `arguments` are those of `from_dataframe` or `from_files`."""
        names = {role: as_names(arguments[name]) for role, name in ARGUMENTS.items()}
        cluster = as_names(arguments["cluster"])
        categorical = as_names(arguments["categorical"])
        _check_roles(names)
        if len(cluster) > 2:
            raise ValueError(f"cluster takes one or two columns, got {cluster}.")
        self.fixed_effects = list(dict.fromkeys(as_names(arguments["fixed_effects"])))
        allowed = [*names["t"], *names["z"], *names["x"], *cluster, *self.fixed_effects]
        if stray := [name for name in categorical if name not in allowed]:
            raise ValueError(
                f"categorical names {stray[0]!r}, which is no treatment, instrument or covariate."
            )
        self.names, self.cluster, self.categorical = names, cluster, categorical
        self.drop_missing = arguments["drop_missing"]
        self.imputed = names["x"] if arguments["impute_covariates"] else []
        self.played = list(itertools.chain(*names.values()))

    @property
    def used(self) -> list[Any]:
        """The names of all the columns that are read."""
        return list(dict.fromkeys([*self.played, *self.cluster, *self.fixed_effects]))


def plain_name(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff#").split())


def positions(
    header: Sequence[Any], names: Sequence[str], path: str, elsewhere: Collection[str] = ()
) -> dict[str, int]:
    """Return each name's column: the one spelt exactly so, or else the one in any case.

    A name that is also found `elsewhere` may be missing.
    """
    found = {}
    for name in names:
        places = [i for i, own in enumerate(header) if str(own).strip() == name]
        places = places or [
            i for i, own in enumerate(header) if plain_name(own) == plain_name(name)
        ]
        if not places and plain_name(name) in map(plain_name, elsewhere):
            continue
        if not places:
            raise missing_column(name, header, path)
        if len(places) > 1:
            raise ValueError(f"{path} has more than one column named {name!r}.")
        found[name] = places[0]
    return found
