"""When the frozen target network follows the model."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from smm_lightning.errors import check_count

__all__ = ["FirstStageRefresh"]


class FirstStageRefresh(Callback):
    """Sets f̃ ← f during a fit. f̃ is the target network, or in the paper's words the first stage.

    With no argument that happens every 20 steps. The modules add this callback themselves, unless
    the Trainer already has one.

    Args:
        every_n_steps: Refresh after this many batches.
        every_n_epochs: Refresh after this many epochs instead.
        momentum: Keep a moving average, f̃ ← momentum · f̃ + (1 − momentum) · f. Without an
            interval it is updated at every step.
    """

    def __init__(
        self,
        *,
        every_n_steps: int | None = None,
        every_n_epochs: int | None = None,
        momentum: float = 0.0,
    ) -> None:
        if every_n_steps is not None and every_n_epochs is not None:
            raise ValueError("Give every_n_steps or every_n_epochs, not both.")
        for name, value in (("every_n_steps", every_n_steps), ("every_n_epochs", every_n_epochs)):
            if value is not None:
                check_count(name, value)
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must lie in [0, 1), got {momentum!r}.")
        self.every_n_steps = every_n_steps or (1 if momentum else 20)
        self.every_n_epochs, self.momentum = every_n_epochs, momentum

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if self.every_n_epochs:
            due = trainer.is_last_batch and (trainer.current_epoch + 1) % self.every_n_epochs == 0
        else:
            due = trainer.global_step % self.every_n_steps == 0
        if due:
            pl_module.engine.refresh_target(self.momentum)
