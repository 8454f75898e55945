"""The `smm-lightning` command: fit, validate, test and predict from a YAML config."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.cli import LightningCLI

from smm_lightning.lightning.file_datamodule import CSVDataModule
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.report import Report
from smm_lightning.maths.linalg import flat
from smm_lightning.planning.migrations import OLD_OPTIONS, migrated_options

__all__ = ["CSVDataModule", "PredictionWriter", "Report", "main"]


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
        parser.add_class_arguments(Report, "report")

    def after_fit(self) -> None:
        if self.trainer.is_global_zero:
            self.config_init[str(self.subcommand)].report.write(self.model, self.datamodule)

    after_predict = after_fit

    def _parse_ckpt_path(self) -> None:
        """The config names the networks, which a checkpoint's hyperparameters leave out."""

    def before_instantiate_classes(self) -> None:
        if self.subcommand != "fit" and not self.config[str(self.subcommand)].get("ckpt_path"):
            raise SystemExit(
                f"{self.subcommand} needs --ckpt_path, or it would use untrained weights."
            )


def _migrated(argument: str) -> str:
    """Return a configuration file with old options as the text of one with today's."""
    import yaml

    flag, equals, name = argument.rpartition("=")
    if not (name.endswith((".yaml", ".yml")) and Path(name).is_file()):
        return argument
    text = Path(name).read_text(encoding="utf-8")
    if not any(f"{old}:" in text for old in OLD_OPTIONS):
        return argument
    config = yaml.safe_load(text)
    model = config.get("fit", config).get("model", config)
    model["init_args"] = migrated_options(model.get("init_args", {}))
    return flag + equals + yaml.safe_dump(config)


def main(args: list[str] | None = None) -> None:
    """Run the command line."""
    if missing := [name for name in ("jsonargparse", "docstring_parser") if not find_spec(name)]:
        raise SystemExit(
            f'smm-lightning needs {missing[0]}, from the "cli" extra. In its folder, run: '
            'pip install ".[cli]"'
        )
    if args is None:
        args, sys.argv[1:] = sys.argv[1:], []
    _CLI(
        IVModule,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        auto_configure_optimizers=False,
        save_config_kwargs={"overwrite": True},
        args=list(map(_migrated, args)),
    )


if __name__ == "__main__":
    main()
