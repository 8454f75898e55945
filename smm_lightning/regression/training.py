"""Training a small network by least squares, until held-out rows stop gaining."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.vectors import assign, at_least_single, flatten
from smm_lightning.optim import OptimisticAdam

BATCH, RATE, BETAS, DECAY = 256, 1.5e-2, (0.9, 0.999), 0.03
MAX_STEPS, PATIENCE, CHECK_STEPS = 4000, 150, 50


@torch.no_grad()
def train(
    losses: Callable[[Tensor], Tensor],
    parameters: list[Tensor],
    kept: Tensor,
    held: Tensor,
    after_step: Callable[[], Any] = lambda: None,
) -> Tensor:
    """Leave the best running average in the parameters, and return the `held` rows' losses there.

    `losses` gives one for each of the rows with these places, and the `kept` ones are trained on.
    """
    optimizer = OptimisticAdam(
        parameters, RATE, betas=BETAS, weight_decay=DECAY, scale_by_width=True
    )
    average, best = ([p.detach().clone() for p in parameters] for _ in range(2))
    lowest, found_at = losses(held), 0
    for step in range(1, MAX_STEPS + 1):
        with torch.enable_grad():
            loss = losses(kept[torch.randint(len(kept), (BATCH,)).to(kept.device)]).mean()
        gradient = flatten(parameter_gradients(loss, parameters))
        optimizer.descend(gradient.to(at_least_single(gradient.dtype)))
        after_step()
        torch._foreach_lerp_(average, [p.detach() for p in parameters], 10 / (step + 9))
        if step % CHECK_STEPS:
            continue
        live = [p.detach().clone() for p in parameters]
        assign(parameters, average)
        if (present := losses(held)).sum() < lowest.sum() - lowest.mean():
            best, lowest, found_at = [p.clone() for p in average], present, step
        assign(parameters, live)
        if step - found_at >= max(PATIENCE, step / 3):
            break
    assign(parameters, best)
    return lowest
