"""The few collectives that a fit needs. With one process, each is the identity."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map_only

from smm_lightning.data.batch import Batch

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that share a fit."""

    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    def sum(self, values: Tensor) -> Tensor:
        """Add over ranks, in place."""
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def first(self, values: Tensor) -> Tensor:
        """Overwrite with rank zero's values, in place."""
        if self.size > 1:
            dist.broadcast(values, 0)
        return values

    def gather(self, item: T) -> list[T]:
        """Return each rank's item, with its tensors on this rank's device."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, _moved(item, torch.device("cpu")))
        return _moved(items, self.device)


def _moved(item: T, device: torch.device) -> T:
    return tree_map_only((Tensor, Batch), lambda leaf: leaf.to(device), item)
