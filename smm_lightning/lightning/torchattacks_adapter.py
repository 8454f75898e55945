"""Running the classification attacks of `torchattacks` on a regression model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.maths.attacks import RowError


class _TwoLogits(nn.Module):
    """A classifier on the unit box whose loss, at label 0, rises with the regression's error."""

    def __init__(self, error: RowError, origin: Tensor, span: Tensor | float, t: Tensor) -> None:
        super().__init__()
        self.error, self.origin, self.span = error, origin, span
        # torchattacks finds the device through the parameters.
        self.marker = nn.Parameter(t.new_zeros(()), requires_grad=False)
        with torch.no_grad():
            self.scale = error(t).mean().clamp_min(1e-30)

    def forward(self, box: Tensor) -> Tensor:
        # The logarithm keeps the softmax from saturating, and leaves the gradient's sign alone.
        logit = (self.error(self.origin + self.span * box) / self.scale).log1p()
        return torch.stack([torch.zeros_like(logit), logit], 1)


def run_attack(
    make: Callable[..., Any], error: RowError, t: Tensor, strength: float, options: dict[str, Any]
) -> Tensor:
    """Return t after the attack `make(model, eps=..., **options)`.

    Each row gets a box of its own, centred on it and wide enough that the attack's clamping to
    [0, 1] never binds. In the box, the strength is `eps` = 1/4.
    """
    span = 4 * strength
    origin = t - span / 2
    attack = make(_TwoLogits(error, origin, span, t).eval(), eps=0.25, **options)
    if hasattr(attack, "alpha") and hasattr(attack, "steps") and "alpha" not in options:
        attack.alpha = 0.25 * min(1.0, 2.5 / attack.steps)
    labels = torch.zeros(len(t), dtype=torch.long, device=t.device)
    return t + span * (attack(torch.full_like(t, 0.5), labels).detach() - 0.5)
