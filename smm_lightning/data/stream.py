"""Reading a user's loader outside Lightning's loops: each row once, in a repeatable order."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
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

from smm_lightning.data.batch import Batch, BatchAdapter, as_batch, concatenate
from smm_lightning.data.loader import RowLoader
from smm_lightning.data.permutation import Permutation
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.values import ValueScan
from smm_lightning.maths.kernels import canonical_order

SCANNED_ROWS = 2**18
SAMPLE_ROWS = 2**15
SAMPLE_VALUES = 2**24
# Rows per chunk over all ranks, for narrow and for wide rows. Common rank counts divide both.
_CHUNKS = (6720, 480)


@dataclass
class Sample:
    """Rows that stand for a data set, the same on every rank; `complete` if they are all of it."""

    rows: Batch
    complete: bool
    total: int


def _visited_rows(loader: Any) -> Sequence[int] | None:
    """Return the data set's rows that a loader visits once each, if it is of a known kind."""
    if isinstance(loader, RowLoader):
        return range(len(loader.rows))
    if not _has_sampler(loader) or loader.batch_size is None:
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


def _has_sampler(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def _distributed_sampler(loader: Any) -> Any:
    owners = (loader, getattr(loader, "batch_sampler", None))
    samplers = (getattr(owner, "sampler", None) for owner in owners)
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)


class Stream:
    """This rank's share of a loader's rows.

    A loader that visits a data set's rows once each is read by index, so that batch size,
    shuffling and the number of ranks change nothing. Any other is read as it comes.

    Args:
        loader: The loader, before Lightning gives it a distributed sampler.
        adapter: The module's `batch_adapter`.
        ranks: The ranks that read together.
        shard: Whether Lightning would split a plain DataLoader between the ranks.
        max_batches: A limit for loaders that are read as they come.
    """

    def __init__(
        self,
        loader: Any,
        adapter: BatchAdapter | None,
        ranks: Ranks,
        *,
        shard: bool = True,
        max_batches: int | None = None,
    ) -> None:
        if isinstance(loader, Iterator) and not isinstance(loader, IterableDataset):
            raise ValueError(
                "The data must be readable more than once, but this loader is a one-shot "
                "iterator. Pass a DataLoader, a list of batches or another iterable."
            )
        self.loader, self.adapter, self.ranks = loader, adapter, ranks
        self.max_batches = max_batches
        self.rows = _visited_rows(loader)
        if _distributed_sampler(loader) is not None:
            split = self.rows is not None
        else:
            split = isinstance(loader, RowLoader) or (shard and _has_sampler(loader))
        self.offset, self.stride = (ranks.rank, ranks.size) if split else (0, 1)

    def __iter__(self) -> Iterator[Batch]:
        return self._as_it_comes() if self.rows is None else self._by_index(len(self.rows), None)

    def _as_it_comes(self) -> Iterator[Batch]:
        for index, raw in enumerate(itertools.islice(self.loader, self.max_batches)):
            batch = without_padding(as_batch(raw, self.adapter), self.loader, index)
            yield batch[self.offset :: self.stride].to(self.ranks.device)

    def _take(self, rows: np.ndarray) -> Batch:
        dataset: Any = getattr(self.loader, "dataset", None)
        raw: Any
        if isinstance(self.rows, list):
            rows = np.array([self.rows[position] for position in rows])
        if isinstance(self.loader, RowLoader):
            raw = self.loader.rows.table.take(self.loader.rows.locate(rows))
        elif type(dataset) is TensorDataset and self.loader.collate_fn is default_collate:
            raw = [tensor[torch.from_numpy(rows)] for tensor in dataset.tensors]
        else:
            (raw,) = DataLoader(
                dataset,
                batch_sampler=[rows.tolist()],
                collate_fn=self.loader.collate_fn,
                generator=torch.Generator(),
            )
        return as_batch(raw, self.adapter).to(self.ranks.device)

    def _by_index(self, count: int, order: Permutation | None) -> Iterator[Batch]:
        if not count:
            return
        chunk = _CHUNKS[_width(self._take(np.zeros(1, dtype=np.int64))) > 64]
        for start in range(0, count, chunk):
            own = np.arange(start + self.offset, min(start + chunk, count), self.stride)
            if len(own):
                yield self._take(order(own) if order else own)

    def up_to(self, count: int) -> Iterator[Batch]:
        """Yield this rank's share of about `count` rows, drawn at random if the loader allows."""
        if self.rows is not None:
            yield from self._by_index(min(len(self.rows), count), Permutation(len(self.rows), 0))
            return
        for batch in self:
            yield batch
            if (count := count - len(batch) * self.ranks.size) <= 0:
                return

    def sample(self, where: str, *, in_step: bool = False) -> Sample | None:
        """Check up to 262,144 rows, and return up to 32,768 of them, or None if there are none.

        Args:
            where: What to call the data in errors.
            in_step: Refuse ranks that have different numbers of batches.
        """
        indexed = self.rows is not None
        size = len(self.rows or ())
        batches = self.up_to(SCANNED_ROWS) if indexed else iter(self)
        scan, reservoir, seen, steps, ended = ValueScan(), _Reservoir(), 0, 0, True
        random = torch.Generator().manual_seed(self.ranks.rank)
        for batch in batches:
            if seen >= SCANNED_ROWS:
                ended = False
                break
            scan.update(batch.columns())
            keys = self.offset + self.stride * torch.arange(seen, seen + len(batch)).double()
            reservoir.add(batch, keys if indexed else torch.rand(len(batch), generator=random))
            seen, steps = seen + len(batch), steps + 1
        own_rows = len(range(self.offset, size, self.stride)) if indexed else seen
        parts = self.ranks.gather((scan, reservoir.drawn(), own_rows, steps, ended))
        scans, draws, rows, counts, ends = zip(*parts, strict=True)
        scan, reservoir = ValueScan(), _Reservoir()
        for other, draw in zip(scans, draws, strict=True):
            scan.merge(other)
            if draw:
                reservoir.add(*draw)
        scan.raise_if_bad(where)
        if in_step and not indexed and all(ends) and len(set(counts)) > 1:
            raise ValueError(
                f"The ranks have different numbers of training batches, {list(counts)}, and would "
                "wait for each other forever. Give each the same number, or set "
                "Trainer(limit_train_batches=...) to the smallest."
            )
        if not (draw := reservoir.drawn()) or not len(kept := draw[0].counted()):
            return None
        kept = replace(kept, f_true=None, cluster=None)
        order = canonical_order(
            *(kept.columns()[name] for name in "zxty" if name in kept.columns())
        )
        return Sample(kept[order], all(ends) and len(draw[0]) == sum(rows), sum(rows))


def _width(batch: Batch) -> int:
    return sum(value[:1].numel() for value in batch.columns().values())


class _Reservoir:
    """Keeps the rows with the smallest keys."""

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.keys: list[torch.Tensor] = []
        self.rows, self.limit = 0, SAMPLE_ROWS

    def add(self, batch: Batch, keys: torch.Tensor) -> None:
        if len(batch):
            self.limit = min(SAMPLE_ROWS, max(SAMPLE_VALUES // _width(batch), 256))
            self.batches.append(batch)
            self.keys.append(keys.to(batch.t.device))
            self.rows += len(batch)
        if self.rows > 2 * self.limit:
            self.drawn()

    def drawn(self) -> tuple[Batch, torch.Tensor] | None:
        if not self.batches:
            return None
        keys = torch.cat(self.keys)
        keep = keys.argsort()[: self.limit]
        self.batches, self.keys = [concatenate(self.batches)[keep]], [keys[keep]]
        self.rows = len(keep)
        return self.batches[0], self.keys[0]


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
