"""Other names that options and stored values answer to."""

from collections.abc import Mapping
from typing import Any

OPTIONS = {"control_variate": "control_function", "floor": "sparse_iv"}

ALIASES = {
    **OPTIONS,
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


def renamed(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values under the keys that the code uses."""
    return {ALIASES.get(key, key): value for key, value in values.items()}


def resolve_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Give each option that has two names its value, which is True unless one of them is set."""
    resolved = dict(arguments)
    for alias, name in OPTIONS.items():
        given = [arguments[key] for key in (name, alias) if arguments[key] is not None]
        if len(given) > 1:
            raise ValueError(f"{name} and {alias} are two names of one option. Pass only {name}.")
        resolved[name] = given[0] if given else True
    return resolved
