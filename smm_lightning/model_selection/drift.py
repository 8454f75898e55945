"""How far a parametric estimate still moves."""

import math

import torch
from torch import Tensor

from smm_lightning.objectives.moment import ModelTraits


def drift(path: list[tuple[int, Tensor]], since: float, traits: ModelTraits) -> float:
    """Return the most standard errors by which θ has moved since a step, given (step, θ) pairs."""
    earlier = [index for index, (step, _) in enumerate(path) if step <= since]
    if not earlier:
        return math.inf
    thetas = torch.stack([theta for _, theta in path[earlier[-1] :]])
    moves = thetas - thetas[-1]
    if traits.axes is not None:
        moves = torch.linalg.solve(traits.axes, moves.T).T
    assert traits.precision is not None
    return float(((moves @ traits.precision) * moves).sum(1).max().clamp_min(0).sqrt())
