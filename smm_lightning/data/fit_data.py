"""The data of one fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from smm_lightning.data.levels import LevelEffects
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.sample import Sample
from smm_lightning.data.stream import Stream


@dataclass(frozen=True)
class Limit:
    """What the Trainer allows. `time_spent` returns the share of its time that is gone."""

    batches: float = math.inf
    epochs: float = math.inf
    time_spent: Callable[[], float] = float


@dataclass
class FitData:
    """The data of one fit. Fits on the same rows may share `cache`.

    `start` holds the model's weights before the fit, and `brief` says that it is only a trial.
    """

    train: Sample
    validation: Sample | None
    ranks: Ranks
    cache: dict[str, Any] = field(default_factory=dict)
    start: list[Tensor] = field(default_factory=list)
    limit: Limit = field(default_factory=Limit)
    brief: bool = False
    shows_progress: bool = False
    # What `Moment.known` held after the preparation.
    jacobian: list[Any] = field(default_factory=list)
    # The user's `ExtraLoss`, if any.
    extra: Any = None
    # The user's `treatment_model`, if any.
    learner: Any = None
    # How named columns are encoded, by role.
    encoders: dict[str, Any] = field(default_factory=dict)
    # Those of the `Design`.
    levels_of_t: LevelEffects | None = None
    levels_of_y: LevelEffects | None = None

    @property
    def stream(self) -> Stream:
        assert self.train.stream is not None
        return self.train.stream

    @property
    def rows_per_call(self) -> int:
        """The rows that a training step is known to bear on one device."""
        return max(self.train.batch_rows // self.ranks.size, 1)

    @property
    def batches_per_epoch(self) -> int:
        """Of a loader without a length, only the rows that were sampled from are known."""
        if self.stream.stride == 1 and (count := self.stream.batches()):
            return count
        count = math.ceil(self.train.total / self.train.batch_rows)
        return min(count, self.stream.max_batches or count)

    def progress(self, phase: str) -> tqdm:
        """Return a counter that appears if a phase takes long."""
        layout = "{desc}: {elapsed}"
        return tqdm(
            desc=phase, bar_format=layout, delay=1, leave=False, disable=not self.shows_progress
        )
