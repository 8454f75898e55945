"""Refits of a network on reweighted rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from tqdm.auto import tqdm

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import flat
from smm_lightning.wrapping.calling import Caller


def _reweighted(rows: Batch, generator: torch.Generator) -> Batch:
    """Multiply the weight of each row, cluster or stretch of time by an exponential draw."""
    weight = rows.weights()
    alone = torch.arange(len(rows), device=rows.t.device) if rows.time is None else rows.time // 1
    for labels in flat(alone if rows.cluster is None else rows.cluster).unbind(1):
        index = labels.unique(return_inverse=True)[1]
        draws = torch.empty(int(index.max()) + 1, dtype=torch.float64).exponential_(
            generator=generator
        )
        weight = weight * draws.to(index.device)[index]
    return replace(rows, weight=weight, time=None)


@dataclass
class Bootstrap:
    """Refits a model when they are first needed.

    `refit` takes training rows, any validation rows and the draw's number, and returns a model.
    """

    refit: Callable[[Batch, Batch | None, int], Caller]
    rows: Batch
    held_out: Batch | None
    draws: int
    seed: int
    progress: bool

    @property
    def is_ready(self) -> bool:
        return "refits" in vars(self)

    @cached_property
    def refits(self) -> list[tuple[Caller, Tensor]]:
        """The models, each with the shares that it gave the rows."""
        refits, generator = [], torch.Generator().manual_seed(self.seed)
        for draw in tqdm(range(self.draws), "Bootstrap", unit="fit", disable=not self.progress):
            rows = _reweighted(self.rows, generator)
            held_out = self.held_out and _reweighted(self.held_out, generator)
            refits.append((self.refit(rows, held_out, draw), rows.shares()))
        return refits
