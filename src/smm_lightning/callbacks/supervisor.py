"""Reviewing a fit between its steps."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from smm_lightning.internals import has_no_limit


class Supervisor(Callback):
    """Has the fit scored and ended, which needs the device's values. The modules add it.

    As a callback it runs before any `ModelCheckpoint`, which the module's own hooks do not.
    """

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        engine = pl_module.engine
        engine.review_if_due()
        if engine.done() and (engine.ends_itself or has_no_limit(trainer)):
            trainer.should_stop = True

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if pl_module.engine is not None:
            pl_module.interrupt()
