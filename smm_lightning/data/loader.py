"""A loader that indexes whole batches, and shards itself over ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from smm_lightning.data.permutation import Permutation
from smm_lightning.data.stored import StoredTable
from smm_lightning.data.table import Table


@dataclass
class Subset:
    """The rows of a table at positions `start` to `stop` of an optional order."""

    table: Table | StoredTable
    start: int
    stop: int
    order: Callable[[np.ndarray], np.ndarray] | None = None

    def __len__(self) -> int:
        return self.stop - self.start

    def shuffle(self, *seed: int) -> Permutation:
        """Return an order of the positions in which the table can be read fast."""
        return Permutation(len(self), *seed, run=self.table.run)

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """Return the table's row numbers."""
        return self.order(positions + self.start) if self.order else positions + self.start


@dataclass
class RowLoader:
    """Yields mappings of tensors. `batch_size` is per rank, as everywhere in Lightning.

    The ranks split each global batch between them, so N ranks see the same global batches as one
    rank with N times the batch size. No row is repeated: a rank left without rows at the end gets
    one of weight zero. The next pass leaves out its first `skip` batches, without reading them.
    """

    rows: Subset
    batch_size: int
    seed: int | None = None
    rank: int = 0
    world_size: int = 1
    epoch: int = 0
    skip: int = 0
    batch_sampler: None = None

    @property
    def sampler(self) -> "RowLoader":
        """Where Lightning looks for `set_epoch`."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-len(self.rows) // (self.batch_size * self.world_size))

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        count, size = len(self.rows), self.batch_size * self.world_size
        shuffle = None if self.seed is None else self.rows.shuffle(self.seed, self.epoch, 1)
        first, self.epoch, self.skip = self.skip * size, self.epoch + 1, 0
        block = size * max(2**16 // size, 1)
        for begin in range(first, count, block):
            positions = np.arange(begin, min(begin + block, count))
            rows = self.rows.locate(shuffle(positions) if shuffle else positions)
            for start in range(0, len(rows), size):
                own = rows[start + self.rank : start + size : self.world_size]
                if len(own):
                    yield self.rows.table.take(own)
                else:
                    yield {**self.rows.table.take(rows[:1]), "weight": torch.zeros(1)}
