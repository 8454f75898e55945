"""Refits of a network on reweighted rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from smm_lightning.data.batch import Batch
from smm_lightning.data.clusters import varies_within
from smm_lightning.data.sample import Sample
from smm_lightning.inference.influence import Influence
from smm_lightning.inference.query import Query, evaluate
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.spread import Spread
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import device_of, visiting


def _reweighted(rows: Batch, generator: np.random.Generator) -> Batch:
    """Multiply the weight of each unit, cluster or stretch of time by an exponential draw.

    A row of k separate units takes the mean of k such draws.
    """
    weight, counts = rows.weights(), rows.frequency_weight
    alone = torch.arange(len(rows), device=rows.t.device)
    clusterings = list(flat(alone if rows.cluster is None else rows.cluster).unbind(1))
    if rows.time is not None:
        # The windows stand in for the rows, or for the clusters that they are made of.
        windows = rows.time.floor()
        clusterings = [own for own in clusterings if varies_within(windows, own).any()] + [windows]
    for labels in clusterings:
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
    caller: Caller
    # The training rows, and then any validation rows.
    parts: Sequence[Sample]
    draws: int
    seed: int
    progress: bool

    @property
    def samples(self) -> Sequence[Sample]:
        return self.parts[:1]

    @cached_property
    def refits(self) -> list[tuple[Caller, Tensor]]:
        """The models, each with the shares that it gave the rows."""
        refits, generator = [], np.random.default_rng(self.seed)
        for draw in tqdm(range(self.draws), "Bootstrap", unit="fit", disable=not self.progress):
            rows, *held_out = (_reweighted(sample.rows, generator) for sample in self.parts)
            refits.append((self.refit(rows, next(iter(held_out), None), draw), rows.shares()))
        return refits

    def _values(self, query: Query, caller: Caller, weight: Tensor) -> Tensor:
        with visiting(caller.network, device_of(self.caller.network)):
            values = [evaluate(query, caller, rows) for rows in query.batches(self.samples[0].rows)]
        shares = query.shares(weight)
        return values[0] if shares is None else torch.stack([shares @ each for each in values])

    def linearise(self, query: Query) -> Influence:
        """Deviations are taken from the estimate, so a refit's systematic shift counts too."""
        value = self._values(query, self.caller, self.samples[0].rows.shares())
        moves = [(self._values(query, *refit) - value).flatten() for refit in self.refits]
        scores = torch.stack(moves) / self.draws**0.5
        spread = Spread.of(scores.square().sum(0), self.draws - 1)
        return Influence(value, spread, scores.T @ scores if query.joint else None)
