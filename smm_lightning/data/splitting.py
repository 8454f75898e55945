"""Splitting a table into training and validation rows."""

from collections.abc import Callable

import numpy as np

from smm_lightning.data.batch import as_batch
from smm_lightning.data.clusters import field_of, split_column
from smm_lightning.data.loader import Subset
from smm_lightning.data.permutation import Permutation
from smm_lightning.data.sample import sample_size
from smm_lightning.data.stored import StoredTable
from smm_lightning.data.table import Table
from smm_lightning.maths.linalg import flat, median

# If the instrument is on in so few clusters, the fit cannot spare any of them.
FEW_OFFERED = 4


def _cluster_labels(table: Table | StoredTable) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the labels of the clusters that must stay whole, if any, and those to train on."""
    if not {"cluster", "fixed_effects"} & table.shapes().keys():
        return None
    width = as_batch(table.take(np.arange(1))).width()
    examined = np.arange(min(len(table), sample_size(width)))
    rows = as_batch(table.take(Permutation(len(table), 0, run=table.run)(examined)))
    if (column := split_column(rows)) is None:
        return None
    z, (name, place) = flat(rows.z).double(), field_of(column)
    offered = flat(getattr(rows, name))[(z != median(z)).any(1), place].unique().numpy()
    labels = table.labels(name).reshape(len(table), -1)[:, place]
    return labels, offered if len(offered) <= FEW_OFFERED else offered[:0]


def _by_cluster(
    labels: np.ndarray, needed: np.ndarray, fraction: float, seed: int
) -> tuple[np.ndarray, int]:
    """Return the rows of a share of the clusters followed by the others, and their number."""
    clusters = np.unique(labels)
    count = np.clip(round(fraction * len(clusters)), 1, len(clusters) - 1)
    drawn = clusters[Permutation(len(clusters), seed)(np.arange(len(clusters)))]
    held = np.isin(labels, drawn[~np.isin(drawn, needed)][:count])
    return np.argsort(~held, kind="stable"), int(held.sum())


def split(table: Table | StoredTable, fraction: float, seed: int) -> tuple[Subset, Subset | None]:
    """Return the training rows, and the validation rows if there are any."""
    count = min(round(fraction * len(table)), len(table) - 1)
    if not count:
        return Subset(table, 0, len(table)), None
    order: Callable[[np.ndarray], np.ndarray] | None
    if clusters := _cluster_labels(table):
        rows, count = _by_cluster(*clusters, fraction, seed)
        order = rows.take
    else:
        # A stored table is in a random order already.
        order = Permutation(len(table), seed) if isinstance(table, Table) else None
    return Subset(table, count, len(table), order), Subset(table, 0, count, order)
