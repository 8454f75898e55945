"""Reading and checking the Trainer's settings, through its public attributes."""

import math
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import BaseFinetuning, BatchSizeFinder, LearningRateFinder, Timer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden

from smm_lightning.data.fit_data import Limit
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.devices import for_float64

# A fit without a limit or a deadline gives up once it is past both of these.
GIVE_UP_EPOCHS, GIVE_UP_STEPS = 1000, 20_000


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size, for_float64(trainer.strategy.root_device))


def check_trainer(trainer: Trainer) -> None:
    """Refuse, all at once, the Trainer settings under which a fit would be wrong."""
    strategy, faults = trainer.strategy, []
    name = type(strategy).__name__
    if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or "DeepSpeed" in name:
        faults.append(
            f"{name} is not supported: a fit needs whole parameters on each rank and steps its "
            'own optimizers. Use strategy="ddp".'
        )
    if strategy.root_device.type == "xla":
        faults.append('TPUs are not supported. Use accelerator="cpu", "cuda" or "mps".')
    if trainer.precision not in ("32-true", "64-true", "bf16-mixed", "16-mixed"):
        faults.append(
            f'precision="{trainer.precision}" rounds the weights too coarsely. Use "bf16-mixed", '
            '"16-mixed", "32-true" or "64-true".'
        )
    if any("timedelta" in c.state_key for c in trainer.checkpoint_callbacks):
        faults.append(
            "ModelCheckpoint(train_time_interval=...) never saves under manual optimization. Use "
            "every_n_train_steps."
        )
    averagers = ("StochasticWeightAveraging", "WeightAveraging")
    if any(k.__name__ in averagers for c in callbacks_of(trainer) for k in type(c).__mro__):
        faults.append("The module averages the weights itself. Remove the averaging callback.")
    if finders := [
        c for c in callbacks_of(trainer) if isinstance(c, BatchSizeFinder | LearningRateFinder)
    ]:
        faults.append(
            "Lightning's Tuner cannot search a game: its loss does not fall, and its trial fits "
            "would change the model. Keep the default lr, set batch_size yourself, and search ε "
            "and λ with smm_lightning.tune."
        )
        # The Tuner would leave them behind, and the Trainer could not be used again.
        for finder in finders:
            callbacks_of(trainer).remove(finder)
    if faults:
        raise ValueError("\n".join(faults))


def callbacks_of(trainer: Trainer) -> list[Any]:
    return trainer.callbacks  # type: ignore[attr-defined]


def datamodule_of(trainer: Trainer) -> Any:
    return trainer.datamodule  # type: ignore[attr-defined]


def remove_callbacks(trainer: Trainer, callbacks: list[Any]) -> None:
    """Give the Trainer a new list, since it may be going through the present one."""
    kept = [callback for callback in callbacks_of(trainer) if callback not in callbacks]
    trainer.callbacks = kept  # type: ignore[attr-defined]


def is_dev_run(trainer: Trainer) -> bool:
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]


def as_loaders(loaders: Any) -> list[Any]:
    """Return the loaders in what a `*_dataloader` hook returned."""
    if isinstance(loaders, dict):
        return list(loaders.values())
    if isinstance(loaders, list | tuple):
        return list(loaders)
    return [] if loaders is None else list(getattr(loaders, "flattened", [loaders]))


def batch_limit(trainer: Trainer, loader: Any, limit: float) -> int | None:
    """Return the most batches that one pass over a loader should read."""
    if isinstance(limit, int):
        return limit
    try:
        len(loader)
    except (TypeError, NotImplementedError):
        return (
            trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else None
        )
    return None


_WITHOUT_EPOCHS: "weakref.WeakSet[Trainer]" = weakref.WeakSet()


def open_limit(trainer: Trainer) -> None:
    """Keep Lightning from putting 1000 epochs in place of a missing limit."""
    if trainer.state.fn == "fit" and trainer.max_epochs is None:
        _WITHOUT_EPOCHS.add(trainer)
        trainer.fit_loop.max_epochs = -1


def restore_limit(trainer: Trainer) -> None:
    """Undo `open_limit`, as the Trainer's next module may not end itself."""
    if trainer in _WITHOUT_EPOCHS and trainer.max_epochs == -1:
        _WITHOUT_EPOCHS.discard(trainer)
        trainer.fit_loop.max_epochs = None


def has_no_limit(trainer: Trainer) -> bool:
    """Whether the user left the length of the fit open. `max_time` is only a deadline."""
    return trainer in _WITHOUT_EPOCHS and trainer.max_epochs == trainer.max_steps == -1


def is_stopping(trainer: Trainer) -> bool:
    """Whether a stop has been asked for, and the Trainer's least duration allows it."""
    steps, epochs = trainer.min_steps or 0, trainer.min_epochs or 0
    finished = trainer.current_epoch + trainer.is_last_batch
    return trainer.should_stop and trainer.global_step >= steps and finished >= epochs


def autocast_dtype(trainer: Trainer) -> torch.dtype | None:
    return {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}.get(trainer.precision)


def full_precision(device: torch.device) -> AbstractContextManager:
    """Switch off the autocast that Lightning puts around a whole step."""
    active = torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


def sampling_parts(loader: Any) -> list[Any]:
    """Return a loader and its samplers, any of which may hold a generator."""
    samplers = [getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)]
    return [loader, *samplers, getattr(samplers[1], "sampler", None)]


def loader_seed(trainer: Trainer) -> int:
    """Return the seed of the training loader's own generator, or zero."""
    owners = (
        part for loader in as_loaders(trainer.train_dataloader) for part in sampling_parts(loader)
    )
    generators = (getattr(owner, "generator", None) for owner in owners)
    return next((g.initial_seed() for g in generators if isinstance(g, torch.Generator)), 0)


def ends_epoch(trainer: Trainer, batch_idx: int) -> bool:
    """Whether this is the last batch of a pass over the training data."""
    limit = trainer.limit_train_batches
    return trainer.is_last_batch or batch_idx + 1 >= (limit if isinstance(limit, int) else math.inf)


def most_batches(per_epoch: float) -> float:
    """Return after how many batches a fit without a limit gives up."""
    return max(GIVE_UP_EPOCHS * per_epoch, GIVE_UP_STEPS)


def steps_in(batches: float, per_epoch: float, accumulated: int) -> float:
    """Return the steps that so many batches take. An epoch's last batch always takes one."""
    if math.inf in (batches, per_epoch) or not per_epoch:
        return batches if batches == math.inf else batches // accumulated
    epochs, rest = divmod(batches, per_epoch)
    return epochs * math.ceil(per_epoch / accumulated) + rest // accumulated


def _batches_for(steps: float, per_epoch: float, accumulated: int) -> float:
    if math.inf in (steps, per_epoch) or not per_epoch:
        return steps * accumulated
    epochs, rest = divmod(steps, math.ceil(per_epoch / accumulated))
    return epochs * per_epoch + rest * accumulated


@contextmanager
def counting_steps(trainer: Trainer, per_epoch: int, accumulated: int) -> Iterator[None]:
    """Let `estimated_stepping_batches` count the steps of a module that accumulates by itself.

    A Trainer without a limit answers with the step at which the fit would give up.
    """
    loop, before = trainer.fit_loop.epoch_loop, trainer.accumulate_grad_batches
    limit = loop.max_steps
    if trainer.max_epochs == limit == -1:
        loop.max_steps = int(steps_in(most_batches(per_epoch), per_epoch, accumulated))
    elif limit > 0 and accumulated != before:
        loop.max_steps = max(int(steps_in(limit, per_epoch, accumulated)), 1)
    trainer.accumulate_grad_batches = accumulated
    try:
        yield
    finally:
        loop.max_steps, trainer.accumulate_grad_batches = limit, before


def limit_of(trainer: Trainer, batches_per_step: int) -> Limit:
    """Return how long a fit may run. One without a limit or a deadline has to give up some time."""
    timers: list[Any] = [
        c for c in callbacks_of(trainer) if isinstance(c, Timer) and c.time_remaining()
    ]
    per_epoch = trainer.num_training_batches
    epochs, steps = (
        n if n and n > 0 else math.inf for n in (trainer.max_epochs, trainer.max_steps)
    )
    batches = _batches_for(steps, per_epoch, batches_per_step)
    if has_no_limit(trainer) and not timers:
        batches = most_batches(per_epoch)
    if 0 < per_epoch < math.inf and batches < math.inf:
        epochs = min(epochs, math.ceil(batches / per_epoch))

    def time_spent() -> float:
        times = [(timer.time_elapsed(), timer.time_remaining()) for timer in timers]
        return max((spent / (spent + left) for spent, left in times), default=0.0)

    return Limit(min(batches, epochs * max(per_epoch, 1)), epochs, time_spent)


def thaws(trainer: Trainer) -> bool:
    """Whether a callback may unfreeze layers during the fit."""
    return any(isinstance(callback, BaseFinetuning) for callback in callbacks_of(trainer))


def gradient_watchers(trainer: Trainer) -> list[Any]:
    """Return the callbacks, and the module, that have a hook on the gradients."""
    hooks = (
        "on_before_zero_grad",
        "on_before_backward",
        "on_after_backward",
        "on_before_optimizer_step",
    )
    owners = [*callbacks_of(trainer), trainer.lightning_module]
    return [owner for owner in owners if any(is_overridden(hook, owner) for hook in hooks)]
