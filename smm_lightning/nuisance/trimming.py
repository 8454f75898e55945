"""Applying the outlier detector to a fit's data, and saying what was found."""

from dataclasses import replace

import numpy as np
import torch

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.packing import agreed
from smm_lightning.data.parts import Parts
from smm_lightning.data.sample import Sample
from smm_lightning.data.stream import Stream
from smm_lightning.nuisance.gross_outliers import (
    GrossOutliers,
    find_gross_outliers,
    outlying_values,
)
from smm_lightning.nuisance.outlier_detector import OutlierDetector, fit_detector


def pooled(*samples: Sample | None) -> Batch:
    """Join the t, y, z and x of samples, which may differ in their other fields."""
    return concatenate([Batch(s.rows.t, s.rows.y, s.rows.z, s.rows.x) for s in samples if s])


def refuse_gross_outliers(data: FitData) -> None:
    """Only the user can know whether such rows are real. All ranks call this, and all raise."""
    names = {role: encoder.names for role, encoder in data.encoders.items()}
    outliers = find_gross_outliers(pooled(data.train, data.validation))
    if values := data.ranks.first_object(outlying_values(outliers, names)):
        raise ValueError(
            f"A few gross outliers would decide the fit: {values}. If they are codes for missing, "
            "other units or typing errors, correct them, or leave them out with contamination=0.1, "
            "the largest share of rows that may be wrong. If they are real, pass contamination=0."
        )


def _kept(sample: Sample | None, detector: OutlierDetector, data: FitData) -> Sample | None:
    if sample is None:
        return None
    wrong = data.ranks.first(torch.cat([detector.rejects(b) for b in sample.rows.split(4096)]))
    rows = sample.rows[~wrong]
    total = round(sample.total * len(rows) / len(wrong))
    stream = sample.stream and sample.stream.read_with(detector=detector)
    return replace(sample, rows=rows, total=total, stream=stream) if len(rows) else None


def trim_data(data: FitData, contamination: float) -> OutlierDetector:
    """Learn which rows do not belong, and leave them out of the samples and the stream.

    Validation rows are learnt from too, or those of other clusters would look wrong.
    """
    if isinstance(data.train.rows.t, Parts):
        raise ValueError(
            "contamination needs a treatment that is one tensor, with one shape in all batches. "
            "Pad it to one length, or leave contamination out."
        )
    with data.progress("Looking for wrong rows"):
        detector = agreed(
            fit_detector(pooled(data.train, data.validation), contamination, brief=data.brief),
            data.ranks,
        )
    train, data.validation = (_kept(s, detector, data) for s in (data.train, data.validation))
    if train is None:
        raise ValueError(
            "No training row is like the validation rows. Check that both have the same columns "
            "and units, or leave contamination out."
        )
    data.train = train
    return detector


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
    for rows, places in (
        pair for s in streams if tests for pair in s.read_with(detector=None).placed()
    ):
        marks = torch.stack([test(rows) for test in tests]).any(0) & (rows.weights() != 0)
        found.append(places[marks].cpu())
    return torch.cat(found).sort().values.numpy()
