"""Reading a fit's data again, and fitting copies of its module quietly."""

import logging
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch.utils.data import DataLoader

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.stream import Stream
from smm_lightning.errors import FitWarning
from smm_lightning.lightning import private
from smm_lightning.lightning.flags import as_loaders
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.reading import one_loader, reader
from smm_lightning.maths.devices import for_float64
from smm_lightning.maths.seeds import mix_seed, seeded
from smm_lightning.readers.encoding import encode_as
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import clone

M = TypeVar("M", bound=IVModule)

# The arguments of a Trainer that prints and writes nothing.
QUIET: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def streams(
    module: IVModule, data: Any, caller: Caller | None = None
) -> tuple[Stream, Stream | None]:
    """Return all training and validation rows of a data module, or the rows of a single loader.

    Text and pictures are read through the `caller`, or else through the module's own model.
    """
    data = module.model if data is module else data
    train, others = data, []
    if hasattr(data, "train_dataloader"):
        if (private.trainer_of(data) or vars(data).get("trainer")) is None:
            data.prepare_data()
            data.setup("fit")
        train = data.train_dataloader()
        with suppress(MisconfigurationException):
            others = as_loaders(data.val_dataloader())
    encode_as([train, *others], module.encoders)
    # Hooks and adapters may hold tensors on the device of the fit.
    device = module.working_device
    ranks = Ranks(device=for_float64(module.device))
    found = [
        Stream(
            one_loader(loader), reader(module, data, device, training=not index), ranks, seed=index
        )
        for index, loader in enumerate((train, *others[:1]))
    ]
    found = [stream.read_with(represent=module.representation(caller)) for stream in found]
    return found[0], found[1] if others else None


def copy_with(module: M, **changes: Any) -> M:
    """Return an independent copy of a module, with some hyperparameters changed."""
    copy = clone(module)
    copy.is_refit = True
    copy.configure(replace(module.settings, **changes))
    return copy


@contextmanager
def _quiet() -> Iterator[list[str]]:
    """Silence Lightning, and collect the text of each `FitWarning` in place of showing it."""
    logger, show, messages = logging.getLogger("lightning.pytorch"), warnings.showwarning, []
    level = logger.level

    def collect(message: Any, category: Any, *rest: Any, **named: Any) -> None:
        if issubclass(category, FitWarning):
            messages.append(str(message))
        else:
            show(message, category, *rest, **named)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = collect
        logger.setLevel(logging.ERROR)
        try:
            yield messages
        finally:
            logger.setLevel(level)


def fit_quietly(module: IVModule, data: Any, options: Mapping[str, Any] | None) -> list[str]:
    """Fit without logs or files, and return the warnings about the fit.

    It runs on the latest fit's device, or else a bare Trainer's, and shares no state with that fit.
    """
    defaults: dict[str, Any] = {
        "devices": 1,
        **QUIET,
        # The module scores candidates itself; Lightning's validation would only log.
        "check_val_every_n_epoch": 10**9,
    }
    if not {"accelerator", "strategy", "devices"} & set(options or ()):
        if module.fitted_on:
            kind, device = module.fitted_on
            accelerator = kind if isinstance(kind, str) else kind()
            defaults.update(accelerator=accelerator, strategy=SingleDeviceStrategy(device))
        elif module.device.type != "cpu" or not torch.cuda.is_available():
            defaults.update(accelerator=module.device.type)
    if options and options.get("callbacks"):
        del defaults["check_val_every_n_epoch"]
    # A LightningModule with loaders serves a copy as it served the original.
    data = None if isinstance(data, LightningModule) else data
    outer = getattr(data, "trainer", None)
    with (
        _quiet() as messages,
        tempfile.TemporaryDirectory() as folder,
        seeded(module.settings.seed, module.device),
    ):
        trainer = Trainer(**{**defaults, **clone(dict(options or {}))})
        private.divert_requeue_checkpoints(trainer, folder)
        try:
            trainer.fit(module, data)
        finally:
            if outer is not None:
                data.trainer = outer
    return messages


def without_attack(module: M, data: Any, options: Mapping[str, Any] | None) -> M:
    """Return a copy that has gone on from the module's weights, with no attack to train for."""
    copy = copy_with(module, attack_strength=0.0)
    fit_quietly(copy, data, options)
    return copy.to(module.device)


class _Rows(LightningDataModule):
    """Serves rows that have been through the user's hooks already."""

    def __init__(self, rows: Batch, held_out: Batch | None, batch_size: int, seed: int) -> None:
        super().__init__()
        self.rows, self.held_out, self.batch_size, self.seed = rows, held_out, batch_size, seed

    def _loader(self, rows: Batch, **options: Any) -> DataLoader:
        def take(index: list[int]) -> Batch:
            return rows[torch.tensor(index, device=rows.t.device)]

        return DataLoader(range(len(rows)), self.batch_size, collate_fn=take, **options)  # type: ignore[arg-type]

    def train_dataloader(self) -> Any:
        return self._loader(
            self.rows, shuffle=True, generator=torch.Generator().manual_seed(self.seed)
        )

    def val_dataloader(self) -> Any:
        return self._loader(self.held_out) if self.held_out else []

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return batch

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return batch

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch.to(for_float64(device))


@dataclass
class Refit:
    """Fits copies of a module on other rows, with these arguments for their `Trainer`."""

    module: IVModule
    batch_size: int | None
    trainer_options: Mapping[str, Any] | None

    def __call__(self, rows: Batch, held_out: Batch | None, draw: int) -> Caller:
        module = self.module
        # The wrong rows have been left out already.
        copy = copy_with(module, seed=mix_seed(module.record.seed, draw), contamination=0.0)
        copy.batch_adapter = copy.extra_loss = None
        copy.record.callables = []
        copy.is_resampled = True
        fit_quietly(copy, _Rows(rows, held_out, self.batch_size or 256, draw), self.trainer_options)
        return copy.caller()
