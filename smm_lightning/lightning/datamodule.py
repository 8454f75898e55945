"""A LightningDataModule over arrays, a data frame or files."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from smm_lightning.data.batch import named_fields
from smm_lightning.data.loader import RowLoader, Subset
from smm_lightning.data.splitting import split
from smm_lightning.data.stored import StoredTable
from smm_lightning.data.table import Table
from smm_lightning.errors import check_count
from smm_lightning.lightning.flags import ranks_of
from smm_lightning.planning.record import Plan
from smm_lightning.readers.cells import Format
from smm_lightning.readers.columns import as_matrix, imputing_encoder
from smm_lightning.readers.encoding import ColumnEncoder
from smm_lightning.readers.files import Files
from smm_lightning.readers.levels import Labels, as_levels
from smm_lightning.readers.roles import Names, Roles
from smm_lightning.readers.series import as_frame, is_frame
from smm_lightning.readers.source import InputLoader, read_files
from smm_lightning.readers.survey import Survey

__all__ = ["IVDataModule"]

_EVALUATION_VALUES = 2**18


class IVDataModule(LightningDataModule):
    """Serves tensors, arrays or memory maps as batches `{"t": ..., "y": ..., "z": ...}`.

    Args:
        t: Treatments, with the rows on the first axis.
        y: Outcomes.
        z: Instruments.
        x: Covariates: one array, or a mapping or tuple of arrays, which keep their dtypes.
        weight: A sampling weight of zero or more for each row.
        frequency_weights: The weights count equal units instead, as in collapsed data. No rows are
            then held out, unless `val_data` is given.
        f_true: The noise-free f₀(t) of a simulation. It is used for reporting only.
        cluster: One or two group labels for each row. Clusters are held out whole, and a fit's
            tests and errors allow for them.
        fixed_effects: One or more columns of labels, each of which adds a level to y. The model
            never sees them, and predicts at their mean.
        batch_size: Rows per batch and device; by default 256, rising to 4096 for large data.
        val_fraction: Share of the rows or clusters held out, unless `val_data` is given.
        val_data: Validation rows, as `(t, y, z)`, `(t, y, z, x)` or a mapping.
        test_data: Test rows, in the same forms.
        drop_missing: Drop rows with NaN or infinity, instead of refusing them.
        impute_covariates: Keep rows with missing covariates. Each is filled by its column's mean
            or most common level, and a column that needed that gets an indicator of those rows.
        seed: Seed of the split and of the shuffling.
    """

    def __init__(
        self,
        t: Any,
        y: Any,
        z: Any,
        x: Any = None,
        *,
        weight: Any = None,
        frequency_weights: bool = False,
        f_true: Any = None,
        cluster: Any = None,
        fixed_effects: Any = None,
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        val_data: Any = None,
        test_data: Any = None,
        drop_missing: bool = False,
        impute_covariates: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        _check_options(batch_size, val_fraction)
        imputer = imputing_encoder(x) if impute_covariates and x is not None else None
        self.level_labels: Labels = {}
        read = partial(
            _table,
            drop_missing=drop_missing,
            counts=frequency_weights,
            imputer=imputer,
            labels=self.level_labels,
        )
        given = {"t": t, "y": y, "z": z, "x": x, "weight": weight, "f_true": f_true}
        table = read({**given, "cluster": cluster, "fixed_effects": fixed_effects}, "the data")
        table.require_variation("z", "instrument z")
        if frequency_weights and weight is None:
            table.count_by_weight()
        apart = frequency_weights or val_data is not None
        self._serve(table, 0 if apart else val_fraction, batch_size, seed)
        self.encoders = {"x": imputer} if imputer else {}
        for name, data in {"val_data": val_data, "test_data": test_data}.items():
            if data is not None:
                self._given[name] = other = read(data, name)
                _check_same_columns(table, other, name)

    def _serve(
        self, table: Table | StoredTable, val_fraction: float, batch_size: int | None, seed: int
    ) -> None:
        self._table, self._val_fraction, self.seed = table, val_fraction, seed
        self._given: dict[str, Table | StoredTable] = {}
        # The files to predict for, and how the training files were written.
        self._inputs: tuple[Any, Format] | None = None
        in_memory = isinstance(table, Table)
        rows = len(self._split[0]) if in_memory else len(table) - round(val_fraction * len(table))
        self.batch_size = batch_size or max(256, min(rows // 64, 1024), min(rows // 256, 4096))

    @cached_property
    def _split(self) -> tuple[Subset, Subset | None]:
        return split(self._table, self._val_fraction, self.seed)

    def _whole(self, name: str) -> Subset | None:
        return Subset(table, 0, len(table)) if (table := self._given.get(name)) else None

    @classmethod
    def from_dataframe(
        cls,
        df: Any,
        *,
        treatment: Names,
        outcome: Names,
        instruments: Names,
        covariates: Names = (),
        weight: Names = None,
        cluster: Names = None,
        fixed_effects: Names = (),
        categorical: Names = (),
        val_data: Any = None,
        test_data: Any = None,
        drop_missing: bool = False,
        impute_covariates: bool = False,
        **options: Any,
    ) -> "IVDataModule":
        """Build from a pandas or polars frame. Each role takes a name, or a list in order.

        Booleans become 0 and 1. Text, categorical columns and those named in `categorical` become
        one indicator for each level but the first. Dates become days, and a list a column for each
        of its values. `cluster` takes one column or two. `val_data` and `test_data` may be frames.
        `options` go to the constructor.
        """
        roles = Roles(locals())
        survey = Survey([("the data frame", as_frame(df))].copy, roles, "the data frame")
        for name, data in {"val_data": val_data, "test_data": test_data}.items():
            if is_frame(data):
                other = Survey([(name, as_frame(data))].copy, roles, name, survey.encoders)
                data = other.arrays()
                for column, labels in other.level_labels.items():
                    survey.level_labels[column] |= labels
            options[name] = data
        module = cls(**survey.arrays(), drop_missing=drop_missing, **options)
        module.encoders, module.level_labels = survey.encoders, survey.level_labels
        return module

    @classmethod
    def from_files(
        cls,
        paths: Any,
        *,
        treatment: Names,
        outcome: Names,
        instruments: Names,
        covariates: Names = (),
        weight: Names = None,
        frequency_weights: bool = False,
        cluster: Names = None,
        fixed_effects: Names = (),
        categorical: Names = (),
        test_path: Any = None,
        predict_path: Any = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        drop_missing: bool = False,
        impute_covariates: bool = False,
        seed: int = 0,
    ) -> "IVDataModule":
        """Build from named columns of Parquet, CSV, Excel or Stata files.

        `paths`, `test_path` and `predict_path` each take a file, a folder, a glob or a list, as a
        path or a URL. The other arguments are those of `CSVDataModule`. Large Parquet data is never
        held in memory: it is checked here, and `prepare_data` shuffles it into a file in TMPDIR.
        """
        _check_options(batch_size, val_fraction)
        roles = Roles(locals())
        form = Format(separator, decimal, encoding)
        fraction = 0 if frequency_weights else val_fraction
        table, survey = read_files(paths, roles, form, seed, counts=frequency_weights)
        module = cls.__new__(cls)
        LightningDataModule.__init__(module)
        module._serve(table, fraction, batch_size, seed)
        module.encoders, module.level_labels = survey.encoders, survey.level_labels
        if test_path is not None:
            test = read_files(
                test_path, roles, form, seed, survey.encoders, counts=frequency_weights
            )[0]
            module._given["test_data"] = test
        module._inputs = predict_path or test_path or paths, form
        return module

    def _stored_tables(self) -> list[StoredTable]:
        """Return those that the Trainer is about to read, or without one the training table."""
        stage = self.trainer and self.trainer.state.fn
        table = self._given.get("test_data") if stage == "test" else self._table
        return [table] if isinstance(table, StoredTable) and stage != "predict" else []

    def prepare_data(self) -> None:
        """Shuffle large files onto the disk. Lightning calls this once for each node."""
        for table in self._stored_tables():
            table.write(progress=not self.trainer or self.trainer.progress_bar_callback is not None)

    def setup(self, stage: str) -> None:
        """Let the other ranks of a node read what `prepare_data` has written."""
        if self.trainer and self.trainer.state.status == "running":
            for table in self._stored_tables():
                table.share(ranks_of(self.trainer))

    @property
    def columns(self) -> dict[str, list[str]]:
        """The encoded column names of "t", "y", "z" and "x"; empty unless built from a frame."""
        return {role: encoder.names for role, encoder in self.encoders.items()}

    def encode(self, df: Any) -> dict[str, Tensor]:
        """Encode new rows as the training frame was: `module(**datamodule.encode(df))` predicts.

        Returns:
            "t", and "x" if there are covariates, in the default floating-point type.
        """
        if "t" not in self.encoders:
            raise ValueError("encode needs a data module that was built from a frame or files.")
        frame, dtype = as_frame(df), torch.get_default_dtype()
        return {
            r: e.encode(frame, r).to(dtype) for r, e in self.encoders.items() if r in ("t", "x")
        }

    def _evaluation_size(self) -> int:
        """Return a batch size that is larger than in training only for a small model."""
        plan = getattr(self.trainer and self.trainer.lightning_module, "plan", None)
        if isinstance(plan, Plan) and plan.model.max_rows:
            return self.batch_size
        if isinstance(self._table, Table):
            width = sum(math.prod(shape) for shape in self._table.shapes().values())
        else:
            width = sum(len(encoder.names) for encoder in self.encoders.values())
        return max(self.batch_size, min(_EVALUATION_VALUES // width, 4096))

    def _loader(self, rows: Subset | None, *, training: bool = False) -> Any:
        if rows is None:
            # An empty list is Lightning's only way to say "no validation".
            return []
        size = self.batch_size if training else self._evaluation_size()
        rank, world = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        shuffles = training and not getattr(self.trainer, "overfit_batches", 0)
        return RowLoader(
            rows, size, self.seed if shuffles else None, rank, world, encoders=self.encoders
        )

    def train_dataloader(self) -> Any:
        return self._loader(self._split[0], training=True)

    def val_dataloader(self) -> Any:
        return self._loader(self._whole("val_data") or self._split[1])

    def test_dataloader(self) -> Any:
        if "test_data" not in self._given:
            raise ValueError("There are no test rows. Pass test_data=, or for files test_path=.")
        return self._loader(self._whole("test_data"))

    def predict_dataloader(self) -> Any:
        """The test rows if there are any, else all rows of the data, in their order."""
        if self._inputs:
            paths, form = self._inputs
            names = [
                n for role in "tx" if role in self.encoders for n in self.encoders[role].columns
            ]
            return InputLoader(Files(paths, names, form), self._evaluation_size(), self.encoders)
        loader = self._loader(self._whole("test_data") or Subset(self._table, 0, len(self._table)))
        # A prediction does not depend on how y and z are encoded.
        return replace(loader, encoders={r: e for r, e in self.encoders.items() if r in ("t", "x")})


def _table(
    data: Any,
    where: str,
    *,
    drop_missing: bool,
    counts: bool,
    imputer: ColumnEncoder | None,
    labels: Labels,
) -> Table:
    columns = named_fields(data)
    if imputer and "x" in columns:
        columns["x"] = imputer.expand(as_matrix(columns["x"]))
    if "fixed_effects" in columns:
        columns["fixed_effects"] = as_levels(columns["fixed_effects"], len(columns["y"]), labels)
    table = Table(columns, drop_missing=drop_missing, where=where)
    if counts and "weight" in columns:
        table.count_by_weight()
    return table


def _check_options(batch_size: int | None, val_fraction: float) -> None:
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if not 0 <= val_fraction < 1:
        raise ValueError(f"val_fraction must lie in [0, 1), got {val_fraction!r}.")


def _check_same_columns(table: Table, other: Table, where: str) -> None:
    for name in sorted(
        {*table.arrays, *other.arrays} - {"weight", "frequency_weight", "f_true", "cluster"}
    ):
        ours, theirs = (
            (source.arrays[name].shape[1:] or (1,)) if name in source.arrays else None
            for source in (table, other)
        )
        padded = name.startswith("x[") and ours and theirs
        if ours != theirs and not padded:
            raise ValueError(
                f"Rows of {name} have shape {theirs} in {where}, but {ours} in the training data."
            )
