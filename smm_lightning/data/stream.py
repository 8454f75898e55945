"""Reading a user's loader outside Lightning's loops: each row once, in a repeatable order."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from smm_lightning.data.batch import Batch, BatchAdapter, as_batch
from smm_lightning.data.loader import RowLoader
from smm_lightning.data.permutation import Permutation
from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.seeds import mix_seed, seeded

# Rows per chunk over all ranks, for narrow and for wide rows. Common rank counts divide both.
_CHUNKS = (6720, 480)


def _visited_rows(loader: Any) -> Sequence[int] | None:
    """Return the data set's rows that a loader visits once each, if it is of a known kind."""
    if isinstance(loader, RowLoader):
        return range(len(loader.rows))
    if not has_sampler(loader) or loader.batch_size is None:
        return None
    if type(loader).__iter__ is not DataLoader.__iter__:
        return None
    sampler, size = loader.sampler, len(loader.dataset)
    if type(sampler) is SubsetRandomSampler:
        return np.sort(np.asarray(sampler.indices)).tolist()
    shuffles = type(sampler) is RandomSampler and not sampler.replacement and len(sampler) == size
    return (
        range(size)
        if shuffles or type(sampler) in (SequentialSampler, DistributedSampler)
        else None
    )


def has_sampler(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def _distributed_sampler(loader: Any) -> Any:
    owners = (loader, getattr(loader, "batch_sampler", None))
    samplers = (getattr(owner, "sampler", None) for owner in owners)
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)


@dataclass(frozen=True)
class Reader:
    """Takes a loader's batch the way that `training_step` gets it, and then reads it."""

    transfer: Callable[[Any], Any]
    adapter: BatchAdapter | None
    # Gives the rows that do not belong a weight of zero.
    detector: Callable[[Batch], Batch] | None = None
    # Takes a line's fixed effects out of y.
    absorb: Callable[[Batch], Batch] | None = None
    # Gives the inputs that are no table their features.
    represent: Callable[[Batch], Batch] = Batch.without_features


class Stream:
    """This rank's share of a loader's rows.

    A loader that visits a data set's rows once each is read by index, so that batch size,
    shuffling and the number of ranks change nothing. Any other is read as it comes. Each pass
    makes the same random draws, and each rank makes other ones.

    Args:
        loader: The loader, before Lightning gives it a distributed sampler.
        reader: What happens to a batch on its way to the module.
        ranks: The ranks that read together.
        shard: Whether Lightning would split a plain DataLoader between the ranks.
        max_batches: A limit for loaders that are read as they come.
        seed: Seed of the loader's random draws.
    """

    def __init__(
        self,
        loader: Any,
        reader: Reader,
        ranks: Ranks,
        *,
        shard: bool = True,
        max_batches: int | None = None,
        seed: int = 0,
    ) -> None:
        self.loader, self.reader, self.ranks = loader, reader, ranks
        self.max_batches, self.seed = max_batches, mix_seed(seed, ranks.rank)
        self.rows, leaves = _visited_rows(loader), getattr(loader, "loaders", [loader])
        if any(_distributed_sampler(leaf) is not None for leaf in leaves):
            split = self.rows is not None
        else:
            split = isinstance(loader, RowLoader) or (shard and all(map(has_sampler, leaves)))
        self.offset, self.stride = (ranks.rank, ranks.size) if split else (0, 1)
        self.run = loader.rows.table.run if isinstance(loader, RowLoader) else 1

    def read_with(self, **changes: Any) -> "Stream":
        """Return the same rows with other fields of the `Reader`."""
        other = copy.copy(self)
        other.reader = replace(self.reader, **changes)
        return other

    def shared(self) -> "Stream":
        """Return this rank's share of rows that every rank's loader holds."""
        other = copy.copy(self)
        other.offset, other.stride = self.ranks.rank, self.ranks.size
        return other

    def alone(self) -> "Stream":
        """Return all rows that this rank's loader can reach, to be read without the others."""
        other = copy.copy(self)
        other.ranks = Ranks(device=self.ranks.device)
        other.offset = 0
        other.stride = 1
        return other

    def length(self) -> int | None:
        """Return how many batches the loader has, if it says."""
        try:
            return len(self.loader)
        except (TypeError, NotImplementedError):
            return None

    def batches(self) -> int | None:
        """Return how many batches this rank trains on in an epoch, if the loader says."""
        count = 1 if self.stride > 1 else self.length()
        return count and min(count, self.max_batches or count)

    def places(self, positions: np.ndarray) -> tuple[np.ndarray, int | None]:
        """Return where rows stand in the user's data, and its length if they are read by index."""
        if self.rows is None:
            return positions, None
        if isinstance(self.loader, RowLoader):
            return self.loader.rows.table.places(self.loader.rows.locate(positions))
        places = np.asarray(self.rows)[positions] if isinstance(self.rows, list) else positions
        return places, len(self.loader.dataset)

    def labels_in_order(self) -> Tensor | None:
        """Return the clusters' codes in the order of their labels, if those had to be coded."""
        table = self.loader.rows.table if isinstance(self.loader, RowLoader) else None
        codes = getattr(table, "labels_in_order", None)
        return None if codes is None else torch.from_numpy(codes)

    def placed(self) -> Iterator[tuple[Batch, Tensor]]:
        """Yield one process's batches, each with its rows' places."""
        start = 0
        for batch in self:
            places = self.places(np.arange(start, start := start + len(batch)))[0]
            yield batch, torch.from_numpy(places).to(batch.t.device)

    def has_table_of(self, other: "Stream | None") -> bool:
        """Whether both streams were split off one table."""
        ours, theirs = self.loader, other and other.loader
        split = isinstance(ours, RowLoader) and isinstance(theirs, RowLoader)
        return split and ours.rows.table is theirs.rows.table  # type: ignore[union-attr]

    def __iter__(self) -> Iterator[Batch]:
        if self.rows is not None:
            return self._by_index(len(self.rows), None)
        return (batch[self.offset :: self.stride] for _, batch in self.as_it_comes())

    def _read(self, batches: Iterable[Any]) -> Iterator[tuple[Any, Batch]]:
        with seeded(self.seed, self.ranks.device):
            for raw in map(self.reader.transfer, batches):
                batch = as_batch(raw, self.reader.adapter).to(self.ranks.device)
                batch = self.reader.detector(batch) if self.reader.detector else batch
                batch = self.reader.absorb(batch) if self.reader.absorb else batch
                yield raw, self.reader.represent(batch)

    def as_it_comes(self) -> Iterator[tuple[Any, Batch]]:
        """Yield the loader's own batches, each with its rows."""

        def batches() -> Iterator[Any]:
            own = copy.copy(self.loader) if isinstance(self.loader, RowLoader) else self.loader
            yield from itertools.islice(own, self.max_batches)

        for index, (raw, batch) in enumerate(self._read(batches())):
            yield raw, without_padding(batch, self.loader, index)

    def _fetch(self, chunks: Iterable[np.ndarray]) -> Iterator[Any]:
        loader = self.loader
        if isinstance(self.rows, list):
            chunks = map(np.array(self.rows).__getitem__, chunks)
        if isinstance(loader, RowLoader):
            yield from (loader.take(loader.rows.locate(rows)) for rows in chunks)
        elif self._is_plain():
            yield from (
                [v[torch.from_numpy(rows)] for v in loader.dataset.tensors] for rows in chunks
            )
        else:
            kept = (
                "num_workers",
                "worker_init_fn",
                "collate_fn",
                "multiprocessing_context",
                "timeout",
            )
            options = {name: getattr(loader, name) for name in kept}
            yield from DataLoader(
                loader.dataset, batch_sampler=[rows.tolist() for rows in chunks], **options
            )

    def _is_plain(self) -> bool:
        """Whether any number of rows can be taken at once, by indexing."""
        if isinstance(self.loader, RowLoader):
            return True
        return (
            type(self.loader.dataset) is TensorDataset and self.loader.collate_fn is default_collate
        )

    def share_of(self, count: int) -> int:
        """Return how many of this many rows are this rank's. Runs of rows are dealt in turn."""
        rounds, rest = divmod(count, self.run * self.stride)
        return rounds * self.run + min(max(rest - self.offset * self.run, 0), self.run)

    def positions(self, start: int, stop: int) -> np.ndarray:
        """Return where some of this rank's rows stand among those of all ranks."""
        runs, within = np.divmod(np.arange(start, stop), self.run)
        return (runs * self.stride + self.offset) * self.run + within

    def _by_index(self, count: int, order: Permutation | None) -> Iterator[Batch]:
        size = self.loader.batch_size * self.stride
        if count and self._is_plain():
            (first,) = self._fetch([np.zeros(1, dtype=np.int64)])
            size = _CHUNKS[sum(part.numel() for part in tree_leaves(first)) > 64]
        own, size = self.share_of(count), max(size // self.stride, 1)
        chunks = (self.positions(start, min(start + size, own)) for start in range(0, own, size))
        return (
            batch for _, batch in self._read(self._fetch(map(order, chunks) if order else chunks))
        )

    def sampling_order(self) -> Permutation:
        """Return the order in which `up_to` draws rows that are read by index."""
        if isinstance(self.loader, RowLoader):
            return self.loader.rows.shuffle(0)
        return Permutation(len(self.rows or ()), 0)

    def up_to(self, count: int) -> Iterator[Batch]:
        """Yield this rank's share of about `count` rows, drawn at random if the loader allows."""
        if self.rows is not None:
            yield from self._by_index(min(len(self.rows), count), self.sampling_order())
            return
        for batch in self:
            yield batch
            if (count := count - len(batch) * self.ranks.size) <= 0:
                return


def without_padding(batch: Batch, loader: Any, index: int) -> Batch:
    """Give weight zero to the duplicate that `DistributedSampler` adds to even out the ranks."""
    sampler = _distributed_sampler(loader)
    if sampler is None or sampler.drop_last:
        return batch
    size = getattr(loader.batch_sampler, "batch_size", None)
    real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
    if size is None or index * size + len(batch) <= real:
        return batch
    return replace(batch, weight=torch.cat([batch.weights()[:-1], batch.weights()[-1:] * 0]))
