"""Master weights: a float64 copy that is fitted in a small model's place.

A parametric estimate is often wanted to many digits, from columns far from zero. float32 would
round that away, and a GPU's TF32 far more so.
"""

import torch
from torch import Tensor, nn

from smm_lightning.maths.vectors import assign, flatten, unflatten
from smm_lightning.wrapping.networks import in_float64, unwrap


class MasterWeights:
    """Holds the exact weights; the user's model holds them rounded."""

    def __init__(self, model: nn.Module, exact: Tensor | None = None) -> None:
        self.network = in_float64(unwrap(model))
        self.rounded, self.exact = ([*m.parameters(), *m.buffers()] for m in (model, self.network))
        parameters = list(self.network.parameters())
        if exact is not None and len(exact) == sum(p.numel() for p in parameters):
            assign(parameters, unflatten(exact.to(parameters[0].device), parameters))
            self.pull()

    def weights(self) -> Tensor:
        return flatten(list(self.network.parameters()))

    @torch.no_grad()
    def pull(self) -> None:
        """Take over whatever someone else changed in the user's model."""
        for rounded, exact in zip(self.rounded, self.exact, strict=True):
            given = rounded.to(exact.device)
            exact.copy_(exact.where(exact.to(given.dtype) == given, given))

    @torch.no_grad()
    def push(self) -> None:
        for rounded, exact in zip(self.rounded, self.exact, strict=True):
            rounded.copy_(exact)
