"""What a fit says that it has read and assumes."""

from smm_lightning.data.fit_data import FitData
from smm_lightning.data.parts import widths
from smm_lightning.objectives.settings import Settings

# So many columns of a role are named.
MAX_NAMED = 3
_ROLES = {"t": "treatment", "y": "outcome", "z": "instrument", "x": "covariate"}


def _columns(data: FitData, role: str) -> str:
    names = list(map(str, data.encoders[role].columns)) if role in data.encoders else []
    count = len(names) or sum(widths(getattr(data.train.rows, role)))
    kind = _ROLES[role] if count == 1 else f"{_ROLES[role]}s"
    return f"{kind} {', '.join(names)}" if 0 < len(names) <= MAX_NAMED else f"{count:,} {kind}"


def what_was_read(data: FitData) -> str:
    """Of a loader without a length, only the rows that were sampled from are known."""
    train, rows = data.train, data.train.rows
    count = f"{train.total:,}"
    if not train.complete and data.stream.length() is None:
        count = f"at least {count}"
    parts = [_columns(data, role) for role in _ROLES if getattr(rows, role) is not None]
    if rows.fixed_effects is not None:
        parts.append("fixed effects")
    if rows.cluster is not None:
        parts.append("clusters")
    return f"Fitting on {count} training rows: {'; '.join(parts)}."


def what_is_assumed(data: FitData, settings: Settings) -> str:
    given = "" if data.train.rows.x is None else ", given the covariates"
    if not settings.estimator.instrumented:
        return f"Least squares ignores the instrument, and assumes no confounding{given}."
    return (
        "This assumes that the instrument affects the outcome only through the treatment, and is "
        f"unrelated to the outcome's other causes{given}."
    )
