"""The data of one fit."""

from dataclasses import dataclass, field
from typing import Any

from smm_lightning.data.ranks import Ranks
from smm_lightning.data.stream import Sample, Stream
from smm_lightning.preparation.basis import Basis, scoring_basis
from smm_lightning.preparation.moment import ModelMoment


@dataclass
class FitData:
    """The data of one fit. Fits on the same rows may share `cache`."""

    stream: Stream
    train: Sample
    validation: Sample | None
    ranks: Ranks
    cache: dict[str, Any] = field(default_factory=dict)

    def scoring_basis(self, moment: ModelMoment) -> tuple[Basis, float]:
        if "scoring" not in self.cache:
            rows = self.train.rows
            u = moment.plan.units.instruments(rows)
            self.cache["scoring"] = scoring_basis(moment.plan, u, rows.shares())
        return self.cache["scoring"]
