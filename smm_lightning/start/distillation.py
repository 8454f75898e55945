"""Distillation: training a model to predict given values, by least squares."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.maths.derivatives import parameter_gradients, rademacher
from smm_lightning.maths.vectors import at_least_single, flatten
from smm_lightning.objectives.moment import Moment
from smm_lightning.optim import OptimisticAdam
from smm_lightning.wrapping.networks import evaluating

# The rows that get targets, those of a step, and the steps.
EXAMPLES, BATCH, STEPS = 2**14, 256, 1200
RATE, BETAS = 4e-2, (0.9, 0.99)

# Two batches with the same x, whose y are the targets.
Pair = tuple[Batch, Batch]
# Parameters, with the share of `RATE` at which they move.
Groups = list[tuple[list[Tensor], float]]


def _is_table(values: Any) -> bool:
    return isinstance(values, Tensor) and values.ndim == 2 and values.is_floating_point()


def examples(rows: Batch, count: int) -> Batch:
    """Return rows in which some columns of t and x have been swapped with other rows'.

    They fill the space between the real rows, so that a model cannot learn the targets by heart.
    """
    drawn = rows[torch.randint(len(rows), (count,))]
    # Half of the rows stay as they are.
    chance = 2 * torch.rand(count, 1) - 1

    def swapped(values: Any, source: Any) -> Any:
        if not _is_table(values):
            return values
        others = source.gather(0, torch.randint(len(rows), values.shape))
        return others.where(torch.rand(values.shape) < chance, values)

    return replace(drawn, t=swapped(drawn.t, rows.t), x=swapped(drawn.x, rows.x))


def _level_and_effect(misses: Tensor) -> Tensor:
    """Return the mean squares of a pair's mean miss and of half its difference."""
    first, second = misses.chunk(2)
    return torch.stack([first + second, first - second]).square().sum(2).mean(1) / 4


def distances(moment: Moment, pair: Pair) -> Tensor:
    """Return how far the model is from the targets, in level and in effect."""
    return _level_and_effect(moment.evaluate(concatenate(pair)))


def distil(moment: Moment, groups: Groups, pair: Pair, steps: int, floor: float) -> None:
    """Train the model until its ψ is zero on these rows.

    The loss is the product of the two `distances`. In their sum, a rough level that the model
    cannot follow would drown out the effect. Each has the `floor` added, so that a gain in one that
    is too small to matter cannot pay for a loss in the other.
    """
    rows, caller = concatenate(pair), moment.caller
    size = max(min(BATCH, caller.max_rows or BATCH) // 2, 1)
    picks = torch.randint(len(pair[0]), (steps, size))
    picks = torch.cat([picks, picks + len(pair[0])], 1).to(rows.t.device)
    optimizer = OptimisticAdam(
        [{"params": parameters} for parameters, _ in groups], betas=BETAS, scale_by_width=True
    )
    trained = [parameter for parameters, _ in groups for parameter in parameters]
    with evaluating(caller.network), torch.compiler.set_stance("force_eager"), torch.enable_grad():
        for step, indices in enumerate(picks):
            warm_up = min(20 * (step + 1) / steps, 1)
            decay = (1 + math.cos(math.pi * step / steps)) / 2
            misses = moment.smoothed(rows[indices], rademacher).total()
            loss = (_level_and_effect(misses) + floor).log().sum()
            gradients = iter(parameter_gradients(loss, trained))
            for index, (parameters, share) in enumerate(groups):
                optimizer.param_groups[index]["lr"] = RATE * share * warm_up * decay
                gradient = flatten([next(gradients) for _ in parameters])
                optimizer.descend(gradient.to(at_least_single(gradient.dtype)), index)
