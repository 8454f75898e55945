"""How much of a network's fit to keep, where it differs from the baseline."""

from typing import NamedTuple

import torch

# The prior chances that the baseline is right as it is, and that the network is. The rest is spread
# evenly between them.
BASELINE_PRIOR, NETWORK_PRIOR = 0.8, 0.1
# A share is ruled out from this many standard errors on.
REFUTED = 2.5
# The network's weights were chosen on the same rows, which favours it by this many errors.
# Its changes with t have little say in that choice.
FAVOUR = 0.75


class Shares(NamedTuple):
    """The network's share in the level of f, and in its changes with t."""

    level: float
    effect: float


class ShareMoment(NamedTuple):
    """What held-out rows say of w in baseline + w·(network − baseline).

    At the right w, `moment` − w·`slope` has mean zero, with a standard `error`.
    """

    moment: float
    slope: float
    error: float

    def share(self, favour: float = 0.0) -> float:
        """Return the posterior mean of w, if the rows favour the network by so many errors."""
        shares = torch.linspace(0, 1, 101, dtype=torch.float64)
        prior = torch.full_like(shares, (1 - BASELINE_PRIOR - NETWORK_PRIOR) / (len(shares) - 2))
        prior[0], prior[-1] = BASELINE_PRIOR, NETWORK_PRIOR
        misfit = (self.moment - shares * max(self.slope, 0.0)) / self.error - favour
        return float((prior.log() - misfit.square() / 2).softmax(0) @ shares)

    def allows(self, share: float) -> bool:
        """Whether the rows do not clearly ask for a larger w."""
        return self.moment - share * self.slope < REFUTED * self.error
