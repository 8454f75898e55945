"""The rows that a summary is computed on, and where they stand in the user's own data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.stream import Stream

# Memory stays flat on larger data: a random sample of this size stands in for it.
MAX_ROWS = 2**17


@dataclass
class Part:
    """Training or validation rows, with their places among `total` rows of the user's, if known."""

    rows: Batch
    places: Tensor | None
    total: int
    # How many rows of positive weight these were drawn from.
    available: int
    # The way to all of those, if they are more and can be read again.
    stream: Stream | None = None

    def blocks(self) -> Iterator[Batch]:
        """Yield all the rows that these stand for."""
        return filter(len, (batch.counted() for batch in self.stream or self.rows.split(2**13)))

    def placed_blocks(self) -> Iterator[tuple[Batch, Tensor]]:
        """Yield the same with their places, if those are known."""
        if self.stream is None:
            if self.places is not None:
                yield from zip(self.rows.split(2**13), self.places.split(2**13), strict=True)
            return
        start = 0
        for batch in self.stream if self.places is not None else ():
            places = self.stream.places(np.arange(start, start := start + len(batch)))[0]
            if (kept := batch.weights() != 0).any():
                yield batch[kept], torch.from_numpy(places).to(kept.device)[kept]


def read_part(stream: Stream | None, *, dependent: bool = False) -> Part | None:
    """Read a loader's rows of positive weight: all if clustered or `dependent`, else a sample."""
    first = next(iter(stream), None) if stream else None
    if stream is None or first is None:
        return None
    size = None if stream.rows is None else len(stream.rows)
    whole = size is not None and (size <= MAX_ROWS or dependent or first.cluster is not None)
    rows = concatenate(list(stream if whole else stream.up_to(MAX_ROWS)))
    places, total = np.arange(len(rows)), len(rows)
    if size is not None:
        places = places if whole else stream.sampling_order()(places)
        places, total = stream.places(places)
    kept = rows.weights() != 0
    known = torch.from_numpy(places).to(kept.device)[kept]
    rest = None if whole or size is None else stream
    available = round((size or len(rows)) * len(known) / len(rows))
    return Part(rows[kept], known, total, available, rest) if kept.any() else None


def subgroup(parts: list[Part], mask: Any) -> Tensor:
    """Return which of the parts' rows a mask over the user's rows picks."""
    mask = torch.as_tensor(np.array(mask) if not isinstance(mask, Tensor) else mask).flatten()
    if mask.dtype != torch.bool or len(mask) != parts[0].total:
        raise ValueError(
            f"mask needs one boolean for each of the data's {parts[0].total:,} rows, in their "
            f"order; got {len(mask):,} values of {mask.dtype}."
        )
    mask = mask.to(parts[0].rows.t.device)
    picks = torch.cat(
        [mask.new_zeros(len(p.rows)) if p.places is None else mask[p.places] for p in parts]
    )
    if not picks.any():
        raise ValueError("mask picks none of the rows that the summary uses.")
    return picks
