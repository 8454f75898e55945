"""Setting training rows aside when there are no validation rows, whatever the loader.

Rows are recognised by their values, since a loader does not say which rows it serves.
"""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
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


def row_keys(rows: Batch, u: Tensor) -> Tensor:
    return hash_rows(rows.t, rows.y, u)


def choose_keys(keys: Tensor) -> Tensor | None:
    """Return the sorted keys of a fifth of the rows, or None if rows repeat too often to tell."""
    if len(keys.unique()) < 0.99 * len(keys):
        return None
    return keys[torch.randperm(len(keys))[: len(keys) // SHARE]].sort().values


def is_among(keys: Tensor, chosen: Tensor) -> Tensor:
    return chosen[torch.searchsorted(chosen, keys).clamp_max_(len(chosen) - 1)] == keys
