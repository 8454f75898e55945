"""What a fit needs of Lightning's private attributes, so that an upgrade has one file to check."""

import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer, __version__
from lightning.pytorch.core import optimizer, saving
from lightning.pytorch.loops import fetchers
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer import call
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from lightning.pytorch.utilities import model_helpers
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.nn.parallel import DistributedDataParallel

from smm_lightning.data.loader import RowLoader
from smm_lightning.data.stream import has_sampler
from smm_lightning.lightning import flags
from smm_lightning.lightning.flags import as_loaders
from smm_lightning.maths.seeds import mix_seed

_Fetcher: Any = getattr(fetchers, "_PrefetchDataFetcher", object)
# Makes a class method that refuses to be called on an instance.
class_only: Any = getattr(model_helpers, "_restricted_classmethod", classmethod)


def _require(owner: Any, path: str) -> Any:
    """Return a private attribute without which the fit would be wrong."""
    try:
        return operator.attrgetter(path)(owner)
    except AttributeError as error:
        raise RuntimeError(
            f"Lightning {__version__} has no {type(owner).__name__}.{path}, which smm-lightning "
            "needs. Upgrade smm-lightning, or install lightning==2.6.6."
        ) from error


def set_hparams(module: Any, values: dict[str, Any]) -> None:
    """Do what `save_hyperparameters` does, without reading the constructor's frame."""
    _require(module, "_set_hparams")(values)
    module._hparams_initial = dict(module.hparams)
    module._hparams_name, module._log_hyperparams = "kwargs", True


def log_hparams(module: Any, project: Any, datamodule: Any) -> None:
    """Have loggers get the project's hyperparameters, and those of ours whose names are free.

    Infinity is logged as text, as TensorBoard would take it for a fault.
    """
    theirs = project.hparams_initial if project and project._log_hyperparams else {}
    taken = getattr(datamodule, "hparams", {})
    ours = {name: value for name, value in module.hparams.items() if name not in taken}
    ours |= {name: "inf" for name, v in ours.items() if isinstance(v, float) and math.isinf(v)}
    module._hparams_initial = {**ours, **theirs}


def stored_hparams(project: Any) -> dict[str, Any]:
    """Return the entries in which Lightning would save a module's hyperparameters."""
    if not (values := project.hparams):
        return {}
    found = {project.CHECKPOINT_HYPER_PARAMS_NAME: getattr(project, "_hparams_name", None)}
    if isinstance(values, dict):
        return found | {project.CHECKPOINT_HYPER_PARAMS_KEY: dict(values)}
    kind = {project.CHECKPOINT_HYPER_PARAMS_TYPE: type(values)}
    return found | kind | {project.CHECKPOINT_HYPER_PARAMS_KEY: values}


def read_checkpoint(path: Any, map_location: Any, weights_only: bool | None) -> dict[str, Any]:
    place = map_location or _require(saving, "_default_map_location")
    return _require(saving, "pl_load")(path, map_location=place, weights_only=weights_only)


def build_module(kind: Any, checkpoint: dict[str, Any], strict: bool | None, **options: Any) -> Any:
    """Do the rest of `load_from_checkpoint`, on a checkpoint that has been read."""
    checkpoint.setdefault(kind.CHECKPOINT_HYPER_PARAMS_KEY, {}).update(options)
    module = _require(saving, "_load_state")(kind, checkpoint, strict=strict, **options)
    tensors = (v for v in checkpoint["state_dict"].values() if isinstance(v, torch.Tensor))
    return module.to(next(tensors, torch.zeros(())).device)


@contextmanager
def in_hook(module: Any, name: str) -> Iterator[None]:
    """Tell a module which hook it is in, which decides how `self.log` aggregates."""
    outer, module._current_fx_name = _require(module, "_current_fx_name"), name
    try:
        yield
    finally:
        module._current_fx_name = outer


def trainer_of(module: Any) -> Any:
    """Return a module's latest Trainer, or None; the public property raises without one."""
    return getattr(module, "_trainer", None)


def fit_loaders(trainer: Trainer) -> tuple[Any, Any]:
    """Return the training loader and the first validation loader, before Lightning wraps them."""
    train = _require(trainer, "fit_loop._data_source.dataloader")()
    source = _require(trainer, "fit_loop.epoch_loop.val_loop._data_source")
    if not source.is_defined() or not trainer.limit_val_batches:
        return train, None
    loaders = source.dataloader()
    return train, next(iter(as_loaders(loaders)), None)


def read_optimizers(returned: Any) -> tuple[list[Any], list[Any]]:
    """Return the optimizers and the schedulers in any result of `configure_optimizers`."""
    return _require(optimizer, "_configure_optimizers")(returned)[:2]


def shards_loaders(trainer: Trainer) -> bool:
    return bool(_require(trainer, "_accelerator_connector.use_distributed_sampler"))


def count_step(trainer: Trainer) -> None:
    """Advance `global_step` by one, which Lightning does only when it steps an optimizer itself."""
    progress = _require(trainer, "fit_loop.epoch_loop.manual_optimization.optim_step_progress")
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
    ddp = isinstance(trainer.strategy, DDPStrategy)
    return ddp and _require(trainer.strategy, "_start_method") != "popen"


def return_on_sigterm(trainer: Trainer) -> None:
    """Let a spawned or forked rank run its `on_exception` hooks on SIGTERM, and then return.

    Lightning runs them in the parent alone, which waits forever for a rank that has exited.
    """
    loop, interrupt = trainer.fit_loop, _require(call, "_interrupt")
    run = loop.run

    def run_until_sigterm() -> None:
        try:
            run()
        except SIGTERMException as exception:
            interrupt(trainer, exception)

    loop.run = run_until_sigterm  # type: ignore[method-assign]


class _OwnRequeue(_CheckpointConnector):
    _hpc_resume_path = None
    folder: str

    def hpc_save_path(self, folderpath: Any) -> str:  # type: ignore[override]
        return super().hpc_save_path(self.folder)


def divert_requeue_checkpoints(trainer: Trainer, folder: str) -> None:
    """Keep a Trainer from resuming SLURM's requeue checkpoint, and have it save its own here."""
    _require(trainer, "_checkpoint_connector.hpc_save_path")
    trainer._checkpoint_connector = connector = _OwnRequeue(trainer)
    connector.folder = folder


class ReplayFetcher(_Fetcher):
    """Makes the order of batches a function of a seed and the pass, and can start mid-pass.

    Lightning restarts an interrupted epoch from its first batch, in a new order. Here each pass
    seeds the CPU generator and the loader's own, and skips the batches that were already used.
    """

    def __init__(self, seeds: list[int], position: list[int], rank: int) -> None:
        super().__init__()
        self.seeds, self.position, self.rank = seeds, position, rank
        self.started, self.resuming = False, True

    def __iter__(self) -> "ReplayFetcher":
        if not self.resuming and self.position[1]:
            self.position[:] = self.position[0] + 1, 0
        self.started = False
        self.reset()
        return self

    def _start(self) -> None:
        epoch, used = self.position
        # Ranks that simulate their rows must not draw the same ones.
        simulates = not all(map(has_sampler, self.combined_loader.flattened))
        apart = [self.rank] if self.rank and simulates else []
        torch.default_generator.manual_seed(mix_seed(self.seeds[0], epoch, *apart))
        for loader in self.combined_loader.flattened:
            for owner in flags.sampling_parts(loader):
                if isinstance(generator := getattr(owner, "generator", None), torch.Generator):
                    generator.manual_seed(mix_seed(self.seeds[1], epoch))
                if callable(set_epoch := getattr(owner, "set_epoch", None)):
                    set_epoch(epoch)
        loaders = self.combined_loader.flattened
        jumps = (
            len(loaders) == 1 and isinstance(loaders[0], RowLoader) and used < (self.length or 0)
        )
        if jumps:
            loaders[0].skip = used
        super().__iter__()
        if jumps:
            self.fetched = used
        for _ in range(0 if jumps else used):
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
    """Install a `ReplayFetcher`, unless the loader keeps its own state.

    If Lightning fetches in another way, a resume repeats the epoch that was interrupted.
    """
    loop: Any = trainer.fit_loop
    fetcher: Any = getattr(loop, "_data_fetcher", None)
    if type(fetcher) is not _Fetcher:
        return
    if any(hasattr(loader, "load_state_dict") for loader in fetcher.combined_loader.flattened):
        return
    replay = ReplayFetcher(seeds, position, trainer.global_rank)
    replay.setup(fetcher.combined_loader)
    loop._data_fetcher = iter(replay)
