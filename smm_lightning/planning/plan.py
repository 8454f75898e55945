"""What a fit learns from the data before it starts. A checkpoint stores all of it."""

from dataclasses import dataclass

from smm_lightning.data.packing import Stored
from smm_lightning.objectives.adversary import AdversaryTraits
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import ModelTraits
from smm_lightning.outliers.detector import OutlierDetector


@dataclass(frozen=True)
class Plan(Stored):
    """The findings of each part. A part is given its own, and never the whole plan."""

    design: Design
    model: ModelTraits
    adversary: AdversaryTraits
    # What rejects the rows that do not belong, if some may be wrong.
    detector: OutlierDetector | None = None
