"""Applying the outlier detector to a fit's data, and saying what was found."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.sample import Sample
from smm_lightning.data.storage import agreed
from smm_lightning.data.stream import Stream
from smm_lightning.outliers.detector import OutlierDetector, fit_detector
from smm_lightning.outliers.gross import GrossOutliers, describe_outliers


def values_of(*batches: Batch | None) -> Batch:
    """Join the t, y, z and x of batches, which may differ in their other fields."""
    return concatenate([Batch(b.t, b.y, b.z, b.x) for b in batches if b])


def pooled(data: FitData) -> Batch:
    """Return the values of the training and the validation sample."""
    return values_of(data.train.rows, data.validation.rows if data.validation else None)


def _kept(sample: Sample | None, detector: OutlierDetector, data: FitData) -> Sample | None:
    if sample is None:
        return None
    wrong = data.ranks.first(torch.cat([detector.rejects(b) for b in sample.rows.split(4096)]))
    rows = sample.rows[~wrong]
    total = round(sample.total * len(rows) / len(wrong))
    stream = sample.stream and sample.stream.trimmed(detector)
    return replace(sample, rows=rows, total=total, stream=stream) if len(rows) else None


def trim_data(data: FitData, contamination: float) -> OutlierDetector:
    """Learn which rows do not belong, and leave them out of the samples and the stream.

    Validation rows are learnt from too, or those of other clusters would look wrong.
    """
    with data.progress("Looking for wrong rows"):
        detector = agreed(fit_detector(pooled(data), contamination, brief=data.brief), data.ranks)
    train, data.validation = (_kept(s, detector, data) for s in (data.train, data.validation))
    if train is None:
        raise ValueError(
            "No training row is like the validation rows. Check that both have the same columns "
            "and units, or leave contamination out."
        )
    data.train = train
    return detector


def remaining_outliers(
    outliers: list[GrossOutliers], detector: OutlierDetector | None, names: Mapping[str, list[str]]
) -> list[str]:
    """Return warnings of wrong rows that remain after any outlier detector."""
    warnings = [describe_outliers(outliers, names)] if outliers else []
    if detector and detector.bar > 1:
        warnings.append(
            f"{detector.share:.1%} of the rows look wrong, which is more than contamination "
            "allows, so only the worst were left out. Raise contamination, unless the others are "
            "real."
        )
    return warnings


def trimming_note(detector: OutlierDetector, contamination: float) -> str:
    share = min(detector.share, contamination)
    if not share:
        return "No rows were found not to belong."
    return (
        f"{100 * share:.2g}% of the rows do not belong, and were left out. If they are real, such "
        "as a few large customers, the fit describes the others only. See a summary's suspect_rows."
    )


def suspect_rows(
    streams: list[Stream], detector: OutlierDetector | None, outliers: list[GrossOutliers]
) -> np.ndarray:
    """Return the sorted places of the rows that were left out, or are gross outliers."""
    tests = [role.among for role in outliers] + ([detector.rejects] if detector else [])
    found = [torch.zeros(0, dtype=torch.long)]
    for rows, places in (pair for s in streams if tests for pair in s.trimmed(None).placed()):
        marks = torch.stack([test(rows) for test in tests]).any(0) & (rows.weights() != 0)
        found.append(places[marks].cpu())
    return torch.cat(found).sort().values.numpy()
