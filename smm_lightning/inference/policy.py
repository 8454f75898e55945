"""Choosing treatments by a reward, and telling whether the instruments reach them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import first_group, to_tensor
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.debiased import supports
from smm_lightning.maths.kernels import SPREAD_ROWS, spread
from smm_lightning.maths.linalg import flat
from smm_lightning.nuisance.curves import non_binary
from smm_lightning.objectives.moment import Moment

RewardFn = Callable[[Any, Tensor], Any]

# The data reach all but this share of each tail of t given x.
TAIL = 0.005
# A policy gets a warning if it leaves them on this share of the rows.
MAX_BEYOND = 0.05


class Reward(NamedTuple):
    """Each row's reward, as intercept + slope · y."""

    intercept: Tensor
    slope: Tensor

    def __call__(self, y: Tensor) -> Tensor:
        return self.intercept + (self.slope * flat(y)).sum(1)


def reward_at(reward: RewardFn | None, t: Any, rows: Batch) -> Reward:
    """Return the reward under these treatments. It is tried on outcomes like those of the rows."""
    y, given = flat(rows.y).double(), t.double() if isinstance(t, Tensor) else first_group(t)
    count, outcomes = len(t), y.shape[1]
    if reward is None and outcomes > 1:
        raise ValueError(f"There are {outcomes} outcomes. Pass reward=, to say what each is worth.")
    if reward is None:
        return Reward(y.new_zeros(count), y.new_ones(count, 1))

    def at(outcome: Tensor) -> Tensor:
        values = outcome.expand(count, -1).reshape(count, *rows.y.shape[1:])
        found = to_tensor(reward(given, values.clone())).to(y)
        if found.numel() != count:
            raise ValueError(
                f"reward(t, y) must return one value for each row, but gave shape "
                f"{tuple(found.shape)} for y of shape {tuple(values.shape)}."
            )
        return found.flatten()

    centre, step = y.mean(0), (y.amax(0) - y.amin(0)).clamp_min(1e-6)
    slope = (
        torch.stack([at(centre + move) for move in step.diag()], 1) - at(centre)[:, None]
    ) / step
    line = Reward(at(centre) - slope @ centre, slope)
    size = at(centre).abs() + slope.abs() @ step
    for outcome in (*spread(y, 8), y.amin(0), y.amax(0), centre - step):
        if not ((at(outcome) - line(outcome[None])).abs() <= 1e-5 * size).all():
            raise ValueError(
                "reward(t, y) must be finite and affine in y, as t * y and y - cost * t are: the "
                "fit knows only the mean of y. To value a function of y, make that the outcome."
            )
    return line


def best_places(
    moment: Moment, data: Batch, candidates: Any, x: Any, reward: RewardFn | None
) -> Tensor:
    """Return each row's best candidate. Without x, it is the best on average over the data."""
    rewards = reward_at(reward, candidates, data)
    rows = data.some(SPREAD_ROWS if data.x is not None else 1)
    given = rows.x if x is None else x
    count, values = len(rows if x is None else x), []
    for place in range(len(candidates)):
        t = candidates[torch.full((count,), place, device=candidates.device)]
        y = flat(moment.predict(Batch(t, t, t, given))).double()
        own = rewards.intercept[place] + y @ rewards.slope[place]
        values.append(own if x is not None else (rows.shares() @ own)[None])
    return torch.stack(values).nan_to_num(-torch.inf).argmax(0)


def beyond_reach(analysis: Analysis, t: Any, x: Any) -> str | None:
    """Return a warning if these treatments often lie outside those that occur at their x."""
    data, units = analysis.all_rows.some(SPREAD_ROWS), analysis.design.units
    if analysis.design.high_dimensional:
        return None
    seen, chosen = units.treatments(data), units.treatments(Batch(t, t, t))
    # For an indicator, what counts is whether there are compliers.
    graded = non_binary(seen)
    outside = ((chosen < seen.amin(0) - 1e-6) | (chosen > seen.amax(0) + 1e-6)).any(1)
    if x is not None and len(graded) and supports(analysis.moment, analysis.design, data):
        sieve = analysis.debiased.sieve
        usual, there = (sieve.usual(sieve.columns(values)) for values in (data.x, x))
        seen, chosen = seen - usual, chosen - there
    if len(graded):
        low, high = seen[:, graded].quantile(seen.new_tensor([TAIL, 1 - TAIL]), dim=0)
        outside = outside | (
            (chosen[:, graded] < low - 1e-6) | (chosen[:, graded] > high + 1e-6)
        ).any(1)
    if (share := float(outside.double().mean())) < MAX_BEYOND:
        return None
    return (
        f"The policy leaves the treatments that the instruments reach, on {share:.0%} of the rows. "
        "The fit is only extrapolated there, and choosing the best treatment seeks out its errors. "
        "Keep the candidates within the treatments that such rows had in the data."
    )
