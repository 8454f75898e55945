"""Boosted trees as plain tensors, which any device evaluates by a few gathers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.packing import Stored

# Rows times trees in one pass.
BLOCK = 2**17


@dataclass(frozen=True)
class Trees(Stored):
    """For each fold, a sum of trees that were grown without its rows.

    Each tree is complete: node i has the children 2i and 2i + 1, and the root is node 1.

    Attributes:
        columns: The input that each inner node reads, in shape (folds, trees, 2^depth).
        values: Each inner node's threshold and then each leaf's value, in (folds, trees,
            2·2^depth).
        outputs: Which output each tree adds to, as rows of an identity matrix.
    """

    columns: Tensor
    values: Tensor
    outputs: Tensor

    def __call__(self, inputs: Tensor, folds: Tensor | None = None) -> Tensor:
        """Predict each row by its fold's trees, or without `folds` by the mean of all folds'."""
        if folds is None:
            every = inputs.new_ones(len(inputs), dtype=torch.long)
            return torch.stack([self(inputs, k * every) for k in range(len(self.values))]).mean(0)
        size = BLOCK // len(self.outputs)
        blocks = zip(inputs.split(size), folds.remainder(len(self.values)).split(size), strict=True)
        return torch.cat([self._leaves(*block) @ self.outputs for block in blocks])

    def _leaves(self, inputs: Tensor, folds: Tensor) -> Tensor:
        count, _, leaves = self.columns.shape
        columns, values = (v.permute(1, 2, 0).flatten(1) for v in (self.columns, self.values))
        node, inputs = folds.new_ones(len(values), len(folds)), inputs.T.contiguous()
        for _ in range(leaves.bit_length() - 1):
            place = folds.add(node, alpha=count)
            read = inputs.gather(0, columns.gather(1, place))
            node = (read > values.gather(1, place)).add(node, alpha=2)
        return values.gather(1, folds.add(node, alpha=count)).T
