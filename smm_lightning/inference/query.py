"""A prediction or an effect that a summary is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import Parts
from smm_lightning.maths.derivatives import gradients
from smm_lightning.maths.linalg import flat
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.jacobian import in_chunks

NO_DERIVATIVE = "A treatment such as text has no derivative. Compare two with effect(t0, t1)."


@dataclass
class Query:
    """Σⱼ cⱼ f(tⱼ, x) at each point, with t of shape (points, len(c), …), or else ∂f/∂t.

    It is averaged over the rows that `picks` marks, or else taken at x. If `sets` marks some
    columns of t, the others keep each row's own values. A column with `knots` has the slope
    between those in place of its derivative. `by_instrument` weighs each row's slope by how far z
    moves its t, which only the debiased score can do.
    """

    t: Any
    signs: tuple[float, ...] = (1.0,)
    x: Any = None
    picks: Tensor | None = None
    joint: bool = False
    sets: Tensor | None = None
    knots: dict[int, Tensor] = field(default_factory=dict)
    by_instrument: bool = False

    def placed(self, point: Any, own: Any) -> Any:
        """Return one point for rows whose `own` t is this."""
        if isinstance(point, Parts):
            return point.map(lambda part: self.placed(part, own))
        t = point.expand(len(own), *point.shape)
        return t if self.sets is None else t.where(self.sets, own[:, None].to(t))

    def combine(self, function: Callable[..., Tensor], t: Tensor, *rest: Any) -> Tensor:
        return torch.stack(
            [c * flat(function(t[:, j], *rest)) for j, c in enumerate(self.signs)]
        ).sum(0)

    def secant(self, function: Callable[..., Tensor], column: int, t: Tensor, *rest: Any) -> Tensor:
        """Return each row's slope from the last knot below its t to the first above it."""
        knots, own = self.knots[column], flat(t)[:, column].double().contiguous()
        below = (torch.searchsorted(knots, own) - 1).clamp(0, len(knots) - 2)
        above = torch.searchsorted(knots, own, right=True).clamp(1, len(knots) - 1)
        values = []
        for end in (below, above):
            moved = flat(t).double().clone()
            moved[:, column] = knots[end]
            values.append(flat(function(moved.view(t.shape), *rest)))
        return (values[1] - values[0]) / (knots[above] - knots[below])[:, None]

    def per_row(self, caller: Caller, rows: Batch) -> Tensor:
        if self.t is not None:
            return self.combine(caller, rows.t, rows.x)
        slopes = _derivative(caller, rows).double().clone().view(len(rows), -1, rows.t[0].numel())
        for column in self.knots:
            slopes[:, :, column] = self.secant(caller, column, rows.t, rows.x)
        return slopes.flatten(1)

    def batches(self, data: Batch) -> list[Batch]:
        """Return the rows to evaluate: the points themselves, or the data once for each point."""
        if self.t is None:
            return [data]
        if self.picks is None:
            return [Batch.to_predict(self.t, self.x)]
        return [replace(data, t=self.placed(point, data.t)) for point in self.t]

    def split(self, size: int) -> list["Query"]:
        """Return it in parts of so many points, if those are at given x and stand alone."""
        if self.t is None or self.picks is not None or self.joint or len(self.t) <= size:
            return [self]
        blocks = Batch.to_predict(self.t, self.x).split(size)
        return [replace(self, t=block.t, x=block.x) for block in blocks]

    def shares(self, shares: Tensor) -> Tensor | None:
        return None if self.picks is None else shares * self.picks / (shares * self.picks).sum()


def _derivative(caller: Caller, rows: Batch) -> Tensor:
    """∂f/∂t, outcome by outcome."""
    if isinstance(rows.t, Parts):
        raise ValueError(NO_DERIVATIVE)
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        t = rows.t.detach().to(caller.dtype).requires_grad_()
        outputs = flat(caller(t, rows.x)).unbind(1)
        return torch.cat(
            [flat(gradients(o, [t], create_graph=differentiable)[0]) for o in outputs], 1
        )


def evaluate(query: Query, caller: Caller, rows: Batch) -> Tensor:
    return in_chunks(caller, rows, partial(query.per_row, caller)).double()
