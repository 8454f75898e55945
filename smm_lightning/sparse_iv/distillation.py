"""Distillation: training a model to predict given values, by least squares."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.vectors import assign, on_host
from smm_lightning.objectives.moment import Moment
from smm_lightning.optim import OptimisticAdam
from smm_lightning.regression.training import Block, least_squares_steps
from smm_lightning.wrapping.networks import evaluating, trainable

# The rows that get targets, those of a step, and the steps.
EXAMPLES, BATCH, STEPS = 2**14, 256, 1200
RATE, BETAS = 2e-2, (0.9, 0.99)
# Of a larger model only the last layers are trained, which bounds the memory.
MAX_ENTRIES = 2**20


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


def _distance(moment: Moment, rows: Batch) -> float:
    gaps = (flat(moment.predict(rows)) - rows.y) / moment.scale
    return float(rows.shares() @ gaps.square().sum(1).double())


def distil(moment: Moment, training: Batch, validation: Batch, budget: int) -> float:
    """Train the model on up to `budget` training rows, if that helps on the validation rows.

    Return the share of its distance from the validation targets that is gone.
    """
    caller, training = moment.caller, training[training.y.isfinite().all(1)]
    parameters, size = _last_layers(trainable(caller.network)), min(BATCH, caller.max_rows or BATCH)
    start, before = on_host(parameters), _distance(moment, validation)
    optimizer = OptimisticAdam(parameters, RATE, betas=BETAS, scale_by_width=True)
    steps, unit = min(STEPS, budget // size), moment.scale * max(before * size, 1e-20) ** 0.5
    t, x, y = training.t, training.x, training.y.to(caller.dtype) / unit

    def blocks() -> Iterator[Block]:
        for step, picks in enumerate(torch.randint(len(t), (steps, size)).to(t.device)):
            rise, fall = min(20 * (step + 1) / steps, 1), (1 + math.cos(math.pi * step / steps)) / 2
            optimizer.param_groups[0]["lr"] = RATE * rise * fall
            yield (t[picks], x if x is None else x[picks]), y[picks], y.new_ones(size)

    with evaluating(caller.network), torch.compiler.set_stance("force_eager"):
        for _ in least_squares_steps(
            lambda inputs: flat(caller(*inputs)) / unit, optimizer, blocks()
        ):
            pass
    if (after := _distance(moment, validation)) < before:
        return 1 - after / before
    assign(parameters, start)
    return 0.0
