"""The files behind a data module: as one frame if they are small, and else a part at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from smm_lightning.data.stored import StoredTable
from smm_lightning.data.table import Table
from smm_lightning.readers import frames
from smm_lightning.readers.containers import find_files, is_parquet, require
from smm_lightning.readers.files import read_table
from smm_lightning.readers.parquet import ParquetFile
from smm_lightning.readers.roles import Roles
from smm_lightning.readers.survey import Survey

# Parquet files with more values than this in the named columns are not held in memory.
MEMORY_VALUES = 2**22


class FileSource:
    """Reads files by their roles. All are read as the first training file was."""

    def __init__(
        self,
        roles: Roles,
        predict_paths: Any,
        separator: str | None,
        decimal: str | None,
        encoding: str | None,
    ) -> None:
        self.roles, self.predict_paths = roles, predict_paths
        played = {name for names in roles.names.values() for name in names}
        self.options: dict[str, Any] = {
            "separator": separator,
            "decimal": decimal,
            "encoding": encoding,
            "labels": [*roles.categorical, *(name for name in roles.cluster if name not in played)],
            "maybe_codes": [*roles.names["z"], *roles.names["x"]],
        }

    def _read(self, path: str, names: list[Any]) -> Any:
        frame = read_table(path, names, **self.options)
        if "usual_decimal" not in self.options:
            labels = [name for name in names if frame[name].dtype.kind not in "biuf"]
            self.options.update(
                labels=labels, maybe_codes=(), usual_decimal=frame.attrs.get("decimal")
            )
        return frame

    def frame(self, paths: Any) -> Any:
        """Return all the files' rows as one pandas frame."""
        parts = [self._read(path, self.roles.used) for path in find_files(paths)]
        parts = [part for part in parts if len(part)] or parts[:1]
        whole = require("pandas").concat(parts, ignore_index=True)
        # Categories that differ between files are joined as plain values.
        for name in whole.columns:
            if any(part[name].dtype == "category" for part in parts):
                whole[name] = whole[name].astype("category")
        return whole

    def is_large(self, paths: Any) -> bool:
        files, names = find_files(paths), self.roles.used
        if not all(map(is_parquet, files)):
            return False
        return sum(ParquetFile(path, names).rows for path in files) * len(names) > MEMORY_VALUES

    def stored(self, paths: Any, where: str, frequency_weights: bool, seed: int) -> StoredTable:
        """Shuffle Parquet files into a table on disk. The first call sets the roles' encoders."""
        files = [ParquetFile(path, self.roles.used) for path in find_files(paths)]
        survey = Survey(files, self.roles, where)
        if frequency_weights and not (self.roles.names["weight"] and survey.whole_weights):
            raise ValueError("frequency_weights=True needs weights that are whole numbers.")
        if not self.roles.encoders:
            survey.set_encoders()
            levels = (pair for e in self.roles.encoders.values() for pair in e.levels.items())
            labels = [name for name, found in levels if found]
            self.options.update(labels=labels, maybe_codes=(), usual_decimal=None)
        decoders = {role: encoder.expand for role, encoder in self.roles.encoders.items()}
        table = StoredTable(survey.coded_parts(), survey.rows, survey.total, decoders, seed)
        table.counts_units = frequency_weights
        return table

    def table(
        self, paths: Any, where: str, frequency_weights: bool, seed: int
    ) -> Table | StoredTable:
        """Return further rows, encoded as the training rows were."""
        if self.is_large(paths):
            return self.stored(paths, where, frequency_weights, seed)
        arrays = self.roles.arrays(self.frame(paths), where)
        table = Table(arrays, drop_missing=self.roles.drop_missing, where=where)
        if frequency_weights:
            table.count_by_weight()
        return table

    def inputs(self) -> Iterator[dict[str, Tensor]]:
        """Yield t and x of the rows to predict for. Predictions line up, so none may be dropped."""
        names = [*self.roles.names["t"], *self.roles.names["x"]]
        for path in find_files(self.predict_paths):
            parts = (
                ParquetFile(path, names).parts() if is_parquet(path) else [self._read(path, names)]
            )
            yield from (frames.encode_new_rows(self.roles.encoders, part) for part in parts)

    def predictions(self, batch_size: int) -> "_Inputs":
        return _Inputs(self, batch_size)


@dataclass
class _Inputs:
    """Batches (t,) or (t, x), in the order of the files."""

    source: FileSource
    batch_size: int

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        for part in self.source.inputs():
            yield from zip(
                *(values.split(self.batch_size) for values in part.values()), strict=True
            )
