"""Wrong rows that remain in a fit."""

from smm_lightning.diagnostics.evidence import Evidence


def gross_outliers(evidence: Evidence) -> str | None:
    parts = [
        role.describe(column, evidence.names)
        for role in evidence.outliers
        for column in role.marks.any(0).nonzero()[:, 0].tolist()
    ]
    if not parts:
        return None
    more = f"; and so on in {len(parts) - 3} more columns" * (len(parts) > 3)
    return (
        f"A few gross outliers dominate the fit: {'; '.join(parts[:3])}{more}. They may cause any "
        "other warning too. If they are codes for missing, other units or typing errors, correct "
        "them, or pass contamination=, the largest share of rows that may be wrong."
    )


def too_many_wrong_rows(evidence: Evidence) -> str | None:
    if evidence.detector is None or evidence.detector.bar <= 1:
        return None
    return (
        f"{evidence.detector.share:.1%} of the rows look wrong, which is more than contamination "
        "allows, so only the worst were left out. Raise contamination, unless the others are real."
    )
