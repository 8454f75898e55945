"""Where the rows that were left out, or that are gross outliers, stand in the user's own data."""

import numpy as np
import torch

from smm_lightning.data.stream import Stream
from smm_lightning.outliers.detector import OutlierDetector
from smm_lightning.outliers.gross import GrossOutliers


def suspect_rows(
    streams: list[Stream], detector: OutlierDetector | None, outliers: list[GrossOutliers]
) -> np.ndarray:
    """Return the sorted positions, over all rows of streams that come from one data set."""
    tests = [role.among for role in outliers] + ([detector.rejects] if detector else [])
    found = [np.zeros(0, dtype=np.int64)]
    for stream in streams if tests else ():
        marks = [
            torch.stack([test(rows) for test in tests]).any(0) & (rows.weights() != 0)
            for rows in stream.trimmed(None)
        ]
        positions = torch.cat(marks).nonzero()[:, 0].cpu().numpy()
        found.append(positions if stream.rows is None else stream.places(positions)[0])
    return np.sort(np.concatenate(found))
