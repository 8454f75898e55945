"""Refits of a network on reweighted rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.maths.linalg import flat
from smm_lightning.wrapping.calling import Caller


def _reweighted(rows: Batch, generator: np.random.Generator) -> Batch:
    """Multiply the weight of each unit, cluster or stretch of time by an exponential draw.

    A row of k separate units takes the mean of k such draws.
    """
    weight, counts = rows.weights(), rows.frequency_weight
    alone = torch.arange(len(rows), device=rows.t.device) if rows.time is None else rows.time // 1
    for labels in flat(alone if rows.cluster is None else rows.cluster).unbind(1):
        index = labels.unique(return_inverse=True)[1]
        units = np.ones(int(index.max()) + 1)
        if counts is not None and rows.cluster is None:
            units = counts.clamp_min(1).double().cpu().numpy()
        weight = weight * torch.from_numpy(generator.gamma(units) / units).to(index.device)[index]
    return replace(rows, weight=weight, time=None)


@dataclass
class Bootstrap:
    """Refits a model when they are first needed.

    `refit` takes training rows, any validation rows and the draw's number, and returns a model.
    """

    refit: Callable[[Batch, Batch | None, int], Caller]
    samples: Sequence[Sample]
    draws: int
    seed: int
    progress: bool

    @cached_property
    def refits(self) -> list[tuple[Caller, Tensor]]:
        """The models, each with the shares that it gave the rows."""
        refits, generator = [], np.random.default_rng(self.seed)
        for draw in tqdm(range(self.draws), "Bootstrap", unit="fit", disable=not self.progress):
            rows, *held_out = (_reweighted(sample.rows, generator) for sample in self.samples)
            refits.append((self.refit(rows, next(iter(held_out), None), draw), rows.shares()))
        return refits
