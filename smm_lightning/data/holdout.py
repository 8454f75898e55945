"""Setting training rows aside when there are no validation rows, whatever the loader.

Rows are recognised by their cluster, or else by their values, since a loader does not say which
rows it serves.
"""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import as_numbers
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat

SHARE = 5


def hash_rows(*blocks: Tensor) -> Tensor:
    """Return a hash of each row, from the bits of a few columns of each block."""
    bits = (
        torch.cat([spread(flat(values).T, 8).float() for values in blocks]).view(torch.int32).long()
    )
    return (bits * (torch.arange(3, len(bits) + 3, device=bits.device)[:, None] ** 6 | 1)).sum(0)


def scrambled(keys: Tensor) -> Tensor:
    """Return keys whose order is unrelated to that of the values that they came from."""
    for _ in range(2):
        keys = (keys ^ (keys >> 31)) * 0x2545F4914F6CDD1D
    return keys


def hash_columns(columns: Tensor) -> Tensor:
    """Return a hash of each row, from the bits of all its columns in single precision."""
    bits = columns.float().contiguous().view(torch.int32).long()
    factors = scrambled(torch.arange(1, bits.shape[1] + 1, device=bits.device)) | 1
    return scrambled(bits * factors).sum(1)


def row_keys(rows: Batch, u: Tensor, labels: Tensor | None) -> Tensor:
    """Return keys that only the rows of one cluster share, or without labels only equal rows."""
    if labels is None:
        # A fit and its summary differ in the fixed effects that y holds.
        marks = rows.y if rows.fixed_effects is None else rows.fixed_effects
        return hash_rows(as_numbers(rows.t), marks, u)
    return (
        labels.double().contiguous().view(torch.int64)
        if labels.is_floating_point()
        else labels.long()
    )


def choose_keys(keys: Tensor) -> Tensor:
    """Return a fifth of the distinct keys, sorted."""
    distinct = keys.unique()
    return distinct[torch.randperm(len(distinct))[: len(distinct) // SHARE]].sort().values


def is_among(keys: Tensor, chosen: Tensor) -> Tensor:
    return chosen[torch.searchsorted(chosen, keys.contiguous()).clamp_max_(len(chosen) - 1)] == keys
