"""What the evaluating callbacks share."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.stream import without_padding
from smm_lightning.lightning.flags import as_loaders, full_precision, ranks_of
from smm_lightning.wrapping.calling import Caller


def caller_of(module: Any) -> Caller:
    """Return a way to predict with one of this package's modules, or with any other."""
    return module.caller() if hasattr(module, "caller") else Caller.of(module)


def log_agreed(module: LightningModule, name: str, value: Any, *, prog_bar: bool) -> None:
    """Log a figure that is the same on all ranks, so that their maximum leaves it as it is."""
    shared = module.trainer.world_size > 1
    module.log(
        name, value, prog_bar=prog_bar, sync_dist=shared, reduce_fx="max", add_dataloader_idx=False
    )


class EvaluationCallback(Callback):
    """Collects something from each batch of `validate` and `test`, and logs figures over all."""

    def __init__(self) -> None:
        self._collected: dict[int, list[Any]] = {}

    def active(self, trainer: Trainer) -> bool:
        return True

    def room(self, trainer: Trainer, parts: list[Any]) -> int | None:
        """Return how many more of a loader's rows are wanted, or None for all."""
        return None

    def collect(self, module: Any, batch: Batch) -> Any:
        """Return what one batch contributes."""
        raise NotImplementedError

    def figures(self, module: Any, parts: list[Any], ranks: Ranks, key: tuple[str, int]) -> Mapping:
        """Return the figures of one loader, from this rank's contributions; all ranks call it."""
        raise NotImplementedError

    @staticmethod
    def _loaders(trainer: Trainer) -> list[Any]:
        return as_loaders(trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._collected = {}

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        parts = self._collected.setdefault(dataloader_idx, [])
        room = self.room(trainer, parts)
        if not self.active(trainer) or room == 0:
            return
        rows = as_batch(batch, getattr(pl_module, "batch_adapter", None))
        rows = rows.to(ranks_of(trainer).device)
        if trimmed := getattr(pl_module, "trimmed", None):
            rows = trimmed(rows)
        rows = without_padding(rows, self._loaders(trainer)[dataloader_idx], batch_idx).counted()
        if len(rows):
            with full_precision(pl_module.device):
                parts.append(self.collect(pl_module, rows[:room]))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        count = len(self._loaders(trainer)) if self.active(trainer) else 0
        prefix = "test" if trainer.testing else "val"
        for index in range(count):
            parts = self._collected.pop(index, [])
            figures = self.figures(pl_module, parts, ranks_of(trainer), (prefix, index))
            # The first loader's figures also go by the plain name, for callbacks to monitor.
            suffixes = [""] * (index == 0) + [f"/dataloader_idx_{index}"] * (count > 1)
            for name, value in {} if trainer.barebones else figures.items():
                for suffix in suffixes:
                    shown = name == "mmr" and not suffix
                    log_agreed(pl_module, f"{prefix}_{name}{suffix}", value, prog_bar=shown)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_validation_epoch_start(trainer, pl_module)

    def on_test_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.on_validation_batch_end(*args, **kwargs)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_validation_epoch_end(trainer, pl_module)
