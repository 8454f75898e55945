"""A small network that is kept only if held-out rows confirm it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smm_lightning.maths.variance import cluster_sums
from smm_lightning.nets import perceptron
from smm_lightning.optim import OptimisticAdam
from smm_lightning.regression.training import least_squares_steps

HIDDEN = (48, 32)
BATCH, RATE, BETAS, DECAY = 256, 1.5e-2, (0.9, 0.999), 0.03
# Shrinks all weights of an input together, which silences irrelevant columns.
SPARSITY = 0.7
MAX_STEPS, PATIENCE, CHECK_STEPS = 4000, 150, 50


def hidden(layers: list[Tensor], inputs: Tensor) -> Tensor:
    """Return a network's last features."""
    return F.silu(F.linear(F.silu(F.linear(inputs, *layers[:2])), *layers[2:4]))


def _output(layers: list[Tensor], inputs: Tensor) -> Tensor:
    return F.linear(hidden(layers, inputs), *layers[4:])


@torch.no_grad()
def fit_network(
    inputs: Tensor,
    target: Tensor,
    weight: Tensor,
    clusters: Tensor | None = None,
    sparsity: float = SPARSITY,
    on_progress: Callable[[], Any] = lambda: None,
) -> tuple[float, list[Tensor]]:
    """Return the least loss on a fifth of the clusters, and the layers if they helped."""
    device, unit = inputs.device, (weight @ target.square()).mean().sqrt().clamp_min(1e-12)
    u, y, weight = (v.float() for v in (inputs, target / unit, weight * len(inputs)))
    clusters = torch.arange(len(u), device=device) if clusters is None else clusters
    total = int(clusters.max()) + 1
    order = torch.randperm(total, generator=torch.Generator().manual_seed(0)).to(device)
    places, count = order.argsort()[clusters], max(min(total // 5, 4096 * total // len(u)), 1)
    held, kept = places.argsort(stable=True).tensor_split([int((places < count).sum())])
    live: list[Tensor] = list(
        perceptron((u.shape[1], *HIDDEN, y.shape[1]), nn.SiLU).to(u).parameters()
    )
    picks = (kept[torch.randint(len(kept), (BATCH,)).to(device)] for _ in range(MAX_STEPS))
    steps = least_squares_steps(
        partial(_output, live),
        OptimisticAdam(live, RATE, betas=BETAS, weight_decay=DECAY),
        ((u[rows], y[rows], weight[rows] / BATCH) for rows in picks),
        averaging=lambda step: 10 / (step + 10),
    )
    base = lowest = weight[held] * y[held].square().mean(1)
    best, found_at = list[Tensor](), 0
    for step, average in enumerate(steps, 1):
        live[0].mul_((1 - RATE * sparsity / live[0].norm(dim=0).clamp_min(1e-6)).clamp_min(0))
        if step % CHECK_STEPS:
            continue
        on_progress()
        present = weight[held] * (_output(average, u[held]) - y[held]).square().mean(1)
        if present.sum() < lowest.sum() - lowest.mean():
            best, lowest, found_at = [p.double().clone() for p in average], present, step
        if step - found_at >= max(PATIENCE, step / 3):
            break
    gain = cluster_sums(base - lowest, clusters[held])
    if not best or gain.sum() < 2 * (gain - gain.mean()).norm():
        return float(base.sum() * unit**2), []
    return float(lowest.sum() * unit**2), [*best[:4], best[4].T * unit]
