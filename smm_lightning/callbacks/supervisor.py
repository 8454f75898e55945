"""What must happen between a fit's steps."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer

from smm_lightning.integration import flags, private

# A fit without a limit or a deadline gives up once it is past both of these.
MAX_EPOCHS, MAX_STEPS = 1000, 20_000


def _gives_up(trainer: Trainer) -> bool:
    late = trainer.current_epoch >= MAX_EPOCHS and trainer.global_step >= MAX_STEPS
    return late and not any(isinstance(c, Timer) for c in flags.callbacks_of(trainer))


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
        open_ended = flags.has_no_limit(trainer)
        if (engine.done() and (engine.ends_itself or open_ended)) or (
            open_ended and _gives_up(trainer)
        ):
            trainer.should_stop = True

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        flags.restore_limit(trainer)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        flags.restore_limit(trainer)
        if pl_module.engine is not None:
            pl_module.interrupt()

    def state_dict(self) -> dict[str, Any]:
        return {"seeds": self.seeds, "position": list(self.position)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seeds, self.position = state_dict["seeds"], list(state_dict["position"])
