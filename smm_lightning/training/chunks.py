"""The kernel solver's rows with their features, read once and kept if they fit."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import at_least_one
from smm_lightning.errors import FitWarning
from smm_lightning.nuisance.features import soft_steps
from smm_lightning.objectives.design import Rows
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import KernelSettings
from smm_lightning.start.equations import estimator_basis
from smm_lightning.wrapping.jacobian import chunk_size

CACHE_VALUES = 2**26


@dataclass
class Chunk:
    """Rows with their weights, and their features φ beside the partialled-out covariates C."""

    rows: Rows
    columns: Tensor
    index: int

    @property
    def batch(self) -> Batch:
        return self.rows.batch

    @property
    def weight(self) -> Tensor:
        return self.rows.weight


class Chunks:
    """Iterates over this rank's rows."""

    def __init__(self, problem: Problem, settings: KernelSettings) -> None:
        self.design = problem.design
        self.data = problem.data
        self.ranks = problem.data.ranks
        self.caller = problem.moment.caller
        self.basis = estimator_basis(problem, settings)
        self.rank = self._features(self.design.convert(self.data.train.rows[:1])).shape[1]
        # The weight of all ranks' rows, once a `mean` has been taken.
        self.total_weight = math.nan
        if self.basis.cut > 0.3 * min(settings.ridge, 1e-2):
            warnings.warn(
                f"The kernel's rank reached max_rank={settings.max_rank} while its features still "
                "mattered, which costs accuracy. Raise max_rank, bandwidth or reg.",
                FitWarning,
                stacklevel=2,
            )

    def is_single(self) -> bool:
        """Whether one chunk in memory holds all the rows."""
        return len(self.data.cache.get("chunks") or ()) == 1

    def _features(self, rows: Rows) -> Tensor:
        """Return φ. Curves in what z changes of μ serve where z is too wide for a kernel."""
        phi, treatment_model = self.basis(rows.u), self.design.treatment_model
        if treatment_model is None or rows.conditional is None:
            return phi
        return torch.cat([phi, soft_steps(treatment_model.means(rows.conditional.moved))], 1)

    def _read(self) -> Iterator[Chunk]:
        sample, ranks = self.data.train, self.ranks
        batches: Any = self.data.stream
        if sample.complete:
            size = 6720 if chunk_size(self.caller, sample.rows) > 480 else 480
            batches = [chunk[ranks.rank :: ranks.size] for chunk in sample.rows.split(size)]
        if most := self.caller.max_rows:
            batches = (part for batch in batches for part in batch.split(most))
        for index, batch in enumerate(at_least_one(batches, sample.rows)):
            rows = self.design.convert(batch)
            columns = torch.cat([self._features(rows), rows.partialled], 1)
            yield Chunk(
                rows._replace(u=rows.u[:, :0].clone(), partialled=columns[:, self.rank :]),
                columns,
                index,
            )

    def __iter__(self) -> Iterator[Chunk]:
        """Yield this rank's rows, from memory if they fit."""
        cache = self.data.cache
        if cache.get("chunks") is not None:
            yield from cache["chunks"]
            return
        kept: list[Chunk] | None = None if "chunks" in cache else []
        values = 0
        for chunk in self._read():
            values += chunk.columns.numel() + len(chunk.batch) * chunk.batch.width()
            if kept is not None and (values <= CACHE_VALUES or self.data.train.complete):
                kept.append(chunk)
            else:
                kept = None
            yield chunk
        cache["chunks"] = kept

    def mean(self, sums: Callable[[Chunk], dict[str, Tensor]]) -> dict[str, Tensor]:
        """Return the means over all ranks' rows, given a chunk's weighted sums."""
        means = self.ranks.means({"weight": chunk.weight.sum(), **sums(chunk)} for chunk in self)
        self.total_weight = float(means["weight"])
        return means
