"""Which clusters must stay whole when rows are held out.

A held-out row tells nothing if a model can have learnt its noise from others of its cluster.
"""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import as_columns
from smm_lightning.maths.linalg import flat

# With fewer, a share of them would be too few to judge a fit on.
MIN_CLUSTERS = 10
# The columns of fixed effects are numbered after those of clusters.
FIRST_SET = 2


def varies_within(values: Tensor, groups: Tensor) -> Tensor:
    """Return, for each row, whether its group has several values."""
    group = groups.unique(return_inverse=True)[1]
    value = flat(values).unique(dim=0, return_inverse=True)[1]
    pairs = (group * len(group) + value).unique()
    return (pairs // len(group)).bincount()[group] > 1


def _are_named_by(columns: Tensor, labels: Tensor) -> bool:
    """Whether most rows have a code or an indicator that occurs in their own cluster alone."""
    named = torch.zeros_like(labels, dtype=torch.bool)
    for column in columns.T[(columns == columns.round()).all(0)]:
        values = column.unique()
        if values[-1] - values[0] < 2 * len(values) or (column == labels).all():
            named |= ~varies_within(labels, column)
    return bool(named.double().mean() > 0.5)


def _must_stay_whole(rows: Batch, labels: Tensor) -> bool:
    """Clusters with an effect or an instrument of their own can only be learnt from their rows."""
    if len(labels.unique()) < MIN_CLUSTERS or _are_named_by(flat(rows.z).double(), labels):
        return False
    named = rows.x is not None and _are_named_by(as_columns(rows.x), labels)
    return not (named and varies_within(rows.z, labels).any())


def split_column(rows: Batch) -> int | None:
    """Return the column to hold rows out by, if any: the coarser cluster, or else small levels."""
    columns = [] if rows.cluster is None else flat(rows.cluster).unbind(1)
    counts = {i: len(c.unique()) for i, c in enumerate(columns) if _must_stay_whole(rows, c)}
    if counts or not rows.has_small_levels():
        return min(counts, key=counts.__getitem__, default=None)
    finest = rows.panel.finest
    return FIRST_SET + finest if _must_stay_whole(rows, rows.panel.index[finest]) else None


def field_of(column: int) -> tuple[str, int]:
    """Return the field of a batch that has this column, and its place there."""
    return ("cluster", column) if column < FIRST_SET else ("fixed_effects", column - FIRST_SET)


def cluster_labels(rows: Batch, column: int | None) -> Tensor | None:
    """Return that column of the rows, if they have it."""
    if column is None:
        return None
    name, place = field_of(column)
    return None if (labels := getattr(rows, name)) is None else flat(labels)[:, place]
