"""A loader that indexes whole batches, and shards itself over ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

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
    `encoders` say how named columns were encoded, and `recode` turns a batch into a fit's encoding.
    """

    rows: Subset
    batch_size: int
    seed: int | None = None
    rank: int = 0
    world_size: int = 1
    epoch: int = 0
    skip: int = 0
    batch_sampler: None = None
    encoders: Any = None
    recode: Callable[[dict[str, Any]], dict[str, Any]] | None = None

    @property
    def sampler(self) -> "RowLoader":
        """Where Lightning looks for `set_epoch`."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-len(self.rows) // (self.batch_size * self.world_size))

    def take(self, rows: np.ndarray) -> dict[str, Any]:
        """Return the table's rows of these numbers."""
        batch = self.rows.table.take(rows)
        return self.recode(batch) if self.recode else batch

    def _own_positions(self, start: int) -> np.ndarray:
        """Return this rank's share of a global batch. On a disk, that must be of neighbours."""
        stop = min(start + self.batch_size * self.world_size, len(self.rows))
        if self.rows.table.run == 1:
            return np.arange(start + self.rank, stop, self.world_size)
        first, end = (
            (stop - start) * rank // self.world_size for rank in (self.rank, self.rank + 1)
        )
        return start + np.arange(first, end)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        size = self.batch_size * self.world_size
        shuffle = None if self.seed is None else self.rows.shuffle(self.seed, self.epoch, 1)
        starts = range(self.skip * size, len(self.rows), size)
        self.epoch, self.skip, together = self.epoch + 1, 0, max(2**16 // self.batch_size, 1)
        for first in range(0, len(starts), together):
            shares = list(map(self._own_positions, starts[first : first + together]))
            positions = np.concatenate(shares)
            rows = self.rows.locate(shuffle(positions) if shuffle else positions)
            for own in np.split(rows, np.cumsum(list(map(len, shares)))[:-1]):
                if len(own):
                    yield self.take(own)
                else:
                    yield {
                        **self.take(self.rows.locate(np.zeros(1, int))),
                        "weight": torch.zeros(1),
                    }
