"""A LightningDataModule over arrays, a data frame or files."""

import math
from typing import Any

from lightning.pytorch import LightningDataModule
from torch import Tensor

from smm_lightning.data.loader import RowLoader, Subset
from smm_lightning.data.splitting import split
from smm_lightning.data.stored import StoredTable
from smm_lightning.data.table import Table
from smm_lightning.errors import check_count
from smm_lightning.planning.plan import Plan
from smm_lightning.readers import frames
from smm_lightning.readers.roles import Names, Roles
from smm_lightning.readers.source import FileSource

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
        batch_size: Rows per batch and device; by default 256, rising to 4096 for large data.
        val_fraction: Share of the rows or clusters held out, unless `val_data` is given.
        val_data: Validation rows, as `(t, y, z)`, `(t, y, z, x)` or a mapping.
        test_data: Test rows, in the same forms.
        drop_missing: Drop rows with NaN or infinity, instead of refusing them.
        seed: Seed of the split and of the shuffling.
    """

    _val: Subset | None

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
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        val_data: Any = None,
        test_data: Any = None,
        drop_missing: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        _check_options(batch_size, val_fraction)
        given = {"t": t, "y": y, "z": z, "x": x, "weight": weight, "f_true": f_true}
        table = Table({**given, "cluster": cluster}, drop_missing=drop_missing, where="the data")
        table.require_variation("z", "instrument z")
        if frequency_weights:
            table.count_by_weight()
            val_fraction = 0

        def whole(data: Any, where: str) -> Subset | None:
            if data is None:
                return None
            other = Table(data, drop_missing=drop_missing, where=where)
            _check_same_columns(table, other, where)
            if frequency_weights and "weight" in other.arrays:
                other.count_by_weight()
            return Subset(other, 0, len(other))

        self._split(table, val_fraction if val_data is None else 0, batch_size, seed)
        if val_data is not None:
            self._val = whole(val_data, "val_data")
        self._test = whole(test_data, "test_data")

    def _split(
        self, table: Table | StoredTable, val_fraction: float, batch_size: int | None, seed: int
    ) -> None:
        self._train, self._val = split(table, val_fraction, seed)
        rows = len(self._train)
        self.batch_size = batch_size or max(256, min(rows // 64, 1024), min(rows // 256, 4096))
        self.seed = seed
        self.encoders: dict[str, frames.ColumnEncoder] = {}
        self._files: FileSource | None = None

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
        categorical: Names = (),
        val_data: Any = None,
        test_data: Any = None,
        drop_missing: bool = False,
        **options: Any,
    ) -> "IVDataModule":
        """Build from a pandas or polars frame. Each role takes a name, or a list in order.

        Booleans become 0 and 1. Text, categorical columns and those named in `categorical` become
        one indicator for each level but the first. `cluster` takes one column or two. `val_data`
        and `test_data` may be frames. `options` go to the constructor.
        """
        roles = Roles(
            treatment, outcome, instruments, covariates, weight, cluster, categorical, drop_missing
        )
        roles.learn(df)
        return cls._from_frames(roles, df, val_data, test_data, **options)

    @classmethod
    def _from_frames(
        cls, roles: Roles, df: Any, val_data: Any, test_data: Any, **options: Any
    ) -> "IVDataModule":
        module = cls(
            **roles.arrays(df, "the data frame"),
            val_data=roles.arrays(val_data, "val_data"),
            test_data=roles.arrays(test_data, "test_data"),
            drop_missing=roles.drop_missing,
            **options,
        )
        module.encoders = roles.encoders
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
        categorical: Names = (),
        test_path: Any = None,
        predict_path: Any = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        drop_missing: bool = False,
        seed: int = 0,
    ) -> "IVDataModule":
        """Build from named columns of Parquet, CSV, Excel or Stata files.

        `paths`, `test_path` and `predict_path` each take a file, a folder, a glob or a list. The
        other arguments are those of `CSVDataModule`. Large Parquet data is never held in memory:
        it is read a part at a time, and shuffled into a temporary file in TMPDIR.
        """
        _check_options(batch_size, val_fraction)
        roles = Roles(
            treatment, outcome, instruments, covariates, weight, cluster, categorical, drop_missing
        )
        source = FileSource(roles, predict_path or test_path or paths, separator, decimal, encoding)
        if source.is_large(paths):
            module = cls.__new__(cls)
            LightningDataModule.__init__(module)
            table = source.stored(paths, "the files", frequency_weights, seed)
            module._split(table, 0 if frequency_weights else val_fraction, batch_size, seed)
            module.encoders, module._test = roles.encoders, None
        else:
            roles.learn(frame := source.frame(paths))
            options = {"batch_size": batch_size, "val_fraction": val_fraction, "seed": seed}
            module = cls._from_frames(
                roles, frame, None, None, frequency_weights=frequency_weights, **options
            )
        if test_path is not None:
            test = source.table(test_path, "the test files", frequency_weights, seed)
            module._test = Subset(test, 0, len(test))
        module._files = source
        return module

    @property
    def columns(self) -> dict[str, list[str]]:
        """The encoded column names of "t", "y", "z" and "x"; empty unless built from a frame."""
        return {role: encoder.names for role, encoder in self.encoders.items()}

    def encode(self, df: Any) -> dict[str, Tensor]:
        """Encode new rows as the training frame was: `module(**datamodule.encode(df))` predicts.

        Returns:
            "t", and "x" if there are covariates, in the default floating-point type.
        """
        if not self.encoders:
            raise ValueError("encode needs a data module that was built from a frame or files.")
        return frames.encode_new_rows(self.encoders, df)

    def _evaluation_size(self, rows: Subset) -> int:
        """Return a batch size that is larger than in training only for a small model."""
        plan = getattr(self.trainer and self.trainer.lightning_module, "plan", None)
        if isinstance(plan, Plan) and plan.model.max_rows:
            return self.batch_size
        width = sum(math.prod(shape) for shape in rows.table.shapes().values())
        return max(self.batch_size, min(_EVALUATION_VALUES // width, 4096))

    def _loader(self, rows: Subset | None, *, training: bool = False) -> Any:
        if rows is None:
            # An empty list is Lightning's only way to say "no validation".
            return []
        size = self.batch_size if training else self._evaluation_size(rows)
        rank, world = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        shuffles = training and not getattr(self.trainer, "overfit_batches", 0)
        return RowLoader(rows, size, self.seed if shuffles else None, rank, world)

    def train_dataloader(self) -> Any:
        return self._loader(self._train, training=True)

    def val_dataloader(self) -> Any:
        return self._loader(self._val)

    def test_dataloader(self) -> Any:
        if self._test is None:
            raise ValueError("There are no test rows. Pass test_data=, or for files test_path=.")
        return self._loader(self._test)

    def predict_dataloader(self) -> Any:
        """The test rows if there are any, else all rows of the data, in their order."""
        if self._files:
            return self._files.predictions(self._evaluation_size(self._train))
        table = self._train.table
        return self._loader(self._test or Subset(table, 0, len(table)))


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
