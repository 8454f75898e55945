"""What a reader must know in order to read a summary."""

from smm_lightning.data.sample import Sample
from smm_lightning.modules.base import IVModule
from smm_lightning.moments import ScaledMoment
from smm_lightning.outliers.trimming import trimming_note


def notes_on(module: IVModule, part: Sample, attack_strength: float) -> list[str]:
    link, notes, y = module.settings.link, [], part.rows.y
    if attack_strength:
        notes.append(
            f"The model was trained for an attack of {attack_strength:g}, so its own predictions "
            "are biased on purpose. All figures here are of the causal function, from a refit "
            "without the attack."
        )
    if note := module.record.extras.get("start_note"):
        notes.append(note)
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
