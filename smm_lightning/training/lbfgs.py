"""L-BFGS on an objective that all ranks evaluate together."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from smm_lightning.data.ranks import Ranks

# Maps θ to the loss and its gradient.
Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


def _search(
    objective: Objective, start: Tensor, basis: Tensor | None, iterations: int, resolution: float
) -> tuple[Tensor, float]:
    u = start.new_zeros(len(start) if basis is None else basis.shape[1])
    losses: list[float] = []

    def theta() -> Tensor:
        return start + (u if basis is None else basis @ u)

    def closure() -> float:
        loss, gradient = objective(theta())
        if (loss + gradient.sum()).isfinite():
            u.grad = gradient if basis is None else gradient @ basis
            losses.append(float(loss))
            return losses[-1]
        # A trial step left the model's domain, so the line search must back off. At the start,
        # a gradient of zero ends the search.
        u.grad = torch.zeros_like(u)
        return losses[0] + 1e3 * abs(losses[0]) + 1 if losses else math.nan

    if not len(u):
        return start, 0.0
    torch.optim.LBFGS(
        [u],
        max_iter=iterations,
        tolerance_grad=max(resolution, 1e-11),
        tolerance_change=1e-3 * resolution,
        line_search_fn="strong_wolfe",
    ).step(closure)
    return theta(), min(losses, default=math.nan)


def minimise(
    objective: Objective,
    start: Tensor,
    basis: Tensor | None,
    iterations: int,
    resolution: float,
    ranks: Ranks,
) -> tuple[Tensor, float]:
    """Return θ = start + basis·u and the least loss, which is NaN if the start's is not finite.

    Rank zero runs the search and announces each point, since a line search that rounded otherwise
    on another rank would call the objective another number of times.
    """

    def announce(theta: Tensor, *, final: bool = False, loss: float = 0.0) -> Tensor:
        return ranks.first(torch.cat([theta, theta.new_tensor([final, loss])]))

    if ranks.rank == 0:
        theta, loss = _search(
            lambda theta: objective(announce(theta)[:-2]), start, basis, iterations, resolution
        )
        announce(theta, final=True, loss=loss)
        return theta, loss
    while True:
        theta, final, least = announce(start).split([len(start), 1, 1])
        if final:
            return theta, float(least)
        objective(theta)
