"""Whether a model's own precision can hold the estimate that was found in float64."""

import torch

from smm_lightning.data.parts import as_columns
from smm_lightning.diagnostics.evidence import Evidence
from smm_lightning.maths.linalg import flat

# Rounding may move predictions by this share of the residual's size.
TOLERANCE = 0.05


def rounding_error(evidence: Evidence) -> str | None:
    """Return a warning that names the column to blame."""
    exact, own, units = evidence.moment, evidence.own_precision, evidence.design.units
    if not exact.traits.precise:
        return None
    rows = evidence.rows.some(2048)
    names = evidence.names.get("t", []) + evidence.names.get("x", [])
    moved = flat(exact.calling(own).predict(rows)) - flat(exact.predict(rows))
    size = (exact.evaluate(rows) * exact.scale).square().mean().sqrt() + 1e-4 * units.y_scale.mean()
    if (error := moved.square().mean().sqrt()) <= TOLERANCE * size:
        return None
    blocks = {"t": rows.t, "x": rows.x, "y": rows.y}
    columns = {role: as_columns(v) for role, v in blocks.items() if v is not None}
    labels = [f"{role}[{index}]" for role, v in columns.items() for index in range(v.shape[1])]
    labels[: len(names)] = map(repr, names)
    values = torch.cat(list(columns.values()), 1)
    offsets = (values.mean(0).abs() / values.std(0)).nan_to_num(0, 0)
    worst = [
        labels[i] for i in offsets.argsort(descending=True)[:3] if offsets[i] >= offsets.max() / 4
    ]
    return (
        f"The model's {own.dtype} weights cannot hold the estimate: rounding moves its predictions "
        f"by {float(error):.2g}, because {' and '.join(worst)} lies far from zero. "
        "The summary uses the exact weights. To predict, centre it or use model.double()."
    )
