"""A checked sample of a stream, the same on every rank."""

import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.ranks import ALONE, Ranks
from smm_lightning.data.stream import Stream
from smm_lightning.data.values import ValueScan
from smm_lightning.maths.kernels import canonical_order

SCANNED_ROWS = 2**18
SAMPLE_ROWS = 2**15
SAMPLE_VALUES = 2**24
# A summary holds more, but of a parametric model at most so many rows × parameters.
SUMMARY_ROWS, SUMMARY_VALUES = 2**17, 2**25


@dataclass(frozen=True)
class Sample:
    """Rows that stand for a data set, the same on every rank.

    Attributes:
        rows: The rows.
        complete: Whether they are all of it.
        total: How many rows they were drawn from.
        batch_rows: The size of one of its loader's batches, over all ranks.
        stream: This rank's share of all rows.
        places: Where the rows stand in the user's own data, if that is known.
        length: How many rows that has, before any were dropped or split off.
        rest: Further rows, which the `blocks` go on with.
        whole: All the rows, which every rank holds if they have fixed effects.
    """

    rows: Batch
    complete: bool
    total: int
    batch_rows: int = 1
    stream: Stream | None = None
    places: Tensor | None = None
    length: int = 0
    rest: "Sample | None" = None
    whole: Batch | None = None

    @classmethod
    def of(cls, rows: Batch) -> "Sample":
        return cls(rows, True, len(rows))

    @property
    def ranks(self) -> Ranks:
        """The ranks that share the `blocks`."""
        return ALONE if self.complete or self.whole or self.stream is None else self.stream.ranks

    def blocks(self) -> Iterator[Batch]:
        """Yield all the rows that these stand for. A loader without a length may never end."""
        if self.rest:
            return itertools.chain(replace(self, rest=None).blocks(), self.rest.blocks())
        if self.complete or self.whole or self.stream is None:
            return iter([self.whole or self.rows])
        batches = self.stream if self.stream.length() is not None else self.stream.up_to(self.total)
        return filter(len, (batch.counted() for batch in batches))

    def placed_blocks(self) -> Iterator[tuple[Batch, Tensor]]:
        """Yield the same with their places, if those are known."""
        if self.places is None:
            return
        if self.complete or self.stream is None:
            yield from zip(self.rows.split(2**13), self.places.split(2**13), strict=True)
            return
        for batch, places in self.stream.placed():
            if (kept := batch.weights() != 0).any():
                yield batch[kept], places[kept]


def at_least_one(batches: Iterable[Batch], sample: Batch) -> Iterator[Batch]:
    """Yield the batches that have rows. A rank without any joins in sums with one of no weight."""
    remaining = filter(len, batches)
    yield next(remaining, None) or replace(sample[:1], weight=0 * sample[:1].weights())
    yield from remaining


def rows_of(samples: Sequence[Sample]) -> Batch:
    return samples[0].rows if len(samples) == 1 else concatenate([s.rows for s in samples])


def in_canonical_order(rows: Batch) -> Batch:
    columns = rows.tensors()
    return rows[canonical_order(*(columns[name] for name in "zxty" if name in columns))]


def sample_size(width: int) -> int:
    """Return how many rows of this many values a sample holds."""
    return min(SAMPLE_ROWS, max(SAMPLE_VALUES // width, 256))


class _Reservoir:
    """Keeps the rows with the smallest keys."""

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.keys: list[torch.Tensor] = []
        self.rows, self.limit = 0, SAMPLE_ROWS

    def add(self, batch: Batch, keys: torch.Tensor) -> None:
        if len(batch):
            self.limit = sample_size(batch.width())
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

    def drawn_by_all(self, ranks: Ranks) -> tuple[Batch, torch.Tensor] | None:
        """The ranks compare their keys first, and exchange only the rows that are drawn."""
        own = self.drawn()
        offers = [
            offer for offer in ranks.gather(own and (own[1].cpu().numpy(), self.limit)) if offer
        ]
        if ranks.size == 1 or not offers:
            return own
        keys, limits = zip(*offers, strict=True)
        last, merged = np.sort(np.concatenate(keys))[: max(limits)][-1].item(), _Reservoir()
        for draw in filter(
            None, ranks.gather(own and (own[0][own[1] <= last], own[1][own[1] <= last]))
        ):
            merged.add(*draw)
        return merged.drawn()


def draw_sample(
    stream: Stream, where: str, *, in_step: bool = False, most: int | None = None
) -> Sample | None:
    """Check up to 262,144 rows, and return up to 32,768 of them, or None if there are none.

    Args:
        stream: This rank's rows.
        where: What to call the data in errors.
        in_step: Refuse ranks that have different numbers of batches.
        most: Read no more rows than this, and take them for all of the data.
    """
    indexed, ranks, limit = stream.rows is not None, stream.ranks, most or SCANNED_ROWS
    size = min(len(stream.rows or ()), most or sys.maxsize)
    scan, reservoir, seen, steps, ended, total = ValueScan(), _Reservoir(), 0, 0, True, 0.0
    random = torch.Generator().manual_seed(ranks.rank)
    for batch in stream.up_to(limit) if indexed else stream:
        if seen >= limit:
            ended = bool(most)
            break
        scan.update(columns := batch.tensors())
        keys = torch.from_numpy(stream.positions(seen, seen + len(batch))).double()
        reservoir.add(batch, keys if indexed else torch.rand(len(batch), generator=random))
        seen, steps = seen + len(batch), steps + 1
        total += sum(float(columns[role].double().square().sum()) for role in "ty")
    own_rows = stream.share_of(size) if indexed else seen
    count = stream.batches() or (steps if ended and not most else None)
    batch_size = stream.loader.batch_size if indexed else seen * stream.stride // max(steps, 1)
    parts = ranks.gather((scan, own_rows, count, ended, total))
    batch_rows = min(sum(ranks.gather(batch_size)), sum(part[1] for part in parts))
    if stream.stride == 1 and all(
        p[1] == parts[0][1] and math.isclose(p[4], parts[0][4], rel_tol=1e-13) for p in parts
    ):
        # Every rank holds the same rows, which count once.
        parts, stream = parts[:1], stream.shared()
        reservoir = reservoir if ranks.rank == 0 else _Reservoir()
    scans, rows, counts, ends, _ = zip(*parts, strict=True)
    scan = ValueScan()
    for other in scans:
        scan.merge(other)
    scan.raise_if_bad(where)
    if in_step and len(set(counts) - {None}) > 1:
        raise ValueError(
            f"The ranks have different numbers of training batches, {list(counts)}, and would "
            "wait for each other forever. Give each the same number, or set "
            "Trainer(limit_train_batches=...) to the smallest."
        )
    if not (draw := reservoir.drawn_by_all(ranks)) or not len(kept := draw[0].counted()):
        return None
    kept = in_canonical_order(replace(kept, f_true=None))
    return Sample(kept, all(ends) and len(draw[0]) == sum(rows), sum(rows), batch_rows, stream)


def placed_sample(
    stream: Stream | None, parameters: int = 1, *, dependent: bool = False
) -> Sample | None:
    """Read one process's rows with their places: a sample, or all if that could not give errors.

    That is so if they are `dependent`, have fixed effects, are clustered in two ways, or are
    clustered and not drawn at random.
    """
    first = next(iter(stream), None) if stream else None
    if stream is None or first is None:
        return None
    size, most = None, min(SUMMARY_ROWS, SUMMARY_VALUES // parameters)
    if stream.length() is not None:
        size = len(stream.rows) if stream.rows else sum(map(len, stream))
    dependent |= first.cluster is not None and (first.cluster.ndim > 1 or not stream.rows)
    whole = size is not None and (size <= most or dependent)
    whole |= first.fixed_effects is not None
    rows = concatenate(list(stream if whole else stream.up_to(most)))
    positions, size = np.arange(len(rows)), size or len(rows)
    places, length = stream.places(
        positions if whole or not stream.rows else stream.sampling_order()(positions)
    )
    if not (kept := rows.weights() != 0).any():
        return None
    known = torch.from_numpy(places).to(kept.device)[kept]
    total = round(size * int(kept.sum()) / len(rows))
    complete = len(rows) == size
    # A summary that has all its rows needs no loader, which might not pickle.
    rest = None if complete else stream
    return Sample(rows[kept], complete, total, stream=rest, places=known, length=length or size)
