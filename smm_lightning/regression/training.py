"""Training by least squares, for the auxiliary networks and for distillation."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.ranks import ALONE, Ranks
from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.vectors import at_least_single, flatten
from smm_lightning.optim import OptimisticAdam

# Inputs, their targets and their weights.
Block = tuple[Any, Tensor, Tensor]


def least_squares_steps(
    predict: Callable[[Any], Tensor],
    optimizer: OptimisticAdam,
    blocks: Iterable[Block],
    *,
    averaging: Callable[[int], float] | None = None,
    ranks: Ranks = ALONE,
) -> Iterator[list[Tensor]]:
    """Descend Σ weight·‖predict(inputs) − target‖² on each block, and yield the weights' average.

    `averaging` gives each step's share in that. A rank that has run out of blocks goes on with
    none, until all have.
    """
    parameters, blocks = optimizer.param_groups[0]["params"], iter(blocks)
    average = [p.detach().clone() for p in parameters] if averaging else parameters
    for step in itertools.count():
        loss, block = average[0].new_zeros(()), next(blocks, None)
        if not any(ranks.gather(block is not None)):
            return
        if block:
            inputs, target, weight = block
            with torch.enable_grad():
                loss = weight @ (predict(inputs) - target).square().sum(1)
        gradient = ranks.sum(flatten(parameter_gradients(loss, parameters)))
        optimizer.descend(gradient.to(at_least_single(gradient.dtype)))
        if averaging:
            torch._foreach_lerp_(average, [p.detach() for p in parameters], averaging(step))
        yield average


def regrouped(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """Yield the same rows in blocks of one size. A last, smaller one is dropped."""
    waiting: list[Block] = []
    for block in blocks:
        waiting.append(block)
        if (rows := sum(len(weight) for _, _, weight in waiting)) >= size:
            u, target, weight = (torch.cat(part) for part in zip(*waiting, strict=True))
            for start in range(0, rows - size + 1, size):
                own = slice(start, start + size)
                yield u[own], target[own], weight[own]
            rest = rows - rows % size
            waiting = [(u[rest:], target[rest:], weight[rest:])]
