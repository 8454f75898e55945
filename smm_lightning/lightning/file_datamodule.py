"""Data modules over files, with arguments that a YAML config can give."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule
from torch import Tensor

from smm_lightning.lightning.datamodule import IVDataModule
from smm_lightning.readers.cells import Format
from smm_lightning.readers.files import Files, Kinds
from smm_lightning.readers.source import InputLoader

BATCH_ROWS = 4096


class CSVDataModule(IVDataModule):
    """Reads named columns of CSV, Parquet, Excel or Stata files, as those of a frame are read.

    Args:
        path: The training file, or a folder or glob of them.
        treatment: Columns of t.
        outcome: Columns of y.
        instruments: Columns of z.
        covariates: Columns of x.
        weight: A column of row weights.
        frequency_weights: The weights count equal units.
        cluster: One or two columns of groups, for clustered errors.
        fixed_effects: Columns of labels, each of which adds a level to y.
        categorical: Columns whose numbers are codes.
        test_path: A file of rows to test on.
        predict_path: A file of treatments and covariates to predict for; by default the test
            file, or else the training file.
        separator: The character between fields. This and the next two are detected by default.
        decimal: The decimal mark.
        encoding: The files' encoding, unless they start with a byte-order mark.
        batch_size: Rows per batch and device.
        val_fraction: Share of the rows held out for validation.
        drop_missing: Drop rows with missing values, instead of refusing them.
        impute_covariates: Keep rows with missing covariates, filled and marked by an indicator.
        seed: Seed of the split and of the shuffling.
    """

    def __init__(
        self,
        path: str,
        *,
        treatment: str | list[str],
        outcome: str | list[str],
        instruments: str | list[str],
        covariates: str | list[str] | None = None,
        weight: str | None = None,
        frequency_weights: bool = False,
        cluster: str | list[str] | None = None,
        fixed_effects: str | list[str] | None = None,
        categorical: str | list[str] | None = None,
        test_path: str | None = None,
        predict_path: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        drop_missing: bool = False,
        impute_covariates: bool = False,
        seed: int = 0,
    ) -> None:
        options = {k: v for k, v in locals().items() if k not in ("self", "path")}
        options["test_path"] = test_path or None
        vars(self).update(vars(IVDataModule.from_files(path, **options)))


class _WithoutTreatment:
    """Batches of covariates alone, each with zeros in the place of t."""

    def __init__(self, loader: InputLoader, width: int) -> None:
        self.loader, self.width = loader, width

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((x.new_zeros(len(x), self.width), x) for (x,) in self.loader)


class NewRows(LightningDataModule):
    """Rows to predict for, which are read as the checkpoint's fit has read its own.

    If treatments are to be `chosen`, the files need not have any.
    """

    def __init__(
        self,
        path: str,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        chosen: bool = False,
    ) -> None:
        super().__init__()
        self.path, self.form, self.chosen = path, Format(separator, decimal, encoding), chosen
        self.loader: Any = None

    def _read(self, module: Any, roles: str) -> InputLoader:
        encoders = {role: own for role, own in module.encoders.items() if role in roles}
        names = [name for encoder in encoders.values() for name in encoder.columns]
        size = module.plan.model.max_rows or BATCH_ROWS
        return InputLoader(Files(self.path, names, self.form), size, encoders)

    @property
    def has_treatment(self) -> bool:
        return not isinstance(self.loader, _WithoutTreatment)

    def predict_dataloader(self) -> Any:
        if self.loader is not None:
            return self.loader
        assert self.trainer is not None
        module: Any = self.trainer.lightning_module
        if "t" not in module.encoders:
            raise ValueError("This checkpoint was fitted on arrays, so it knows no column's name.")
        try:
            self.loader = self._read(module, "tx")
        except ValueError as error:
            if "x" not in module.encoders:
                raise
            width = len(module.encoders["t"].names)
            self.loader = _WithoutTreatment(self._read(module, "x"), width)
            if not self.chosen:
                raise ValueError(
                    f"{error} To choose each row's treatment, pass report.candidates."
                ) from error
        return self.loader


def read_ids(path: str, names: list[str], form: Format) -> dict[str, list[Any]]:
    """Return some columns as they stand in the files."""
    parts = [part for _, part in Files(path, names, form).parts(Kinds(labels=names))]
    return {name: [v for part in parts for v in part[name].to_pylist()] for name in names}
