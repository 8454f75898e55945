"""The `smm-lightning` command: fit, validate, test and predict from a YAML config."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader, TensorDataset

from smm_lightning.data.files import read_csv
from smm_lightning.maths.linalg import flat
from smm_lightning.modules.base import IVModule
from smm_lightning.modules.datamodule import IVDataModule

__all__ = ["CSVDataModule", "PredictionWriter", "main"]


class CSVDataModule(LightningDataModule):
    """Reads named columns of CSV files, as `IVDataModule.from_dataframe` reads a frame's.

    Args:
        path: The training file.
        treatment: Columns of t.
        outcome: Columns of y.
        instruments: Columns of z.
        covariates: Columns of x.
        weight: A column of row weights.
        test_path: A file of rows to test on.
        predict_path: A file of treatments and covariates to predict for; by default the test
            file, or else the training file.
        separator: The character between fields.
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
        test_path: str | None = None,
        predict_path: str | None = None,
        separator: str = ",",
        decimal: str = ".",
        encoding: str = "utf-8",
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        drop_missing: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()

        def read(path: str) -> Any:
            return read_csv(path, separator=separator, decimal=decimal, encoding=encoding)

        self.data = IVDataModule.from_dataframe(
            read(path),
            treatment=treatment,
            outcome=outcome,
            instruments=instruments,
            covariates=covariates or (),
            weight=weight,
            test_data=read(test_path) if test_path else None,
            batch_size=batch_size,
            val_fraction=val_fraction,
            drop_missing=drop_missing,
            seed=seed,
        )
        # Predictions line up with the file's rows, so none may be dropped.
        self._read_new = lambda: self.data.encode(read(predict_path or test_path or path))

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
        rows = self._read_new()
        return DataLoader(TensorDataset(*rows.values()), batch_size=4096)


class PredictionWriter(BasePredictionWriter):
    """Saves the predictions of `predict` as a CSV file, one line per row."""

    def __init__(self, path: str = "predictions.csv") -> None:
        super().__init__("epoch")
        self.path = path

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "predict" and trainer.world_size > 1:
            raise ValueError("Predict on one device, so that the rows keep their order.")

    def write_on_epoch_end(
        self, trainer: Trainer, pl_module: Any, predictions: Sequence[Any], batch_indices: Any
    ) -> None:
        rows = flat(torch.cat(list(predictions))).double().cpu().numpy()
        header = ",".join(f"prediction_{index}" for index in range(rows.shape[1]))
        Path(self.path).parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(self.path, rows, "%.9g", ",", header=header, comments="")


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_lightning_class_args(PredictionWriter, "predictions")

    def _parse_ckpt_path(self) -> None:
        """The config names the networks, which a checkpoint's hyperparameters leave out."""

    def before_instantiate_classes(self) -> None:
        if self.subcommand != "fit" and not self.config[str(self.subcommand)].get("ckpt_path"):
            raise SystemExit(
                f"{self.subcommand} needs --ckpt_path, or it would use untrained weights."
            )


def main(args: list[str] | None = None) -> None:
    """Run the command line."""
    if missing := [name for name in ("jsonargparse", "docstring_parser") if not find_spec(name)]:
        raise SystemExit(
            f'smm-lightning needs {missing[0]}, from the "cli" extra. In its folder, run: '
            'pip install ".[cli]"'
        )
    _CLI(
        IVModule,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        auto_configure_optimizers=False,
        save_config_kwargs={"overwrite": True},
        args=args,
    )


if __name__ == "__main__":
    main()
