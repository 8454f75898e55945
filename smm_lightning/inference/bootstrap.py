"""Refits of a network on reweighted rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from smm_lightning.data.batch import Batch
from smm_lightning.inference.refit import copy_with, fit_quietly
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.modules.base import IVModule
from smm_lightning.wrapping.calling import Caller


def _reweighted(rows: Batch, generator: torch.Generator) -> Batch:
    """Multiply the weight of each row, cluster or stretch of time by an exponential draw."""
    weight = rows.weights()
    alone = torch.arange(len(rows), device=rows.t.device) if rows.time is None else rows.time // 1
    for labels in flat(alone if rows.cluster is None else rows.cluster).unbind(1):
        index = labels.unique(return_inverse=True)[1]
        draws = torch.empty(int(index.max()) + 1, dtype=torch.float64).exponential_(
            generator=generator
        )
        weight = weight * draws.to(index.device)[index]
    return replace(rows, weight=weight, time=None)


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
        return batch.to(device)


@dataclass
class Bootstrap:
    """Refits a module when they are first needed."""

    module: IVModule
    rows: Batch
    held_out: Batch | None
    draws: int
    batch_size: int | None
    trainer_options: Mapping[str, Any] | None
    progress: bool

    @property
    def is_ready(self) -> bool:
        return "refits" in vars(self)

    @cached_property
    def refits(self) -> list[tuple[Caller, Tensor]]:
        """The models, each with the shares that it gave the rows."""
        refits, generator = [], torch.Generator().manual_seed(self.module.record.seed)
        for draw in tqdm(range(self.draws), "Bootstrap", unit="fit", disable=not self.progress):
            # The rows have been screened already.
            seed = mix_seed(self.module.record.seed, draw)
            copy = copy_with(self.module, seed=seed, contamination=0.0)
            copy.batch_adapter = copy.extra_loss = None
            copy.record.callables = []
            rows = _reweighted(self.rows, generator)
            held_out = self.held_out and _reweighted(self.held_out, generator)
            data = _Rows(rows, held_out, self.batch_size or 256, draw)
            fit_quietly(copy, data, self.trainer_options)
            refits.append((copy.to(self.module.device).caller(), rows.shares()))
        return refits
