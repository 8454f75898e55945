"""Improving a regression on more rows than the sample that it was fitted on."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.linalg import cross, with_constant
from smm_lightning.maths.vectors import flatten, unflatten
from smm_lightning.regression.additive import RATE, AdditiveFit

# The inputs u, the target and the weights of some rows.
Block = tuple[Tensor, Tensor, Tensor]
# Rows in a step, over all ranks. Common rank counts divide it, and it divides a stream's chunks.
STEP_ROWS = 1680


def _regrouped(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """Yield the same rows in blocks of one size. A last, smaller one is dropped."""
    waiting: list[Block] = []
    for block in blocks:
        waiting.append(block)
        if (rows := sum(len(weight) for _, _, weight in waiting)) >= size:
            u, target, weight = (torch.cat(part) for part in zip(*waiting, strict=True))
            for start in range(0, rows - size + 1, size):
                yield (
                    u[start : start + size],
                    target[start : start + size],
                    weight[start : start + size],
                )
            rest = rows - rows % size
            waiting = [(u[rest:], target[rest:], weight[rest:])]


def trained_on(fit: AdditiveFit, blocks: Iterable[Block], ranks: Ranks) -> AdditiveFit:
    """Go on training the network, for one pass over this rank's blocks."""
    if not fit.layers:
        return fit
    live = [part.clone().requires_grad_() for part in (fit.constant, fit.slopes, *fit.layers)]
    average = [part.detach().clone() for part in live]
    optimizer = torch.optim.Adam(live, RATE)
    own = _regrouped(blocks, max(STEP_ROWS // ranks.size, 1))

    def with_weights(weights: list[Tensor]) -> AdditiveFit:
        return replace(fit, constant=weights[0], slopes=weights[1], layers=weights[2:])

    # A rank that has run out of rows goes on with none, until all have.
    for step in itertools.count():
        loss = count = fit.constant.new_zeros(())
        if block := next(own, None):
            u, target, weight = block
            with torch.enable_grad():
                loss = weight @ (with_weights(live)(u) - target).square().sum(1) / STEP_ROWS
            count = count + 1
        sums = ranks.sum(flatten([*parameter_gradients(loss, live), count]))
        if not sums[-1]:
            break
        for part, gradient in zip(live, unflatten(sums[:-1], live), strict=True):
            part.grad = gradient
        optimizer.step()
        torch._foreach_lerp_(average, live, 5 / (step + 50))
    return with_weights(average)


def refined(fit: AdditiveFit, blocks: Iterable[Block], sample: int, ranks: Ranks) -> AdditiveFit:
    """Correct a fit to `sample` rows on this rank's blocks of u, target and weight."""
    width, outputs = len(fit.slopes) + 1, len(fit.constant)
    sums = [fit.slopes.new_zeros(width, width + outputs)]
    sums += [fit.slopes.new_zeros(len(table.values), 1 + outputs) for table in fit.tables]
    for u, target, weight in blocks:
        design, residual = with_constant(fit.features(u)), target - fit(u)
        sums[0] += cross(design, torch.cat([design, residual], 1), weight)
        for table, total in zip(fit.tables, sums[1:], strict=True):
            index, known = table.find(u)
            total.index_add_(0, index, with_constant(residual) * weight[:, None] * known)
    if not all(ranks.sum(total).isfinite().all() for total in sums):
        raise ValueError("The training data has NaN or infinite values. Repair or drop those rows.")
    step = torch.linalg.solve(sums[0][:, :width] + torch.eye(width).to(sums[0]), sums[0][:, width:])
    tables = []
    for table, total in zip(fit.tables, sums[1:], strict=True):
        # The step on the features has already moved the overall level.
        moves = total[:, 1:] - total[:, :1] * total[:, 1:].sum(0) / total[:, 0].sum()
        effects = (moves + total[:, :1] * table.effects) / (total[:, :1] + table.prior)
        tables.append(replace(table, effects=effects, counts=total[:, 0].clone()))
    own, centre = (part * (sample / sums[0][0, 0]).sqrt() for part in (fit.own, fit.centre))
    return AdditiveFit(
        fit.constant + step[0], fit.slopes + step[1:], fit.layers, tables, own, centre
    )
