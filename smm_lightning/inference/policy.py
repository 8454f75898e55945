"""Choosing treatments by a reward, and telling whether the instruments reach them."""

from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.debiased import supports
from smm_lightning.inference.reward import Reward
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import flat, running_sum
from smm_lightning.nuisance.curves import non_binary
from smm_lightning.objectives.moment import Moment

# The data reach all but this share of each tail of t given x.
TAIL = 0.005
# A policy gets a warning if it leaves them on this share of the rows.
MAX_BEYOND = 0.05


def candidate_values(moment: Moment, reward: Reward, candidates: Any, x: Any, rows: int) -> Tensor:
    """Return the expected reward of each candidate for each row, in shape (rows, candidates)."""
    values = []
    for place in range(len(candidates)):
        t = candidates[torch.full((rows,), place, device=candidates.device)]
        values.append(reward.expected(t, flat(moment.predict(Batch.to_predict(t, x))).double(), x))
    return torch.stack(values, 1).nan_to_num(-torch.inf)


def best_places(values: Tensor, candidates: Any, budget: float | None) -> Tensor:
    """Return each row's best candidate, with the mean of t at most the budget.

    A unit of t is given the lowest price at which the rows' choices are within the budget. What is
    left then goes to the rows that are just indifferent, in their order.
    """
    if budget is None:
        return values.argmax(1)
    if not isinstance(candidates, Tensor):
        raise ValueError("A budget needs a treatment of numbers.")
    costs = flat(candidates).double().sum(1)
    if not budget >= costs.min():
        raise ValueError(f"budget={budget} is below the least candidate, {costs.min():g}.")
    total = (budget + 1e-12 * abs(budget)) * len(values)

    def chosen(price: float) -> Tensor:
        return (values - price * costs).argmax(1)

    if costs[chosen(0.0)].sum() <= total:
        return chosen(0.0)
    finite = values[values.isfinite()]
    low, high = 0.0, float(2 * (finite.max() - finite.min() + 1) / costs.unique().diff().min())
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if costs[chosen(middle)].sum() <= total else (middle, high)
    within, beyond = chosen(high), chosen(low)
    spent = costs[within].sum() + running_sum(costs[beyond] - costs[within])
    return beyond.where(spent <= total, within)


def beyond_reach(analysis: Analysis, t: Any, x: Any) -> str | None:
    """Return a warning if these treatments often lie outside those that occur at their x."""
    data, units = analysis.all_rows.some(SPREAD_ROWS), analysis.design.units
    if analysis.design.high_dimensional:
        return None
    seen, chosen = units.treatments(data), units.standardised(t)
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
