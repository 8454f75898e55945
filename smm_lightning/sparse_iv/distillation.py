"""Distillation: training a model to predict given values, by least squares."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.vectors import assign, at_least_single, flatten, on_host
from smm_lightning.objectives.moment import Moment
from smm_lightning.optim import OptimisticAdam
from smm_lightning.wrapping.networks import evaluating, trainable

# The rows that get targets, those of a step, and the steps.
EXAMPLES, BATCH, STEPS = 2**14, 256, 1200
RATE, BETAS = 4e-2, (0.9, 0.99)
# Of a larger model only the last layers are trained, which bounds the memory. Pretrained ones would
# forget what they know.
MAX_ENTRIES = 2**20

# Two batches with the same x.
Pair = tuple[Batch, Batch]


def _is_table(values: Any) -> bool:
    return isinstance(values, Tensor) and values.ndim == 2 and values.is_floating_point()


def examples(rows: Batch, count: int) -> Batch:
    """Return rows in which some columns of t and x have been swapped with other rows'.

    They fill the space between the real rows, so that a model cannot learn the targets by heart.
    """
    device = rows.t.device
    drawn = rows[torch.randint(len(rows), (count,)).to(device)]
    # Half of the rows stay as they are.
    chance = (2 * torch.rand(count, 1) - 1).to(device)

    def swapped(own: Any, source: Any) -> Any:
        if not _is_table(own):
            return own
        others = source.gather(0, torch.randint(len(rows), own.shape).to(device))
        return others.where(torch.rand(own.shape).to(device) < chance, own)

    return replace(drawn, t=swapped(drawn.t, rows.t), x=swapped(drawn.x, rows.x))


def _last_layers(parameters: list[Tensor]) -> list[Tensor]:
    sizes = torch.tensor([p.numel() for p in reversed(parameters)]).cumsum(0)
    return parameters[-max(int((sizes <= MAX_ENTRIES).sum()), 1) :]


def paired(rows: Batch) -> Pair:
    return rows, rows.with_other_treatments()


def _distances(misses: Tensor, weight: Tensor) -> Tensor:
    """Return the mean square of the pairs' mean miss, and that of half its difference."""
    first, second = misses
    return torch.stack([first + second, first - second]).square().sum(2) @ weight / 4


def _distances_on(moment: Moment, pair: Pair) -> Tensor:
    misses = torch.stack([flat(moment.predict(rows)) - rows.y for rows in pair])
    return _distances((misses / moment.scale).double(), pair[0].shares())


def distil(
    moment: Moment, training: Pair, validation: Pair, budget: int, floor: float, doubt: float
) -> tuple[float, float]:
    """Train the model on up to `budget` training rows, if that helps on the validation rows.

    The loss is the product of the two distances. In their sum, a rough level that the model cannot
    follow would drown out the effect. Each has the `floor` added, so that a gain in one that is too
    small to matter cannot pay for a loss in the other. The targets' level is itself in
    `doubt` by a mean square, so the result is not refused for a smaller miss of that.

    Return the effect's distance, before and after.
    """
    caller = moment.caller
    t, y = (torch.stack([getattr(rows, role) for rows in training]) for role in "ty")
    x, usable = training[0].x, y.isfinite().all(2).all(0).nonzero()[:, 0]
    everything = enumerate(caller.network.parameters())
    fresh = [p for at, p in everything if p.requires_grad and at not in moment.traits.pretrained]
    parameters = _last_layers(fresh or trainable(caller.network))
    start, before = on_host(parameters), _distances_on(moment, validation)
    size = max(min(BATCH, caller.max_rows or BATCH) // 2, 1)
    optimizer = OptimisticAdam(parameters, RATE, betas=BETAS, scale_by_width=True)
    steps, y = min(STEPS, budget // (2 * size)), y.to(caller.dtype)
    with evaluating(caller.network), torch.compiler.set_stance("force_eager"), torch.enable_grad():
        for step, picks in enumerate(
            usable[torch.randint(len(usable), (steps, size)).to(t.device)]
        ):
            rise, fall = min(20 * (step + 1) / steps, 1), (1 + math.cos(math.pi * step / steps)) / 2
            optimizer.param_groups[0]["lr"] = RATE * rise * fall
            outputs = caller(t[:, picks].flatten(0, 1), x if x is None else x[picks.repeat(2)])
            misses = (flat(outputs).unflatten(0, (2, -1)) - y[:, picks]) / moment.scale
            loss = (_distances(misses, y.new_ones(size) / size) + floor).log().sum()
            gradient = flatten(parameter_gradients(loss, parameters))
            optimizer.descend(gradient.to(at_least_single(gradient.dtype)))
    after = _distances_on(moment, validation)
    floors = after.new_tensor([floor + doubt, floor])
    if not (after + floors).prod() < (before + floors).prod():
        assign(parameters, start)
        after = before
    return float(before[1]), float(after[1])
