"""What must happen between a fit's steps."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from smm_lightning.integration import flags, private


class Supervisor(Callback):
    """Has the fit scored and ended, and keeps its place in the data. The modules add it.

    This work needs the device's values, so it stays out of the training step. As a callback it
    also runs before any `ModelCheckpoint`, which the module's own hooks do not.
    """

    def __init__(self) -> None:
        self.seeds: list[list[int]] = []
        self.position = [0, 0]

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self.seeds, self.position = [], [0, 0]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.seeds:
            own = [int(torch.randint(2**62, ())), flags.loader_seed(trainer)]
            self.seeds = flags.ranks_of(trainer).gather(own)
        self.on_train_epoch_start(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        seeds = self.seeds[trainer.global_rank % len(self.seeds)]
        private.replay_batches(trainer, seeds, self.position)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        engine = pl_module.engine
        engine.review_if_due()
        if engine.done() and (engine.ends_itself or flags.has_no_limit(trainer)):
            trainer.should_stop = True

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if pl_module.engine is not None:
            pl_module.interrupt()

    def state_dict(self) -> dict[str, Any]:
        return {"seeds": self.seeds, "position": list(self.position)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seeds, self.position = state_dict["seeds"], list(state_dict["position"])
