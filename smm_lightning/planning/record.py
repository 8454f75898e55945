"""The plan that a fit makes before it starts, and the record that a checkpoint holds."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from smm_lightning.data.packing import Stored, pack, unpack
from smm_lightning.nuisance.outlier_detector import OutlierDetector
from smm_lightning.objectives.adversary import AdversaryTraits
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import ModelTraits
from smm_lightning.planning.migrations import MIGRATIONS
from smm_lightning.training.state import uses_control_function

KEY = "smm_lightning"
FORMAT_VERSION = len(MIGRATIONS) + 1


@dataclass(frozen=True)
class Plan(Stored):
    """The findings of each part. A part is given its own, and never the whole plan."""

    design: Design
    model: ModelTraits
    adversary: AdversaryTraits
    # What rejects the rows that do not belong, if some may be wrong.
    detector: OutlierDetector | None = None


@dataclass
class Record:
    """What a module knows besides its networks' weights.

    Attributes:
        plan: The units and findings of the latest fit.
        progress: The engine's state, from which that fit can be resumed.
        converged: Whether it had converged, or None before any fit.
        seed: The seed that it used.
        callables: The names of the function arguments that it had, which are not stored.
        test_result: What its curve rests on, as a key of `TEST_RESULTS`.
        extras: Small values that belong to one kind of module or moment.
    """

    plan: Plan | None = None
    progress: dict[str, Any] | None = None
    converged: bool | None = None
    seed: int = 0
    callables: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)
    test_result: str = "unused"

    def dump(self) -> dict[str, Any]:
        values = {**vars(self), "plan": pack(self.plan), "extras": dict(self.extras)}
        return {"format_version": FORMAT_VERSION, **values}

    @classmethod
    def load(cls, stored: dict[str, Any] | None) -> "Record":
        if stored is None:
            raise ValueError(
                "This checkpoint was not written by an smm_lightning module. To start from its "
                "weights, load them into your model before you wrap it."
            )
        values = dict(stored)
        if (version := values.pop("format_version")) > FORMAT_VERSION:
            raise ValueError(
                f"This file has format version {version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade smm-lightning."
            )
        for migrate in MIGRATIONS[version - 1 :]:
            values = migrate(values)
        return cls(**{**values, "plan": unpack(values["plan"], torch.device("cpu"))})


def complete_for_resuming(record: Record, fresh: Plan) -> None:
    """Give a record what its format lacked, from the plan that has just been made on its data."""
    if (plan := record.plan) is None or (learnt := fresh.design.treatment_model) is None:
        return
    if (model := plan.design.treatment_model) is None:
        # Format 1 had no treatment model.
        record.plan = fresh if uses_control_function(record.test_result) else plan
    elif model.usual_shift is None:
        model = replace(model, usual_shift=learnt.usual_shift, determined=learnt.determined)
        record.plan = unpack(
            pack(replace(plan, design=replace(plan.design, treatment_model=model))),
            torch.device("cpu"),
        )
