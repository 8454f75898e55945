"""Cross-fitted boosted trees: grown by LightGBM, and kept as tensors for any device."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.folds import FOLDS, Sampling
from smm_lightning.data.packing import Stored
from smm_lightning.maths.variance import is_clear_gain

# Rows times trees in one pass.
BLOCK = 2**17
# Boosting ends after this many trees, or after this many without a gain out of fold.
MAX_TREES, PATIENCE = 200, 10
# The fewest rows in a leaf, and the most columns that one tree chooses from.
LEAF_ROWS, COLUMNS = 30, 64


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


def _nodes(tree: dict[str, Any], depth: int) -> tuple[list[int], list[float]]:
    """Return one of LightGBM's trees as a complete one. Below an early leaf, all rows go left."""
    columns, values = [0] * 2**depth, [math.inf] * 2**depth + [0.0] * 2**depth
    waiting = [(1, tree["tree_structure"])]
    while waiting:
        place, node = waiting.pop()
        if "leaf_value" in node:
            values[place << (depth + 1 - place.bit_length())] = node["leaf_value"]
        else:
            columns[place], values[place] = node["split_feature"], node["threshold"]
            waiting += [(2 * place, node["left_child"]), (2 * place + 1, node["right_child"])]
    return columns, values


def _boost(inputs: Tensor, target: Tensor, sampling: Sampling, depth: int, rate: float) -> Trees:
    """Return as many trees as predict one output best out of fold."""
    # Importing it takes a second, which only a fit should pay.
    import lightgbm

    options = {
        "objective": "l2",
        "boost_from_average": False,
        "learning_rate": rate,
        "max_depth": depth,
        "num_leaves": 2**depth,
        "min_data_in_leaf": LEAF_ROWS,
        "feature_fraction": min(COLUMNS / inputs.shape[1], 1.0),
        "feature_pre_filter": False,
        "force_col_wise": True,
        # More threads would compete with other ranks, and can hang a forked process.
        "num_threads": 1,
        "verbose": -1,
    }
    # LightGBM works in single precision.
    unit = (sampling.weight @ target.square()).sqrt().clamp_min(1e-150)
    # A row of several units occurs a second time, with those that its own fold trains on.
    rows = torch.arange(len(inputs), device=inputs.device)
    counted = rows[sampling.other_units > 0]
    both = torch.cat([rows, counted])
    weight = torch.cat([sampling.weight, (sampling.weight * sampling.other_units)[counted]])
    columns, label, weights = (
        values.cpu().numpy() for values in (inputs[both], target[both] / unit, weight * len(rows))
    )
    splits = []
    for fold in range(FOLDS):
        held = sampling.in_fold(fold)
        trained = torch.cat([~held, held[counted]])
        splits.append([mask.cpu().numpy().nonzero()[0] for mask in (trained, held)])
    found: Any = lightgbm.cv(
        options,
        lightgbm.Dataset(columns, label, weight=weights),
        MAX_TREES,
        folds=splits,
        callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        return_cvbooster=True,
    )["cvbooster"]
    count, empty = max(found.best_iteration, 1), {"tree_structure": {"leaf_value": 0.0}}
    grown = [booster.dump_model(count)["tree_info"] for booster in found.boosters]
    nodes = [_nodes(tree, depth) for own in grown for tree in own + [empty] * (count - len(own))]
    places, values = zip(*nodes, strict=True)
    return Trees(
        torch.tensor(places, device=inputs.device).view(FOLDS, count, -1),
        inputs.new_tensor(values).view(FOLDS, count, -1),
        unit.expand(count, 1),
    )


def grow_trees(
    inputs: Tensor, residual: Tensor, sampling: Sampling, *, depth: int = 4, rate: float = 0.25
) -> Trees | None:
    """Return trees for those columns of the residual that they clearly predict out of fold."""
    rows = sampling.folds[sampling.weight > 0] % FOLDS
    if len(rows) < 4 * LEAF_ROWS or len(rows.unique()) < FOLDS:
        return None
    kept = []
    for target, output in zip(residual.T, torch.eye(residual.shape[1]).to(residual), strict=True):
        trees = _boost(inputs, target, sampling, depth, rate)
        fit = trees(inputs, sampling.folds)[:, 0]
        if is_clear_gain(sampling.weight * fit * (2 * target - fit), sampling.clusters):
            kept.append((trees.columns, trees.values, trees.outputs * output))
    if not kept:
        return None
    columns, values, outputs = zip(*kept, strict=True)
    return Trees(torch.cat(columns, 1), torch.cat(values, 1), torch.cat(outputs))
