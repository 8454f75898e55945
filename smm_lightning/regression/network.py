"""A small network that is kept only if held-out rows confirm it."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smm_lightning.maths.variance import is_clear_gain
from smm_lightning.nets import perceptron
from smm_lightning.regression.training import RATE, train

HIDDEN = (48, 32)
# Shrinks all weights of an input together, which silences irrelevant columns.
SPARSITY = 0.7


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
