"""Reading batches outside Lightning's loops, exactly as its loops would hand them over."""

import copy
import types
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import IterableDataset

from smm_lightning.data.batch import Batch
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.sample import draw_sample
from smm_lightning.data.stream import Reader, Stream
from smm_lightning.data.units import Units
from smm_lightning.lightning import flags, private
from smm_lightning.maths.linalg import flat, with_constant
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.readers.encoding import encode_as, encoders_of, for_next_fit

# A trial run examines this many rows.
BRIEF_ROWS = 512
# A reloaded data set counts as another one if a mean or product moves by this many errors.
CHANGE = 6.0


class _Combined:
    """Several loaders as the one that Lightning trains on."""

    def __init__(self, combined: CombinedLoader) -> None:
        self.combined, self.loaders = copy.copy(combined), list(combined.flattened)

    def __iter__(self) -> Iterator[Any]:
        return (batch for batch, _, _ in iter(copy.copy(self.combined)))


def one_loader(loaders: Any, *, by_lightning: bool = False) -> Any:
    """Return what a `train_dataloader` hook returned as one iterable of batches.

    A list of batches will do, unless the batches that count are those served `by_lightning`.
    """
    listed = isinstance(loaders, list) and any(isinstance(v, Tensor) for v in tree_leaves(loaders))
    if listed and not by_lightning:
        return loaders
    if isinstance(loaders, Mapping | list | tuple):
        loaders = CombinedLoader(loaders, "max_size_cycle")
    loader = _Combined(loaders) if isinstance(loaders, CombinedLoader) else loaders
    for leaf in getattr(loader, "loaders", [loader]):
        if isinstance(leaf, Tensor | np.ndarray):
            raise ValueError(
                "Lightning takes a list or mapping for several loaders, and this one holds arrays. "
                "For a list of batches, pass DataLoader(batches, batch_size=None)."
            )
        if isinstance(leaf, Iterator) and not isinstance(leaf, IterableDataset):
            raise ValueError(
                "The data must be readable more than once, but this loader is a one-shot "
                "iterator. Pass a DataLoader or another iterable."
            )
    return loader


def transfer(hooks: list[Any], trainer: Any, device: torch.device, stage: Any, batch: Any) -> Any:
    before, move, after = hooks
    # Hooks commonly ask `self.trainer.training`.
    state = trainer.state if trainer else types.SimpleNamespace(stage=None)
    outer, state.stage = state.stage, stage
    try:
        if trainer and trainer.precision == "64-true":
            batch = trainer.precision_plugin.convert_input(batch)
        return after(move(before(batch, 0), device, 0), 0)
    finally:
        state.stage = outer


def reader(module: Any, datamodule: Any, device: torch.device, *, training: bool) -> Reader:
    """Return the way to the module: its precision, the three transfer hooks, and its adapter."""
    own = datamodule if isinstance(datamodule, LightningDataModule) else None
    names = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
    hooks = [getattr(own if own and is_overridden(n, own) else module, n) for n in names]
    trainer = (own and own.trainer) or private.trainer_of(module)
    stage = RunningStage.TRAINING if training else RunningStage.VALIDATING
    return Reader(partial(transfer, hooks, trainer, device, stage), module.batch_adapter)


def _stream(module: Any, loader: Any, seed: int, *, training: bool) -> Stream:
    trainer, loader = module.trainer, one_loader(loader, by_lightning=module.steps_on_batches)
    limit = trainer.limit_train_batches if training else trainer.limit_val_batches
    ranks, batches = flags.ranks_of(trainer), flags.batch_limit(trainer, loader, limit)
    way = reader(module, trainer.datamodule, trainer.strategy.root_device, training=training)
    shard = private.shards_loaders(trainer)
    return Stream(
        loader, way, ranks, shard=shard, max_batches=batches, seed=mix_seed(seed, training)
    )


def read_fit_data(module: Any, seed: int) -> FitData:
    """Sample the training and validation rows of a module's Trainer."""
    trainer, held_out, validation = module.trainer, None, None
    (train_loader, val_loader), brief = private.fit_loaders(trainer), flags.is_dev_run(trainer)
    own = encoders_of(train_loader, trainer.datamodule)
    encode_as([train_loader, val_loader], encoders := for_next_fit(own, module.encoders))
    train, most = _stream(module, train_loader, seed, training=True), BRIEF_ROWS if brief else None
    sample = draw_sample(train, "the training data", in_step=True, most=most)
    if sample is None:
        raise ValueError("The training data has no rows with a positive weight.")
    if val_loader is not None:
        held_out = _stream(module, val_loader, seed, training=False)
        validation = draw_sample(held_out, "the validation data", most=most)
    cache = {} if module.shared_cache is None else module.shared_cache
    shown = trainer.progress_bar_callback is not None and trainer.is_global_zero
    data = FitData(sample, validation, train.ranks, cache, brief=brief, shows_progress=shown)
    data.encoders = encoders
    return data


def _profile(rows: Batch, units: Units) -> tuple[Tensor, Tensor]:
    """Return the means of a few columns and of their products, and those means' variances."""
    blocks = units.treatments(rows), flat(rows.y) / units.y_scale, units.instruments(rows)
    columns = with_constant(torch.cat([block[:, :3] for block in blocks], 1))
    products, weight = (columns[:, :, None] * columns[:, None]).flatten(1), rows.shares()
    mean = weight @ products
    return mean, weight.square() @ (products - mean).square()


def refuse_changed_data(module: Any, data: FitData, units: Units) -> None:
    """Check that a reloaded training loader still serves rows like those that were planned for."""
    own = data.stream.reader
    stream = _stream(module, module.trainer.train_dataloader, 0, training=True)
    stream = stream.read_with(detector=own.detector, absorb=own.absorb, represent=own.represent)
    if (sample := draw_sample(stream, "the reloaded training data", most=4096)) is None:
        return
    (old, old_variance), (new, variance) = (_profile(s.rows, units) for s in (data.train, sample))
    if ((new - old).abs() > CHANGE * (old_variance + variance).sqrt() + 1e-6).any():
        raise ValueError(
            "reload_dataloaders_every_n_epochs brought data of another distribution, but a fit "
            "measures and scores on the data that it started with. Call fit once for each data "
            "set; the next one goes on from the present weights."
        )
