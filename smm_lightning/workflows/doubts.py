"""The reasons not to trust a fit, and the notes needed to read it."""

import math

from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.linear_iv.strength import Strength, few_instrument_values
from smm_lightning.maths.linalg import flat
from smm_lightning.model_selection.verdicts import shrinkage_note
from smm_lightning.modules.base import IVModule
from smm_lightning.moments import ScaledMoment
from smm_lightning.outliers.trimming import trimming_note

FEW_CLUSTERS = 30
# A warning is due if a kernel's pull toward least squares is this many standard errors.
MAX_PULL = 1.0


def common_warnings(
    strength: Strength,
    pvalue: float,
    converged: bool,
    rows: Batch,
    errors: Tensor | None,
    names: list[str],
) -> list[str]:
    warnings = [weakness] if (weakness := strength.weakness()) else []
    if errors is None and (coarse := few_instrument_values(rows)):
        warnings.append(coarse)
    columns = rows.z[0].numel()
    if strength.treatments > columns and (
        errors is None or strength.identified < strength.treatments
    ):
        warnings.append(
            f"There are more treatments ({strength.treatments}) than the instruments ({columns}) "
            "can identify. Sample of the fit comes from the model's form and not from the data."
        )
    if errors is not None and errors.isinf().any():
        blind = [
            name for name, error in zip(names, errors.tolist(), strict=True) if error == math.inf
        ]
        listed = ", ".join(blind[:8]) + f" and {len(blind) - 8} more" * (len(blind) > 8)
        warnings.append(
            f"Some parameters are not identified, and have infinite errors: {listed}. Their "
            "columns are collinear, or the model has more terms than z can identify."
        )
    if pvalue < 0.05:
        warnings.append(
            f"The moment restriction is rejected (p = {pvalue:.2g}): an instrument is invalid, or "
            "the model cannot express the causal function."
        )
    if not converged:
        warnings.append(
            "The fit has not converged on these rows. Train longer, and pass the data that it was "
            "fitted on."
        )
    if (
        rows.cluster is not None
        and (count := min(len(labels.unique()) for labels in flat(rows.cluster).T)) < FEW_CLUSTERS
    ):
        warnings.append(f"With only {count} clusters, the clustered errors tend to be too small.")
    return warnings


def notes_on(module: IVModule, part: Sample, attack_strength: float) -> list[str]:
    link, notes, y = module.settings.link, [], part.rows.y
    if attack_strength:
        notes.append(
            f"The model was trained for an attack of {attack_strength:g}, so its own predictions "
            "are biased on purpose. All figures here are of the causal function, from a refit "
            "without the attack."
        )
    if share := module.record.extras.get("sparse_iv_share"):
        notes.append(shrinkage_note(share))
    if module.plan and (detector := module.plan.detector):
        notes.append(trimming_note(detector, module.settings.contamination))
    if link != "identity":
        notes.append(
            f"Effects are on the outcome's scale, and parameters on the {link} scale. The link "
            "assumes that confounding adds to the outcome, and not to the linear predictor."
        )
    if module.moment_fn is not None and not isinstance(module.moment_fn, ScaledMoment):
        notes.append(
            "With a moment_fn, effects are in the model's own output, which may not be the "
            "outcome's scale. For a logit or log output, pass link= instead."
        )
    elif link == "identity" and ((y == 0) | (y == 1)).all():
        notes.append(
            "The outcome is 0 or 1 and there is no link, so the model's output was fitted as a "
            'probability. If it is a logit, pass link="logit".'
        )
    if module.extra_loss is not None or "extra_loss" in module.record.callables:
        notes.append("The errors leave out the extra loss, and any bias that it causes.")
    if not part.complete:
        notes.append(
            f"The restriction's test and a network's intervals use a sample of {len(part.rows):,} "
            "rows. The estimates, each F and the Anderson–Rubin set use all."
        )
    return notes


def weakly_identified(sandwich: Sandwich, errors: Tensor) -> str | None:
    """Return a warning if the jackknife had to leave a bias that matters beside these errors."""
    if not (sandwich.traits.to_parameters(sandwich.bias).abs() > MAX_PULL * errors).any():
        return None
    return (
        "Some of the model's terms are only weakly identified. Their estimates are biased toward "
        "least squares, and their intervals are not reliable. Try a simpler model, or "
        'kernel="linear".'
    )
