"""From the variances of some estimates to their intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor


class Spread(NamedTuple):
    """Variances of shape (ways, values). Of the ways to reckon them, the widest interval counts.

    If a value were δ higher, the residuals would differ, and its variance would be
    `variance` + 2δ·`tilt` + δ²·`weakness`. The last is one over the first stage's F.
    """

    variance: Tensor
    tilt: Tensor
    weakness: Tensor
    freedom: Tensor

    @classmethod
    def of(cls, variance: Tensor, freedom: float = math.inf) -> "Spread":
        """Return one way, with variances that do not depend on the values."""
        zeros = torch.zeros_like(variance)[None]
        return cls(variance[None], zeros, zeros, zeros + freedom)

    @classmethod
    def joined(cls, spreads: Sequence["Spread"], dim: int) -> "Spread":
        """Return the ways of several, or along the second axis their values."""
        return cls(*(torch.cat(parts, dim) for parts in zip(*spreads, strict=True)))

    def take(self, places: Tensor) -> "Spread":
        return Spread(*(part[:, places] for part in self))

    def plus(self, variance: Tensor) -> "Spread":
        """Add a variance that is known, and so adds degrees of freedom."""
        share = (self.variance / (self.variance + variance)).nan_to_num(1.0)
        return self._replace(variance=self.variance + variance, freedom=self.freedom / share**2)

    def as_weak_as(self, terms: "Spread") -> "Spread":
        """Return that of one value, a sum of these terms and of others that need no instrument."""
        tilt, weakness = terms.tilt.sum(1, keepdim=True), terms.weakness.amax(1, keepdim=True)
        return self._replace(tilt=tilt, weakness=weakness)

    def std_errors(self) -> Tensor:
        return self.variance.amax(0).clamp_min(0).sqrt()

    def bounds(self, level: float, widening: float = 1.0) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest δ that a t-test accepts at its own variance.

        That is Anderson and Rubin's test on the estimate's own instrument. With a strong one it
        gives the usual interval, and with a weak one none that ends.
        """
        # Few different degrees of freedom keep the quantiles of many values cheap.
        steps, index = (1e4 / self.freedom).round().unique(return_inverse=True)
        quantiles = special.stdtrit(1e4 / steps.clamp_min(1e-9).cpu().numpy(), (1 + level) / 2)
        square = (widening * torch.from_numpy(quantiles).to(steps)[index]).square()
        strength, lean = 1 - square * self.weakness, square * self.tilt
        reach = (lean.square() + strength * square * self.variance).clamp_min(0).sqrt()
        low = ((lean - reach) / strength).where(strength > 0, -math.inf)
        high = ((lean + reach) / strength).where(strength > 0, math.inf)
        return low.amin(0), high.amax(0)
