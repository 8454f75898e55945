"""Moment functions that limit the pull of outlying rows. Pass one as `moment_fn=`."""

import torch
from torch import Tensor

from smm_lightning.errors import check_choice, check_number
from smm_lightning.maths.linalg import flat, weighted_median

__all__ = ["BoundedMoment", "QuantileMoment"]

# Turns the median absolute deviation into the standard deviation of a normal distribution.
_MAD_TO_SIGMA = 1.4826


class ScaledMoment:
    """A function of the residual in units of s = `width` × the residuals' robust scale.

    The modules keep s up to date during a fit, unless `scale` fixes the robust scale.
    """

    def __init__(self, width: float, scale: float | None) -> None:
        check_number("width", width)
        if scale is not None:
            check_number("scale", scale)
        self.width, self.adaptive = width, scale is None
        self.scale = None if scale is None else torch.tensor(scale, dtype=torch.float64)

    def rescale(self, residual: Tensor, weight: Tensor) -> None:
        """Set the scale from the median absolute deviation of residuals of shape (n, m)."""
        if self.adaptive:
            deviation = (residual - weighted_median(residual, weight)).abs()
            spread = weighted_median(deviation, weight)
            spread = torch.where(spread > 0, spread, weight @ deviation)
            self.scale = _MAD_TO_SIGMA * spread.clamp_min(1e-30)

    def __call__(self, prediction: Tensor, y: Tensor) -> Tensor:
        if self.scale is None:
            raise ValueError(f"Outside a fit, {type(self).__name__} needs an explicit scale=.")
        if prediction.numel() != y.numel():
            raise ValueError(
                f"The model's output has shape {tuple(prediction.shape)}, which does not match y "
                f"of shape {tuple(y.shape)}."
            )
        residual = flat(y) - flat(prediction)
        self.scale = self.scale.to(residual.device)
        return self.shape(residual, self.width * self.scale.to(residual))

    def shape(self, residual: Tensor, s: Tensor) -> Tensor:
        raise NotImplementedError


class BoundedMoment(ScaledMoment):
    """A residual r whose influence is bounded.

    It assumes that the noise is symmetric about zero given the instrument. If the noise is skewed
    but independent of the instrument, only the intercept shifts.

    Args:
        kind: "huber" is r clipped to ±s, and "tanh" is s·tanh(r/s). Both are monotone: a moment
            that fell back to zero would be solved by any f far from the data.
        width: s in robust standard deviations.
        scale: A fixed robust standard deviation, in y's units. By default it follows the data.
    """

    def __init__(
        self, *, kind: str = "huber", width: float = 1.0, scale: float | None = None
    ) -> None:
        check_choice("kind", kind, ("huber", "tanh"))
        super().__init__(width, scale)
        self.kind = kind

    def shape(self, residual: Tensor, s: Tensor) -> Tensor:
        return s * torch.tanh(residual / s) if self.kind == "tanh" else residual.clamp(-s, s)


class QuantileMoment(ScaledMoment):
    """ψ = q − Φ(−r/s): a smooth form of P(y ≤ f(t) | z) = q (Chernozhukov and Hansen, 2005).

    f is the q-quantile of the outcome under treatment t, if a unit's rank in the outcome does not
    depend on its treatment. The smoothing biases f by order s² away from the median.

    Args:
        quantile: q, between 0 and 1.
        width: s in robust standard deviations.
        scale: A fixed robust standard deviation, in y's units. By default it follows the data.
    """

    def __init__(
        self, quantile: float = 0.5, *, width: float = 0.25, scale: float | None = None
    ) -> None:
        if not 0 < quantile < 1:
            raise ValueError(f"quantile must lie strictly between 0 and 1, got {quantile!r}.")
        super().__init__(width, scale)
        self.quantile = quantile

    def shape(self, residual: Tensor, s: Tensor) -> Tensor:
        return self.quantile - torch.special.ndtr(-residual / s)
