"""Small networks, trained by least squares until held-out rows stop gaining."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.variance import is_clear_gain
from smm_lightning.maths.vectors import assign, at_least_single, flatten
from smm_lightning.nets import perceptron
from smm_lightning.optim import OptimisticAdam

BATCH, RATE, BETAS, DECAY = 256, 1.5e-2, (0.9, 0.999), 0.03
MAX_STEPS, PATIENCE, CHECK_STEPS = 4000, 150, 50
HIDDEN = (48, 32)
# Shrinks all weights of an input together, which silences irrelevant columns.
SPARSITY = 0.7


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


def hidden(layers: list[Tensor], inputs: Tensor) -> Tensor:
    """Return a network's last features."""
    return F.silu(F.linear(F.silu(F.linear(inputs, *layers[:2])), *layers[2:4]))


@torch.no_grad()
def fit_network(inputs: Tensor, target: Tensor, weight: Tensor) -> list[Tensor]:
    """Return the hidden layers, if they help on a fifth of the rows."""
    device, unit = inputs.device, (weight @ target.square()).mean().sqrt().clamp_min(1e-12)
    u, y, weight = (v.float() for v in (inputs, target / unit, weight * len(inputs)))
    order = torch.randperm(len(u), generator=torch.Generator().manual_seed(0)).to(device)
    held, kept = order.tensor_split([max(len(u) // 5, 1)])
    live: list[Tensor] = list(
        perceptron((u.shape[1], *HIDDEN, y.shape[1]), nn.SiLU).to(u).parameters()
    )

    def losses(rows: Tensor) -> Tensor:
        output = F.linear(hidden(live, u[rows]), *live[4:])
        return weight[rows] * (output - y[rows]).square().mean(1)

    def shrink_inputs() -> None:
        live[0].mul_((1 - RATE * SPARSITY / live[0].norm(dim=0).clamp_min(1e-6)).clamp_min(0))

    gain = weight[held] * y[held].square().mean(1) - train(losses, live, kept, held, shrink_inputs)
    return [p.detach().double() for p in live[:4]] if is_clear_gain(gain) else []
