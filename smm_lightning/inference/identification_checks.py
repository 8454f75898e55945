"""What the instruments cannot identify."""

import math

from smm_lightning.data.parts import as_columns
from smm_lightning.errors import listed
from smm_lightning.inference.compliance import NO_VARIATION
from smm_lightning.inference.evidence import Evidence, SummaryEvidence
from smm_lightning.linear_iv.strength import WEAK_F
from smm_lightning.maths.kernels import spread
from smm_lightning.training.state import uses_control_function

FEW_VALUES = 4
# With R² the share of t that z explains, n·R² is the first-stage F and n·R⁴ the evidence on a
# curve.
MIN_CURVE_EVIDENCE = 50.0
# A curve counts as straight if its mean squared second difference is under this share of var y.
STRAIGHT = 0.01


def weak_instrument(evidence: Evidence) -> str | None:
    strength = evidence.strength
    if strength.robust_f == math.inf:
        return (
            "The instruments predict the treatment exactly, as a copy of it would. The fit is "
            "then least squares, which is causal only if the treatment itself was randomised."
        )
    if not strength.is_weak:
        return None
    return (
        f"The instrument is weak: the first-stage F is {min(strength.f, strength.robust_f):.1f}, "
        f"below {WEAK_F:.0f}. The estimate may be close to the confounded one, so go by its "
        "interval, which allows for that unless errors='sandwich'."
    )


def few_instrument_values(evidence: Evidence) -> str | None:
    rows = evidence.rows
    z, t = (len(spread(as_columns(v)).unique(dim=0)) for v in (rows.z, rows.t))
    if evidence.moment.traits.parametric or z > FEW_VALUES or t <= z:
        return None
    return (
        f"The instrument takes only {z} values, so it identifies at most {z} features of the curve "
        "in t. The rest of its shape comes from the network and not from the instrument. Prefer a "
        "model with few terms in t, such as a linear one."
    )


def determined_instrument(evidence: Evidence) -> str | None:
    model = evidence.design.treatment_model
    return NO_VARIATION if model and model.determined else None


def unmoved_directions(evidence: Evidence) -> str | None:
    model = evidence.design.treatment_model
    if model is None or model.identified_axes is None:
        return None
    return (
        "There are more treatments than the instruments can identify. Along the directions of "
        "t that z does not move, the fit rests on no evidence, and tends to show no effect. "
        "Add instruments, or pass the treatments that are not confounded as x."
    )


def more_treatments_than_instruments(evidence: Evidence) -> str | None:
    strength, columns = evidence.strength, evidence.design.units.z_width
    by_form = evidence.moment.traits.parametric and strength.identified >= strength.treatments
    if strength.treatments <= columns or by_form:
        return None
    return (
        f"There are more treatments ({strength.treatments}) than the instruments ({columns}) "
        "can identify. Part of the fit comes from the model's form and not from the data."
    )


def _is_curved(evidence: Evidence) -> bool:
    second = evidence.moment.second_differences(evidence.rows.some(512))
    return bool(second.square().mean() > STRAIGHT * evidence.design.units.y_scale.square().mean())


def unidentified_shape(evidence: Evidence) -> str | None:
    model = evidence.design.treatment_model
    if model is None or model.explained**2 * evidence.design.effective_rows >= MIN_CURVE_EVIDENCE:
        return None
    if (model.support.diff() != 0).sum(1).max() < 2 or not _is_curved(evidence):
        return None
    where = " in its weakest direction" if len(model.support) > 1 else ""
    source = "the model's own inductive bias"
    if uses_control_function(evidence.test_result):
        source = "the control function, which is an assumption"
    return (
        f"The instruments explain {model.explained:.1%} of the treatment{where}, which on these "
        f"rows pins little more than a slope. The rest of the shape comes from {source}."
    )


def unidentified_parameters(evidence: SummaryEvidence) -> str | None:
    if (parameters := evidence.result.parameters) is None:
        return None
    blind = [parameters.names[place] for place in parameters.estimate.std_error.isinf().nonzero()]
    if not blind:
        return None
    return (
        f"Some parameters are not identified, and have infinite errors: {listed(blind, 8)}. Their "
        "columns are collinear on the training rows, with each other or with any fixed effects, "
        "or z cannot tell so many terms apart."
    )
