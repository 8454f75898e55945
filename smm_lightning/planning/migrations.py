"""From each format of a record to the next, and the one class that only old formats hold."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import torch
from torch import Tensor

from smm_lightning.nuisance.additive import AdditiveFit
from smm_lightning.nuisance.network import hidden
from smm_lightning.nuisance.regressor import Predictor
from smm_lightning.objectives.adversary import AdversaryTraits
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import ModelTraits
from smm_lightning.readers.encoding import Column
from smm_lightning.readers.series import label_of

OLD_OPTIONS = {"control_variate": "control_function", "floor": "sparse_iv"}
ALIASES = {
    **OLD_OPTIONS,
    # Classes in checkpoints up to format 3.
    "Bends": "SmoothTerms",
    "Fence": "Cutoffs",
    "Law": "TreatmentModel",
    "Predictor": "AdditiveFit",
    "Projection": "Whitening",
    "Screen": "OutlierDetector",
    # Their keys.
    "bends": "smooth_terms",
    "fences": "cutoffs",
    "first_stage": "target_network",
    "floor_share": "sparse_iv_share",
    "law": "treatment_model",
    "next_review": "next_check",
    "pooled_breach": "pooled_z_score",
    "reach": "identified_axes",
    "reviewed_at": "checked_at",
    "screen": "detector",
    "standing": "stopping",
    "verdict": "test_result",
    "wide": "high_dimensional",
}


@dataclass(frozen=True)
class NetworkFit(Predictor):
    """An additive fit, plus `slopes` on the last of two hidden `layers`."""

    base: AdditiveFit
    layers: list[Tensor]
    slopes: Tensor

    def __call__(self, u: Tensor, folds: Tensor | None = None) -> Tensor:
        inputs = u
        if count := self.layers[0].shape[1] // u.shape[1] - 1:
            # The network also reads Gaussian bumps along each column.
            centres = torch.linspace(
                -count / 2.4, count / 2.4, count, dtype=u.dtype, device=u.device
            )
            bumps = (-(centres - count / 4.2 * u[:, :, None]).square()).exp()
            inputs = torch.cat([u, bumps.flatten(1)], 1)
        return torch.addmm(self.base(u), hidden(self.layers, inputs), self.slopes)

    def leverage(self, u: Tensor) -> Tensor:
        return self.base.leverage(u)


def renamed(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values under the keys that the code uses."""
    return {ALIASES.get(key, key): value for key, value in values.items()}


def migrated_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return stored arguments of a module under today's names, which win over the old ones."""
    result = dict(options)
    for old, name in OLD_OPTIONS.items():
        # Whichever of the two names was not passed was saved as None.
        values = [result.pop(key, None) for key in (name, old)]
        if given := [value for value in values if value is not None]:
            result[name] = given[0]
    return result


def _from_version_1(values: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had an untested linear control in place of the law, which a resume learns anew."""
    plan, progress = values["plan"] and dict(values["plan"]), values["progress"]
    controlled = bool(plan and plan.pop("control_variate"))
    if progress is not None:
        progress = {**progress, "course": None, "start": [], "restarted": 0, "own": None}
        if controlled:
            progress["coefficients"] = None
    verdict = "untested" if controlled else "unused"
    return {**values, "plan": plan, "progress": progress, "verdict": verdict}


def _standing(progress: dict[str, Any], verdict: str) -> dict[str, Any]:
    """Return a `Standing`'s fields. Those that are left out stay as in a new fit."""
    course, steps = progress["course"], progress["steps"]
    if course is None and verdict == "untested":
        return {"progress_at": steps}
    if course is None:
        score = progress["best_score"][0]
        return {
            "score": score if math.isfinite(score) else None,
            "mark": progress["mark"],
            "progress_at": progress["progress_at"],
        }
    return {
        "phase": course["phase"],
        "verdict": verdict,
        "score": None if progress["best"] is None else course["value"],
        "mark": course["mark"],
        "progress_at": course["progress_at"],
        "started_at": course["since"] if course["phase"] == "moments" else 0,
        "refitted_at": course["fitted_at"],
        "pooled_breach": course["pooled"],
    }


def _from_version_2(values: dict[str, Any]) -> dict[str, Any]:
    """Version 2 kept two kinds of standing, and had other names for the law's pool.

    It took any treatment of more than 16 columns for wide.
    """
    plan, progress = values["plan"], values["progress"]
    plan = plan and {**plan, "wide": len(plan["units"]["t_mean"]) > 16}
    if plan and plan.get("law"):
        law = dict(plan["law"])
        law["pool"], law["pool_means"] = law.pop("donors"), law.pop("donor_means")
        plan = {**plan, "law": law}
    if progress is not None:
        course = progress["course"] or {}
        gone = ("course", "good", "best_score", "mark", "progress_at", "history")
        progress = {
            **{name: value for name, value in progress.items() if name not in gone},
            "best": progress["best"] or progress["good"],
            "start": progress["start"] or None,
            "standing": _standing(progress, values["verdict"]),
            "path": progress["history"],
            "control_function": course.get("coefficients"),
        }
    return {**values, "plan": plan, "progress": progress}


def _renamed_parts(item: Any) -> Any:
    if isinstance(item, list):
        return list(map(_renamed_parts, item))
    if not isinstance(item, dict):
        return item
    parts = {name: _renamed_parts(part) for name, part in renamed(item).items()}
    return {**parts, "kind": ALIASES.get(item["kind"], item["kind"])}


def _plan_in_parts(plan: dict[str, Any]) -> dict[str, Any]:
    def part(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
        names = [f.name for f in fields(kind) if f.name in values]
        return {"kind": kind.__name__, **{name: values[name] for name in names}}

    adversary = {"stochastic": plan["stochastic"]}
    for name in plan:
        if name.startswith("adversary_") or name == "raw_inputs":
            adversary[name.removeprefix("adversary_")] = plan[name]
    return {
        "kind": "Plan",
        "design": part(Design, plan),
        "model": part(ModelTraits, plan),
        "adversary": part(AdversaryTraits, adversary),
        "detector": plan.get("detector"),
    }


def _from_version_3(values: dict[str, Any]) -> dict[str, Any]:
    """Version 3 had the names that `ALIASES` lists, and all of the plan's fields side by side."""
    plan = values["plan"] and _plan_in_parts(_renamed_parts(values["plan"]))
    progress = values["progress"]
    if progress is not None:
        progress = renamed({**progress, "standing": renamed(progress["standing"])})
        terms = {"CovariateFit": "coefficients", "OwnGradient": "own"}
        progress["terms"] = {term: progress.pop(key, None) for term, key in terms.items()}
    extras = renamed(values["extras"])
    return renamed({**values, "plan": plan, "progress": progress, "extras": extras})


def _networks_apart(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    parts = {name: _networks_apart(part) for name, part in item.items()}
    if parts["kind"] != "AdditiveFit" or not (layers := parts.pop("layers")):
        return parts
    parts["slopes"], slopes = parts["slopes"].tensor_split([-len(layers[-1])])
    return {"kind": NetworkFit.__name__, "base": parts, "layers": layers, "slopes": slopes}


def _column(levels: list[str] | None) -> dict[str, Any]:
    return asdict(Column(levels and list(map(label_of, levels))))


def _from_version_4(values: dict[str, Any]) -> dict[str, Any]:
    """In version 4, an additive regression could hold a network, and a column was its levels."""
    values = {**values, "plan": _networks_apart(values["plan"])}
    if roles := values.get("extras", {}).get("columns"):
        columns = {
            role: {name: _column(levels) for name, levels in own.items()}
            for role, own in roles.items()
        }
        values["extras"] = {**values["extras"], "columns": columns}
    return values


def _from_version_5(values: dict[str, Any]) -> dict[str, Any]:
    """Version 5 shrank a finished fit toward the regression that is now its start."""
    progress = values["progress"]
    if progress is not None:
        progress = {**progress, "stopping": {"has_moved": True, **progress["stopping"]}}
        # Formats 1 and 2 also hold a copy of the frozen parameters. The live weights serve as well.
        if len(progress["target_network"]) != len(progress["live"]):
            progress["target_network"] = progress["live"]
        if (coefficients := progress["control_function"]) is not None:
            progress["control_function"] = {"coefficients": coefficients, "modifiers": None}
    gone = ("sparse_iv_share", "no_sparse_iv", "validation_leverage")
    extras = {name: value for name, value in values["extras"].items() if name not in gone}
    if share := values["extras"].get("sparse_iv_share"):
        note = f"The model was shrunk {share:.0%} of the way toward a sparse IV regression."
        extras["start_note"] = note
        progress = progress and {**progress, "was_shrunk": True}
    return {**values, "progress": progress, "extras": extras}


MIGRATIONS = (_from_version_1, _from_version_2, _from_version_3, _from_version_4, _from_version_5)
