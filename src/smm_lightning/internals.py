"""What a fit needs of Lightning's private attributes, so that an upgrade has one file to check."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loops.fetchers import _PrefetchDataFetcher
from lightning.pytorch.loops.utilities import _parse_loop_limits
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch.nn.parallel import DistributedDataParallel

from smm_lightning.distributed import Ranks
from smm_lightning.networks import mix_seed


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def check_trainer(trainer: Trainer) -> None:
    """Refuse, all at once, the Trainer settings under which a fit would be wrong."""
    strategy, faults = trainer.strategy, []
    name = type(strategy).__name__
    if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or "DeepSpeed" in name:
        faults.append(
            f"{name} is not supported: a fit needs whole parameters on each rank and steps its "
            'own optimizers. Use strategy="ddp".'
        )
    if strategy.root_device.type not in ("cpu", "cuda"):
        faults.append(
            f"{strategy.root_device.type} devices lack the float64 that kernel sums need. Use "
            'accelerator="cpu" or "cuda".'
        )
    if trainer.precision not in ("32-true", "64-true", "bf16-mixed", "16-mixed"):
        faults.append(
            f'precision="{trainer.precision}" rounds the weights too coarsely. Use "bf16-mixed", '
            '"16-mixed", "32-true" or "64-true".'
        )
    if any(getattr(c, "_train_time_interval", None) for c in trainer.checkpoint_callbacks):
        faults.append(
            "ModelCheckpoint(train_time_interval=...) never saves under manual optimization. Use "
            "every_n_train_steps."
        )
    averagers = ("StochasticWeightAveraging", "WeightAveraging")
    if any(k.__name__ in averagers for c in callbacks_of(trainer) for k in type(c).__mro__):
        faults.append("The module averages the weights itself. Remove the averaging callback.")
    if faults:
        raise ValueError("\n".join(faults))


def refuse_gradient_flags(trainer: Trainer) -> None:
    """Point from the flags that manual optimization forbids to the module's arguments."""
    if trainer.state.fn == "fit" and (
        trainer.gradient_clip_val or trainer.accumulate_grad_batches != 1
    ):
        raise ValueError(
            "Pass gradient_clip_val and accumulate_grad_batches to SMMLitModule, not to the "
            "Trainer. KernelSMMLitModule steps on all rows at once, and needs neither."
        )


def callbacks_of(trainer: Trainer) -> list[Any]:
    return trainer.callbacks  # type: ignore[attr-defined]


def set_hparams(module: Any, values: dict[str, Any]) -> None:
    """Do what `save_hyperparameters` does, without reading the constructor's frame."""
    module._set_hparams(values)
    module._hparams_initial = dict(module.hparams)
    module._hparams_name, module._log_hyperparams = "kwargs", True


def is_dev_run(trainer: Trainer) -> bool:
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]


def fit_loaders(trainer: Trainer) -> tuple[Any, Any]:
    """Return the training loader and the first validation loader, before Lightning wraps them."""
    train = trainer.fit_loop._data_source.dataloader()
    source = trainer.fit_loop.epoch_loop.val_loop._data_source
    if not source.is_defined() or not trainer.limit_val_batches:
        return train, None
    loaders = source.dataloader()
    return train, next(iter(as_loaders(loaders)), None)


def as_loaders(loaders: Any) -> list[Any]:
    """Return the loaders in what a `*_dataloader` hook returned."""
    if isinstance(loaders, dict):
        return list(loaders.values())
    if isinstance(loaders, list | tuple):
        return list(loaders)
    return [] if loaders is None else list(getattr(loaders, "flattened", [loaders]))


def shards_loaders(trainer: Trainer) -> bool:
    return bool(trainer._accelerator_connector.use_distributed_sampler)


def batch_limit(trainer: Trainer, loader: Any, limit: float) -> int | None:
    """Return the most batches that one pass over a loader should read."""
    if isinstance(limit, int):
        return limit
    try:
        len(loader)
    except (TypeError, NotImplementedError):
        return trainer.max_steps if trainer.max_steps > 0 else None
    return None


def has_no_limit(trainer: Trainer) -> bool:
    """Whether the user left the length of the fit open.

    By now Lightning has put 1000 epochs in place of a missing limit. A user's own 1000 is a
    different object from the constant that it uses.
    """
    constants = _parse_loop_limits.__code__.co_consts
    return trainer.max_epochs == 1000 and any(trainer.max_epochs is value for value in constants)


def count_batch(trainer: Trainer) -> None:
    """Advance `global_step` by one, however many optimizer steps the batch took."""
    progress = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    progress.increment_ready()
    progress.increment_completed()


def stop_buffer_broadcasts(trainer: Trainer) -> None:
    """Keep DDP's forward free of collectives, so that ranks may evaluate unequal shares."""
    if isinstance(wrapper := trainer.strategy.model, DistributedDataParallel):
        wrapper.require_forward_param_sync = False
        wrapper.modules_buffers = []
        wrapper.will_sync_module_buffers = lambda: False  # type: ignore[method-assign]


def runs_in_child(trainer: Trainer) -> bool:
    """Whether the fit runs in a spawned or forked process, which returns only a `state_dict`."""
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def autocast_dtype(trainer: Trainer) -> torch.dtype | None:
    return {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}.get(trainer.precision)


def full_precision(device: torch.device) -> AbstractContextManager:
    """Switch off the autocast that Lightning puts around a whole step."""
    active = torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


class ReplayFetcher(_PrefetchDataFetcher):
    """Makes the order of batches a function of a seed and the pass, and can start mid-pass.

    Lightning restarts an interrupted epoch from its first batch, in a new order. Here each pass
    seeds the CPU generator and the loader's own, and skips the batches that were already used.
    """

    def __init__(self, seeds: list[int], position: list[int]) -> None:
        super().__init__()
        self.seeds, self.position = seeds, position
        self.started, self.resuming = False, True

    def __iter__(self) -> "ReplayFetcher":
        if not self.resuming and self.position[1]:
            self.position[:] = self.position[0] + 1, 0
        self.started = False
        self.reset()
        return self

    def _start(self) -> None:
        epoch, used = self.position
        torch.default_generator.manual_seed(mix_seed(self.seeds[0], epoch))
        for loader in self.combined_loader.flattened:
            samplers = [getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)]
            for owner in (loader, *samplers, getattr(samplers[1], "sampler", None)):
                if isinstance(generator := getattr(owner, "generator", None), torch.Generator):
                    generator.manual_seed(mix_seed(self.seeds[1], epoch))
                if callable(set_epoch := getattr(owner, "set_epoch", None)):
                    set_epoch(epoch)
        super().__iter__()
        for _ in range(used):
            if not self.done:
                super().__next__()
        if used and self.done:
            self.position[:] = epoch + 1, 0
            self._start()

    def __next__(self) -> Any:
        if not self.started:
            self._start()
            self.started, self.resuming = True, False
        batch = super().__next__()
        epoch, used = self.position
        self.position[:] = (epoch + 1, 0) if self.done else (epoch, used + 1)
        return batch


def replay_batches(trainer: Trainer, seeds: list[int], position: list[int]) -> None:
    """Install a `ReplayFetcher`, unless the loader keeps its own state."""
    loop = trainer.fit_loop
    fetcher = loop._data_fetcher
    if type(fetcher) is not _PrefetchDataFetcher:
        return
    if any(hasattr(loader, "load_state_dict") for loader in fetcher.combined_loader.flattened):
        return
    replay = ReplayFetcher(seeds, position)
    replay.setup(fetcher.combined_loader)
    loop._data_fetcher = iter(replay)


def loader_seed(trainer: Trainer) -> int:
    """Return the seed of the training loader's own generator, or zero."""
    loader = trainer.train_dataloader
    owners = (loader, getattr(loader, "sampler", None))
    generators = (getattr(owner, "generator", None) for owner in owners)
    return next((g.initial_seed() for g in generators if isinstance(g, torch.Generator)), 0)


def ends_epoch(trainer: Trainer, batch_idx: int) -> bool:
    """Whether this is the last batch of a pass over the training data."""
    limit = trainer.limit_train_batches
    return trainer.is_last_batch or batch_idx + 1 >= (limit if isinstance(limit, int) else math.inf)
