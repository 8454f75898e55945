"""What an outcome is worth, and its mean where only the mean of the outcome is known.

Under additive noise, a row keeps its own residual when its treatment is set. A new row is given
each of the data's residuals in turn, which is Duan's smearing.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import by_group, to_tensor
from smm_lightning.inference.by_name import explaining_names
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import flat, running_sum
from smm_lightning.objectives.moment import Moment

RewardFn = Callable[..., Any]
# So many residuals stand for all.
SMEARED = 64
# A reward's slope in y is taken over this many of their deviations, so that a threshold has one.
STEP = 0.2


def _takes_covariates(function: RewardFn) -> bool:
    """A third argument with a default is the function's own, unless it is called x."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    third = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][2:3]
    return any(p.default is p.empty or p.name == "x" for p in third)


def _typical(residuals: Tensor, shares: Tensor) -> Tensor:
    """Return centred residuals of equal weight: one outcome's means between quantiles, or rows."""
    order = residuals[:, 0].argsort()
    ordered, shares = residuals[order], shares[order]
    edges = torch.linspace(0, 1, SMEARED + 1).to(shares)
    reached = running_sum(shares)
    if residuals.shape[1] > 1:
        found = ordered[torch.searchsorted(reached, edges[:-1] + 0.5 / SMEARED)]
    else:
        overlap = reached.minimum(edges[1:, None]) - (reached - shares).maximum(edges[:-1, None])
        found = SMEARED * overlap.clamp_min(0) @ ordered
    return found - found.mean(0)


@dataclass(frozen=True)
class Reward:
    """A user's function of t, y and perhaps x. Here y is always flat.

    Attributes:
        function: None stands for y itself.
        shape: That of one row of y, as the function gets it.
        residuals: Those that a mean is smeared over, of shape (k, outcomes).
        columns: The names of x's columns, if it has any.
    """

    function: RewardFn | None
    shape: tuple[int, ...]
    residuals: Tensor
    columns: list[str]

    @classmethod
    def of(
        cls, function: RewardFn | None, moment: Moment, rows: Batch, columns: list[str]
    ) -> "Reward":
        some = rows.some(4 * SPREAD_ROWS)
        if (outcomes := some.y[0].numel()) > 1 and function is None:
            raise ValueError(
                f"There are {outcomes} outcomes. Pass reward=, to say what each is worth."
            )
        residuals = flat(some.y).double() - flat(moment.predict(some)).double()
        return cls(function, tuple(rows.y.shape[1:]), _typical(residuals, some.shares()), columns)

    def _of_group(self, t: Any, y: Tensor, x: Any) -> Tensor:
        function = self.function
        assert function is not None
        given = t.double() if isinstance(t, Tensor) else t, y.reshape(-1, *self.shape).clone()
        if _takes_covariates(function):
            value = explaining_names(lambda x: function(*given, x), x, self.columns)
        else:
            value = function(*given)
        if (found := to_tensor(value).to(y)).numel() != len(y):
            raise ValueError(
                f"reward(t, y) must return one value for each row, but gave shape "
                f"{tuple(found.shape)} for y of shape {tuple(given[1].shape)}."
            )
        return found.flatten()

    def __call__(self, t: Any, y: Tensor, x: Any) -> Tensor:
        return y[:, 0] if self.function is None else by_group(self._of_group, t, y, x)

    def expected(self, t: Any, mean: Tensor, x: Any) -> Tensor:
        """Return the mean reward of rows whose outcome has this mean."""
        residuals = self.residuals if self.function else 0 * self.residuals[:1]
        total = torch.zeros_like(mean[:, 0])
        for residual in residuals:
            total += self(t, mean + residual, x)
        return total / len(residuals)

    def slope(self, t: Any, y: Tensor, x: Any) -> Tensor:
        """Return each row's slope in each outcome."""
        steps = (STEP * self.residuals.square().mean(0).sqrt()).clamp_min(1e-6 * y.abs().max())
        rises = [self(t, y + move, x) - self(t, y - move, x) for move in steps.diag()]
        return torch.stack(rises, 1) / (2 * steps)
