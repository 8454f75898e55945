"""A data module over CSV or Parquet files."""

from functools import partial
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, TensorDataset

from smm_lightning.data.files import read_table
from smm_lightning.data.roles import as_names
from smm_lightning.modules.datamodule import IVDataModule


class CSVDataModule(LightningDataModule):
    """Reads named columns of CSV or Parquet files, as `from_dataframe` reads a frame's.

    Args:
        path: The training file.
        treatment: Columns of t.
        outcome: Columns of y.
        instruments: Columns of z.
        covariates: Columns of x.
        weight: A column of row weights.
        frequency_weights: The weights count equal units.
        cluster: One or two columns of groups, for clustered errors.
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
        categorical: str | list[str] | None = None,
        test_path: str | None = None,
        predict_path: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        drop_missing: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        t, y, z, x, groups, declared = map(
            as_names, (treatment, outcome, instruments, covariates, cluster, categorical)
        )
        names = [*t, *y, *z, *x, *groups, *as_names(weight)]
        read = partial(read_table, separator=separator, decimal=decimal, encoding=encoding)
        only_groups = [name for name in groups if name not in (*t, *y, *z, *x)]
        frame = read(path, names, labels=[*declared, *only_groups], maybe_codes=[*z, *x])
        # Other files are read as this one was.
        labels = [name for name in names if frame[name].dtype.kind not in "biuf"]
        read = partial(read, labels=labels, usual_decimal=frame.attrs.get("decimal"))
        self.data = IVDataModule.from_dataframe(
            frame,
            treatment=t,
            outcome=y,
            instruments=z,
            covariates=x,
            weight=weight,
            frequency_weights=frequency_weights,
            cluster=groups,
            categorical=declared,
            test_data=read(test_path, names) if test_path else None,
            batch_size=batch_size,
            val_fraction=val_fraction,
            drop_missing=drop_missing,
            seed=seed,
        )
        self._read_new = partial(read, predict_path or test_path or path, [*t, *x])

    def setup(self, stage: str) -> None:
        self.data.trainer = self.trainer

    @property
    def encoders(self) -> Any:
        return self.data.encoders

    @property
    def columns(self) -> dict[str, list[str]]:
        return self.data.columns

    def train_dataloader(self) -> Any:
        return self.data.train_dataloader()

    def val_dataloader(self) -> Any:
        return self.data.val_dataloader()

    def test_dataloader(self) -> Any:
        return self.data.test_dataloader()

    def predict_dataloader(self) -> Any:
        # Predictions line up with the file's rows, so none may be dropped.
        rows = self.data.encode(self._read_new())
        return DataLoader(TensorDataset(*rows.values()), batch_size=4096)
