"""The few collectives that a fit needs. With one process, each is the identity."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map_only

from smm_lightning.data.batch import Batch
from smm_lightning.maths.derivatives import Signs
from smm_lightning.maths.vectors import assign, flatten, unflatten

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that share a fit."""

    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    def sum(self, values: Tensor) -> Tensor:
        """Add over ranks, in place."""
        return self._exchange(dist.all_reduce, values)

    def means(self, sums: Iterable[dict[str, Tensor]]) -> dict[str, Tensor]:
        """Add named sums over blocks and ranks, and divide all others by the one of "weight"."""
        totals: dict[str, Any] = {}
        for block in sums:
            for name, value in block.items():
                totals[name] = totals.get(name, 0) + value
        layout = list(totals.values())
        totals = dict(zip(totals, unflatten(self.sum(flatten(layout)), layout), strict=True))
        weight = totals.pop("weight")
        return {"weight": weight} | {name: total / weight for name, total in totals.items()}

    def first(self, values: Tensor) -> Tensor:
        """Overwrite with rank zero's values, in place."""
        return self._exchange(partial(dist.broadcast, src=0), values)

    def _exchange(self, collective: Callable[[Tensor], Any], values: Tensor) -> Tensor:
        if self.size > 1:
            # NCCL takes contiguous tensors only.
            collective(dense := values.contiguous())
            if dense is not values:
                values.copy_(dense)
        return values

    def first_object(self, item: T) -> T:
        """Return rank zero's item, whatever its shape, with its tensors on this rank's device."""
        if self.size == 1:
            return item
        items = [moved(item, torch.device("cpu")) if self.rank == 0 else None]
        dist.broadcast_object_list(items, src=0)
        return moved(items[0], self.device)  # type: ignore[return-value]

    @torch.no_grad()
    def first_of_each(self, tensors: list[Tensor]) -> None:
        """Overwrite tensors with rank zero's, in one exchange for each type."""
        for dtype in dict.fromkeys(tensor.dtype for tensor in tensors) if self.size > 1 else ():
            alike = [tensor for tensor in tensors if tensor.dtype == dtype]
            assign(alike, unflatten(self.first(flatten(alike)), alike))

    def gather(self, item: T) -> list[T]:
        """Return each rank's item, with its tensors on this rank's device."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, moved(item, torch.device("cpu")))
        return moved(items, self.device)


ALONE = Ranks()


def moved(item: T, device: torch.device) -> T:
    """Return a container with its tensors and batches on a device."""
    return tree_map_only((Tensor, Batch), lambda leaf: leaf.to(device), item)


def row_draws(seed: int, ranks: Ranks, sample: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return a source of random rows, given a shape and a device. Ranks share one global draw.

    Lightning deals the rows of a global batch to the ranks in turn, so each row gets the numbers
    that it would get in a single process.
    """
    generator = None

    def draw(shape: Sequence[int], device: torch.device) -> Tensor:
        nonlocal generator
        generator = generator or torch.Generator(device).manual_seed(seed)
        # A stream of its own for each draw, since the ranks' row counts may differ by one.
        generator.manual_seed((generator.initial_seed() + 0x9E3779B97F4A7C15) % 2**63)
        rows = sample((shape[0] * ranks.size, *shape[1:]), generator=generator, device=device)
        return rows if ranks.size == 1 else rows[ranks.rank :: ranks.size]

    return draw


def probe_signs(seed: int, ranks: Ranks) -> Signs:
    """Return a source of ±1 probes."""
    bits = row_draws(seed, ranks, partial(torch.randint, 2, dtype=torch.int8))
    return lambda like: bits(like.shape, like.device).to(like.dtype).mul_(2).sub_(1)
