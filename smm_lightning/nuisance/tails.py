"""Finding where a sample's own tail ends, and values of another origin begin.

For normal, Student, lognormal, gamma and Pareto sizes alike, the density of the log size is
log-concave: once it falls at some rate, it goes on falling at least as fast. So a stretch that
falls steeply, with far more beyond it than that rate allows, marks a second population, however
heavy the first one's tail is.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# A stretch must fall this many times as fast as what lies beyond it, with this log evidence.
STEEPER, EVIDENCE = 1.3, 6.0
# The fewest values in a stretch, and the top values that show how a tail goes on.
LEAST, TOP = 8, 50
# Log sizes are blurred by this much, so that heaps of rounded values leave no valleys.
BLUR = 0.05
# Values are cut off where they outnumber the tail's own by this many times.
ODDS = 4.0
# A tail is taken to reach this many of its mean excesses beyond the sample.
REACH = 8.0


def resolution(values: Tensor) -> float:
    """Return the least distance between distinct values."""
    gaps = values.unique().diff()
    return float(gaps.min()) if len(gaps) else 0.0


def _ranks(most: int, count: int) -> Tensor:
    return torch.logspace(0, math.log10(most), count).round().long().clamp_max(most).unique()


def _valley(logs: Tensor, most: int, tests: int) -> int:
    """Return how many of the sorted log sizes lie beyond the clearest valley, up to `most`."""
    if (most := min(most, len(logs) - 1 - LEAST)) < 1:
        return 0
    beyond, inside = torch.cartesian_prod(_ranks(most, 60), _ranks(len(logs), 24) + LEAST - 1).T
    # Deep in a sample, some short stretch is always steep by chance.
    fits = (beyond + inside < len(logs)) & (3 * inside >= beyond)
    beyond, inside, sums = beyond[fits, None], inside[fits, None], logs.cumsum(0)
    # A stretch lies strictly between two of the values.
    low, high, above = logs[beyond + inside], logs[beyond - 1], sums[beyond - 1]
    within, outside = sums[beyond + inside - 1] - above - inside * low, above - beyond * low
    rates = STEEPER ** (torch.arange(-40, 60).to(logs) / 3)
    caught = inside * (-(-rates * (high - low)).expm1()).clamp_min(1e-300).log()
    # An exponential's likelihood, in two parts: the places within the stretch, and all else.
    steep, rest = inside * rates.log() - rates * within - caught, beyond * rates.log() + caught
    rest = rest - rates * outside
    allowed = (steep.cummax(1).values[:, 3:] + rest[:, :-3]).amax(1)
    evidence = steep.amax(1) + rest[:, :-3].amax(1) - allowed
    if evidence[best := evidence.argmax()] < EVIDENCE + math.log(tests):
        return 0
    # Cut where that gains most, given how many of the stretch's own kind are expected further out.
    rate, far = rates[steep[best].argmax()], logs[: beyond[best]]
    own = inside[best] * (-rate * (far - low[best])).exp() / -(-rate * (high - low)[best]).expm1()
    return 1 + int((torch.arange(len(far)) - ODDS * own).argmax())


def _stragglers(logs: Tensor) -> int:
    """Return how many of the first few are too far out for the tail that follows them.

    Alone they would prove nothing, but a second population is known, and may reach down to them.
    """
    if len(logs) <= LEAST + TOP:
        return 0
    far, top = logs[:LEAST], logs[LEAST : LEAST + TOP + 1]
    own = len(top) * (-(far - top[-1]) / (top[:-1] - top[-1]).mean()).exp()
    gains = torch.arange(1, LEAST + 1) - ODDS**2 * own
    return 1 + int(gains.argmax()) if gains.max() > 0 else 0


def tail_limit(
    sizes: Tensor,
    most: int,
    *,
    tests: int = 1,
    accept: Callable[[Tensor, Tensor], bool] | None = None,
) -> float:
    """Return the size beyond which values do not belong. It uses the global random generator.

    Args:
        sizes: A sample, of which only the positive values count.
        most: How many of them may lie beyond the limit.
        tests: How many such samples are examined together.
        accept: Says whether a valley counts, given the sizes beyond it and the others.
    """
    sizes = sizes[sizes > 0].double().cpu()
    logs = (sizes.log() + BLUR * torch.randn_like(sizes)).sort(descending=True).values
    limit = math.inf
    while count := _valley(logs, most, tests):
        if accept and not accept(logs[:count].exp(), logs[count:].exp()):
            break
        limit, logs, most = float(logs[count - 1 : count + 1].mean()), logs[count:], most - count
    if limit < math.inf and not accept and (count := _stragglers(logs)):
        limit, logs = float(logs[count - 1 : count + 1].mean()), logs[count:]
    if len(logs) > LEAST:
        top = logs[: TOP + 1]
        limit = min(limit, float(logs[0] + REACH * (top[:-1] - top[-1]).mean()))
    return math.exp(min(limit, 700))
