"""The files behind a data module: in memory if they are small, and else a part at a time."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.stored import StoredTable
from smm_lightning.data.table import Table
from smm_lightning.readers.cells import Format
from smm_lightning.readers.encoding import Encoders
from smm_lightning.readers.files import Files, Kinds
from smm_lightning.readers.roles import Roles
from smm_lightning.readers.series import as_frame
from smm_lightning.readers.survey import Survey

# Parquet files with more values than this in the named columns are not held in memory.
MEMORY_VALUES = 2**22


def _kinds_of(encoders: Encoders) -> tuple[list[Any], list[Any]]:
    """Return the columns of categories, and those of dates."""
    kinds = {name: own.kind for e in encoders.values() for name, own in e.columns.items()}
    return [n for n in kinds if kinds[n] == "categories"], [n for n in kinds if kinds[n] == "dates"]


def _stored(survey: Survey, seed: int, counts: bool) -> StoredTable:
    if counts and not (survey.roles.names["weight"] and survey.whole_weights):
        raise ValueError("frequency_weights=True needs weights that are whole numbers.")
    if survey.rows < survey.total:
        dropped = f"{survey.total - survey.rows:,} of {survey.total:,} rows"
        warnings.warn(f"Dropped {dropped} of {survey.where}, for missing values.", stacklevel=4)
    decoders = {role: encoder.expand for role, encoder in survey.encoders.items()}
    return StoredTable(
        survey.coded_parts, survey.rows, survey.total, decoders, seed, counts_units=counts
    )


def read_files(
    paths: Any,
    roles: Roles,
    form: Format,
    seed: int,
    known: Encoders | None = None,
    *,
    counts: bool,
) -> tuple[Table | StoredTable, Survey]:
    """Return the files' rows and their survey. Test files get the `known` encoders.

    `counts` says that the weights count equal units.
    """
    files, (labels, dates) = Files(paths, roles.used, form), _kinds_of(known or {})
    labels += [*roles.categorical, *(name for name in roles.used if name not in roles.played)]
    maybe_codes = [] if known else [*roles.names["z"], *roles.names["x"]]
    kinds = Kinds(labels, maybe_codes, dates, [*roles.names["t"], *roles.names["z"]])
    where = "the test files" if known else "the files"
    if files.parquet_values() > MEMORY_VALUES:
        survey = Survey(partial(files.parts, kinds), roles, where, known)
        return _stored(survey, seed, counts), survey
    survey = Survey(list(files.parts(kinds)).copy, roles, where, known)
    table = Table(survey.arrays(), drop_missing=roles.drop_missing, where=where)
    if counts:
        table.count_by_weight()
    return table, survey


@dataclass
class InputLoader:
    """Batches (t,) or (t, x) in float64, in the order of the files. No row may be dropped."""

    files: Files
    batch_size: int
    encoders: Encoders

    def encode_as(self, encoders: Encoders) -> None:
        for role in encoders.keys() & set("tx"):
            encoders[role].require_columns(self.files.names, role)
        self.encoders = encoders

    def __len__(self) -> int:
        return -(-self.files.rows // self.batch_size)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        encoders = {role: self.encoders[role] for role in "tx" if role in self.encoders}
        (labels, dates), left = _kinds_of(encoders), list[Tensor]()
        for _, part in self.files.parts(Kinds(labels, dates=dates)):
            rows = [encoder.encode(as_frame(part), role) for role, encoder in encoders.items()]
            rows = [torch.cat(pair) for pair in zip(left, rows, strict=True)] if left else rows
            whole = len(rows[0]) - len(rows[0]) % self.batch_size
            for start in range(0, whole, self.batch_size):
                yield tuple(values[start : start + self.batch_size] for values in rows)
            left = [values[whole:] for values in rows]
        if left and len(left[0]):
            yield tuple(left)
