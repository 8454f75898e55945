"""The data of one fit."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from smm_lightning.data.ranks import Ranks
from smm_lightning.data.sample import Sample
from smm_lightning.data.stream import Stream
from smm_lightning.preparation.basis import Basis, scoring_basis
from smm_lightning.preparation.moment import ModelMoment


@dataclass
class FitData:
    """The data of one fit. Fits on the same rows may share `cache`.

    `start` holds the model's weights before the fit, `budget` the steps that the Trainer allows,
    and `brief` says that the run is only a trial.
    """

    stream: Stream
    train: Sample
    validation: Sample | None
    ranks: Ranks
    cache: dict[str, Any] = field(default_factory=dict)
    start: list[Tensor] = field(default_factory=list)
    budget: float = math.inf
    brief: bool = False
    shows_progress: bool = False
    # What `ModelMoment.known` held after the preparation.
    jacobian: list[Any] = field(default_factory=list)
    # The user's `ExtraLoss`, if any.
    extra: Any = None

    def progress(self, phase: str) -> tqdm:
        """Return a counter that appears if a phase takes long."""
        layout = "{desc}: {elapsed}"
        return tqdm(
            desc=phase, bar_format=layout, delay=1, leave=False, disable=not self.shows_progress
        )

    def scoring_basis(self, moment: ModelMoment) -> tuple[Basis, float]:
        if "scoring" not in self.cache:
            rows = self.train.rows
            u = moment.plan.units.instruments(rows)
            self.cache["scoring"] = scoring_basis(moment.plan, u, rows.shares())
        return self.cache["scoring"]
