"""The `smm-lightning` command: fit, validate, test and predict from a YAML config."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.cli import LightningCLI, SaveConfigCallback

from smm_lightning.lightning.file_datamodule import CSVDataModule, NewRows, read_ids
from smm_lightning.lightning.flags import datamodule_of
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.report import Report, with_ids
from smm_lightning.maths.linalg import flat
from smm_lightning.planning.migrations import OLD_OPTIONS, migrated_options
from smm_lightning.readers.cells import Format
from smm_lightning.readers.credentials import hiding_credentials, redacted
from smm_lightning.readers.outputs import (
    is_among,
    local_files,
    refuse_overwriting,
    write_table,
    write_whole,
)
from smm_lightning.readers.roles import as_names

__all__ = ["CSVDataModule", "PredictionWriter", "Report", "main"]

_FORMAT = ("separator", "decimal", "encoding")
_REPORTS = ["report.summary", "report.treatments"]
_OUTPUTS = {"fit": _REPORTS, "predict": [*_REPORTS, "predictions.path"]}


class PredictionWriter(BasePredictionWriter):
    """Saves the predictions of `predict` as a CSV file, one line per row."""

    def __init__(self, path: str = "predictions.csv") -> None:
        super().__init__("epoch")
        self.path = path
        # Columns that come first.
        self.ids: dict[str, Any] = {}

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "predict" and trainer.world_size > 1:
            raise ValueError("Predict on one device, so that the rows keep their order.")

    def write_on_epoch_end(
        self, trainer: Trainer, pl_module: Any, predictions: Sequence[Any], batch_indices: Any
    ) -> None:
        if not getattr(datamodule_of(trainer), "has_treatment", True):
            return
        columns = flat(torch.cat(list(predictions)).cpu()).double().T.tolist()
        rounded = [[float(f"{value:.9g}") for value in column] for column in columns]
        named = {f"prediction_{index}": own for index, own in enumerate(rounded)}
        write_table(self.path, with_ids(self.ids, named))


def _texts(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield each text and path in a configuration, with its dotted key."""
    if isinstance(value, str | os.PathLike):
        yield key, os.fspath(value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item, key)
    elif hasattr(value, "items"):
        for name, item in value.items():
            yield from _texts(item, f"{key}.{name}".lstrip("."))


def _urls(config: Any) -> list[str]:
    return [text for _, text in _texts(config) if "://" in text]


def _inputs(config: Any) -> list[str]:
    """Return what a command may read. Any text among a data module's arguments may name a file."""
    found = []
    for key, text in _texts(config):
        if key.startswith(("data.", "model.", "ckpt_path", "config")):
            is_place = key.endswith(("path", "paths")) and not key.endswith("class_path")
            found += [text, *(local_files(text) if is_place else [])]
    return found


class _SaveConfig(SaveConfigCallback):
    """Saves the configuration without credentials, unless that would replace one that is `read`."""

    def __init__(self, *args: Any, read: list[str], **options: Any) -> None:
        super().__init__(*args, **options)
        self.read = read

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        path = os.path.join(trainer.log_dir or "", self.config_filename)
        if trainer.is_global_zero and not is_among(path, self.read):
            text = self.parser.dump(self.config, skip_none=False)
            write_whole(path, redacted(text, _urls(self.config)))


def _without_credentials(record: logging.LogRecord) -> bool:
    record.msg = redacted(str(record.msg))
    return True


class _CLI(LightningCLI):
    def init_parser(self, **options: Any) -> Any:
        parser: Any = super().init_parser(**options)
        # Its errors quote the values that it was given.
        error = parser.error
        parser.error = lambda message, *cause: error(redacted(message), *cause)
        return parser

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_lightning_class_args(PredictionWriter, "predictions")
        parser.add_class_arguments(Report, "report")

    def _files(self) -> Any:
        """Return the arguments of the data module, if it is one over files."""
        data = self.config[str(self.subcommand)].data
        is_files = data and data.class_path.endswith(f".{CSVDataModule.__name__}")
        return data.init_args if is_files else None

    def instantiate_classes(self) -> None:
        """To predict for a file of its own, and write no summary, needs no training file."""
        config, files = self.config[str(self.subcommand)], self._files()
        data = config.data
        if (
            self.subcommand == "predict"
            and files
            and files.predict_path
            and not config.report.summary
        ):
            options = {name: files[name] for name in _FORMAT}
            options |= {"path": files.predict_path, "chosen": bool(config.report.candidates)}
            name = f"{NewRows.__module__}.{NewRows.__name__}"
            config.data = type(data)(class_path=name, init_args=type(data)(**options))
        super().instantiate_classes()
        config.data = data

    def _ids(self) -> dict[str, Any]:
        names, files = as_names(self.config[str(self.subcommand)].report.ids), self._files()
        if not names:
            return {}
        if files is None:
            raise ValueError("report.ids names columns of a file, and so needs a CSVDataModule.")
        path = files.predict_path or files.test_path or files.path
        return read_ids(path, names, Format(*(files[name] for name in _FORMAT)))

    def before_fit(self) -> None:
        self.ids = self._ids()
        self.config_init[str(self.subcommand)].predictions.ids = self.ids

    def after_fit(self) -> None:
        config = self.config_init[str(self.subcommand)]
        report = config.report
        if not (report.treatments or getattr(self.datamodule, "has_treatment", True)):
            report = replace(report, treatments=config.predictions.path)
        if self.trainer.is_global_zero:
            report.write(self.model, self.datamodule, self.ids)

    before_predict, after_predict = before_fit, after_fit

    def _parse_ckpt_path(self) -> None:
        """The config names the networks, which a checkpoint's hyperparameters leave out."""

    def _run_subcommand(self, subcommand: str) -> None:
        with hiding_credentials(_urls(self.config)):
            super()._run_subcommand(subcommand)

    def before_instantiate_classes(self) -> None:
        command = str(self.subcommand)
        config = self.config[command]
        if command != "fit" and not config.get("ckpt_path"):
            raise SystemExit(f"{command} needs --ckpt_path, or it would use untrained weights.")
        outputs = {f"--{key}": config[key] for key in _OUTPUTS.get(command, []) if config[key]}
        self.save_config_kwargs["read"] += _inputs(config)
        refuse_overwriting(outputs, self.save_config_kwargs["read"])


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
    # Lightning logs the checkpoint's URL here.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_without_credentials)
    # Predictions are written in the order in which they come, and need no indices.
    warnings.filterwarnings("ignore", "Couldn't infer the batch indices")
    configs = [name.rpartition("=")[2] for name in args if name.endswith((".yaml", ".yml"))]
    _CLI(
        IVModule,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        auto_configure_optimizers=False,
        save_config_callback=_SaveConfig,
        save_config_kwargs={"read": configs},
        args=list(map(_migrated, args)),
    )


if __name__ == "__main__":
    main()
