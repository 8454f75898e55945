"""What must happen between a fit's steps."""

import math
import signal
import threading
import time
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

from smm_lightning.data.ranks import Ranks
from smm_lightning.lightning import flags, private
from smm_lightning.lightning.evaluation import log_agreed
from smm_lightning.lightning.layout import refuse_truncated

_NAMES = ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP")
# An exchange costs a fast step dearly, so ranks wait up to this many steps or seconds for the next.
MOST_STEPS, MOST_SECONDS = 10, 0.5


class HeldSignals:
    """Stands in for the handlers of preemption and requeue signals.

    Those handlers save checkpoints and run collectives. Wherever a signal finds a rank, and even
    if it finds only one, all ranks then call their handlers at the same point of the fit.
    """

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
        self.received: set[int] = set()
        self.waited, self.wait, self.since = 0, 1, time.monotonic()
        self.handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in self.numbers:
                if callable(signal.getsignal(number)):
                    self.handlers[number] = signal.signal(number, self._hold)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self.received.add(number)

    def after_step(self, *, last: bool) -> None:
        """Deliver if it is time, or if this step is the `last` of an epoch."""
        self.waited += 1
        if last or self.waited >= self.wait:
            self.deliver()

    def deliver(self) -> None:
        """Call the handlers of the signals that any rank has received. All ranks call this."""
        counts = [float(number in self.received) for number in self.numbers]
        if self.ranks.size > 1:
            pace = (time.monotonic() - self.since) / max(self.waited, 1) / self.ranks.size
            sums = self.ranks.sum(torch.tensor([*counts, pace], device=self.ranks.device))
            *counts, pace = sums.tolist()
            self.wait = min(MOST_STEPS, int(MOST_SECONDS / max(pace, 1e-9)))
        self.waited, self.since = 0, time.monotonic()
        for number, count in zip(self.numbers, counts, strict=True):
            if count and number in self.handlers:
                self.handlers[number](number, None)
                self.received.discard(number)

    def release(self) -> None:
        """Deliver what is left, and put the handlers back."""
        self.deliver()
        for number, handler in self.handlers.items():
            signal.signal(number, handler)


def _has_monitors(trainer: Trainer) -> bool:
    """Whether a callback stops the fit, or chooses a checkpoint, by a logged figure."""
    watchers = (
        c for c in flags.callbacks_of(trainer) if isinstance(c, EarlyStopping | ModelCheckpoint)
    )
    return any(callback.monitor for callback in watchers)


def _reset_monitors(trainer: Trainer) -> None:
    """Make the next figure that `EarlyStopping` and `ModelCheckpoint` see the best so far."""
    for callback in flags.callbacks_of(trainer):
        if not isinstance(callback, EarlyStopping | ModelCheckpoint):
            continue
        worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
        if isinstance(callback, EarlyStopping):
            callback.best_score, callback.wait_count = worst, 0
        else:
            saved = callback.best_k_models
            callback.best_k_models = {path: worst.to(saved[path].device) for path in saved}


class Supervisor(Callback):
    """Has the fit scored and ended, and keeps its place in the data. The modules add it.

    This work needs the device's values, so it stays out of the training step. As a callback it
    also runs before any `ModelCheckpoint`, which the module's own hooks do not.
    """

    def __init__(self) -> None:
        self.seeds: list[list[int]] = []
        self.position = [0, 0]
        self.provisional = False
        self.signals: HeldSignals | None = None
        # Each epoch reseeds the global generator, which gets this state back after the fit.
        self.rng_state: torch.Tensor | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self.seeds, self.position, self.provisional = [], [0, 0], False
            if private.runs_in_child(trainer):
                private.return_on_sigterm(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.seeds:
            own = [int(torch.randint(2**62, ())), flags.loader_seed(trainer)]
            self.seeds = flags.ranks_of(trainer).gather(own)
        self.rng_state = torch.get_rng_state()
        self.signals = HeldSignals(flags.ranks_of(trainer))
        self.on_train_epoch_start(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        seeds = self.seeds[trainer.global_rank % len(self.seeds)]
        private.replay_batches(trainer, seeds, self.position)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        engine = pl_module.engine
        engine.check_if_due()
        open_ended = flags.has_no_limit(trainer)
        batches, per_epoch = engine.data.limit.batches, trainer.num_training_batches
        at_limit = trainer.global_step >= flags.steps_in(
            batches, per_epoch, pl_module.batches_per_step
        )
        if (engine.done() and (engine.ends_itself or open_ended)) or (open_ended and at_limit):
            trainer.should_stop = True
        if at_limit or flags.is_stopping(trainer) or self._monitors_need_rescaling(trainer, engine):
            engine.finalize()
        if self.signals:
            self.signals.after_step(last=trainer.is_last_batch)

    def _monitors_need_rescaling(self, trainer: Trainer, engine: Any) -> bool:
        """A monitor may choose any converged estimate. Rescaling is costly, so it is rare."""
        stale = engine.final is None or engine.steps >= 1.5 * engine.final.step
        return stale and engine.rescales() and engine.converged() and _has_monitors(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.signals:
            self.signals.release()
        self.signals = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.checkpoint_callbacks:
            pl_module.engine.preview()
        self._hold_monitors(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (engine := pl_module.engine) is not None and not trainer.barebones:
            log_agreed(pl_module, "val_score", engine.score(), prog_bar=True)
            self._hold_monitors(trainer, pl_module)

    def _hold_monitors(self, trainer: Trainer, pl_module: Any) -> None:
        """Keep the user's callbacks from stopping at, or choosing, a fit that is not yet tested."""
        engine = pl_module.engine
        provisional = engine.selector.is_provisional(engine.steps)
        provisional |= engine.rescales() and not engine.final
        if provisional or self.provisional:
            _reset_monitors(trainer)
        self.provisional = provisional

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if self.rng_state is not None:
            torch.set_rng_state(self.rng_state)
            self.rng_state = None
            pl_module.data_position = {self.state_key: self.state_dict()}
        pl_module.leave_trainer()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")
        # Signals stay held while a checkpoint is saved. Lightning then restores the handlers.
        self.signals = None
        if pl_module.engine is not None:
            pl_module.interrupt(together=isinstance(exception, SIGTERMException))
        else:
            refuse_truncated(trainer.ckpt_path)

    def state_dict(self) -> dict[str, Any]:
        return {
            "seeds": self.seeds,
            "position": list(self.position),
            "provisional": self.provisional,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seeds, self.position = state_dict["seeds"], list(state_dict["position"])
        self.provisional = state_dict.get("provisional", False)
