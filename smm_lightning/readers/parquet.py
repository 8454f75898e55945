"""Reading named columns of a Parquet file, a part at a time."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from smm_lightning.readers.containers import require
from smm_lightning.readers.paths import File
from smm_lightning.readers.roles import positions

PART_VALUES = 2**20


def _as_categories(values: Any, ordered: bool) -> Any:
    """Parquet keeps only categories of text as such."""
    arrow, compute = require("pyarrow"), require("pyarrow.compute")
    if arrow.types.is_dictionary(values.type) or arrow.types.is_null(values.type):
        return values
    levels = values.unique().drop_null().sort()
    return arrow.DictionaryArray.from_arrays(
        compute.index_in(values, levels), levels, ordered=ordered
    )


class ParquetTable:
    """The named columns of one file, of which those found `elsewhere` may be missing.

    A file that is `held` stays open, so that it can still be read if it is removed or replaced.
    """

    def __init__(
        self, file: File, names: Sequence[str], elsewhere: Collection[str], *, held: bool
    ) -> None:
        self.file, self.handle = file, file.open() if held else None
        try:
            with self._opened() as handle:
                reader = require("pyarrow.parquet").ParquetFile(handle)
        except (ValueError, OSError) as error:
            raise ValueError(f"{file.name} is damaged or incomplete: {error}") from error
        metadata, schema = reader.metadata, reader.schema_arrow
        notes = schema.pandas_metadata or {}
        # pandas does not store an index that only counts.
        indexes = [i for i in notes.get("index_columns", []) if isinstance(i, dict)]
        self.ranges = {index["name"]: index for index in indexes if index["name"]}
        self.is_ordered = {
            column["field_name"]: column["metadata"]["ordered"]
            for column in notes.get("columns", [])
            if column["pandas_type"] == "categorical"
        }
        header = [*schema.names, *self.ranges]
        self.columns = {
            n: header[i] for n, i in positions(header, names, file.name, elsewhere).items()
        }
        self.stored = [own for own in self.columns.values() if own in schema.names]
        self.rows, self.width = metadata.num_rows, len(names)
        for name in set(self.columns.values()) - set(self.stored):
            ends = self.ranges[name]
            if len(range(ends["start"], ends["stop"], ends["step"])) != self.rows:
                raise ValueError(
                    f"{file.name} does not hold the values of {name!r}: pandas keeps only the ends "
                    "of an index that counts, and these rows are a part. Write the files again "
                    "after reset_index()."
                )
        for index in range(metadata.num_columns if self.rows else 0):
            # A list has several values in a row.
            chunk, rows = metadata.row_group(0).column(index), metadata.row_group(0).num_rows
            if chunk.path_in_schema.split(".list.")[0] in self.stored:
                self.width += max(chunk.num_values // max(rows, 1) - 1, 0)

    def _opened(self) -> Any:
        return nullcontext(self.handle) if self.handle else self.file.open()

    def _column(self, batch: Any, own: str, start: int) -> Any:
        if own not in self.stored:
            return self.ranges[own]["start"] + self.ranges[own]["step"] * (
                start + np.arange(len(batch))
            )
        values = batch[own]
        if str(values.type) == "string_view":
            # Few of Arrow's functions take that type.
            values = values.cast("string")
        return _as_categories(values, self.is_ordered[own]) if own in self.is_ordered else values

    def parts(self) -> Iterator[dict[str, Any]]:
        """Yield Arrow columns of a bounded length, however large the row groups are."""
        start, size = 0, max(PART_VALUES // self.width, 1)
        with self._opened() as handle:
            reader = require("pyarrow.parquet").ParquetFile(
                handle, pre_buffer=False, buffer_size=2**16
            )
            for batch in reader.iter_batches(size, columns=self.stored, use_threads=False):
                yield {name: self._column(batch, own, start) for name, own in self.columns.items()}
                start += len(batch)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "handle": None}

    def __del__(self) -> None:
        if handle := getattr(self, "handle", None):
            handle.close()
