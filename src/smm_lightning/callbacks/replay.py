"""Keeping the order of batches across a checkpoint."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from smm_lightning import internals


class BatchOrder(Callback):
    """Lets a resumed fit see the very batches that an unbroken one would. The modules add it."""

    def __init__(self) -> None:
        self.seeds: list[list[int]] = []
        self.position = [0, 0]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self.seeds, self.position = [], [0, 0]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.seeds:
            own = [int(torch.randint(2**62, ())), internals.loader_seed(trainer)]
            self.seeds = internals.ranks_of(trainer).gather(own)
        self.on_train_epoch_start(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seeds = self.seeds[trainer.global_rank % len(self.seeds)]
        internals.replay_batches(trainer, seeds, self.position)

    def state_dict(self) -> dict[str, Any]:
        return {"seeds": self.seeds, "position": list(self.position)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seeds, self.position = state_dict["seeds"], list(state_dict["position"])
