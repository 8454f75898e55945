"""Where the rows that were left out, or that look wild, stand in the user's own data."""

import numpy as np
import torch

from smm_lightning.data.stream import Stream
from smm_lightning.outliers.detector import Screen
from smm_lightning.outliers.gross import Wild


def suspect_rows(streams: list[Stream], screen: Screen | None, wild: list[Wild]) -> np.ndarray:
    """Return the sorted positions, over all rows of streams that come from one data set."""
    tests = [role.among for role in wild] + ([screen.rejects] if screen else [])
    found = [np.zeros(0, dtype=np.int64)]
    for stream in streams if tests else ():
        marks = [
            torch.stack([test(rows) for test in tests]).any(0) & (rows.weights() != 0)
            for rows in stream.screened(None)
        ]
        positions = torch.cat(marks).nonzero()[:, 0].cpu().numpy()
        found.append(positions if stream.rows is None else stream.places(positions)[0])
    return np.sort(np.concatenate(found))
