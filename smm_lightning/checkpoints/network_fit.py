"""The regression with a small network that checkpoints up to format 4 may hold."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.regression.additive import AdditiveFit
from smm_lightning.regression.network import hidden
from smm_lightning.regression.regressor import Predictor


@dataclass(frozen=True)
class NetworkFit(Predictor):
    """An additive fit, plus `slopes` on the last of two hidden `layers`."""

    base: AdditiveFit
    layers: list[Tensor]
    slopes: Tensor

    def __call__(self, u: Tensor, folds: Tensor | None = None) -> Tensor:
        inputs = u
        if count := self.layers[0].shape[1] // u.shape[1] - 1:
            # The network also reads Gaussian bumps along each column.
            centres = torch.linspace(
                -count / 2.4, count / 2.4, count, dtype=u.dtype, device=u.device
            )
            bumps = (-(centres - count / 4.2 * u[:, :, None]).square()).exp()
            inputs = torch.cat([u, bumps.flatten(1)], 1)
        return torch.addmm(self.base(u), hidden(self.layers, inputs), self.slopes)

    def leverage(self, u: Tensor) -> Tensor:
        return self.base.leverage(u)
