"""The target network f̃: a frozen copy of the model's trainable part."""

from dataclasses import replace

import torch
from torch import Tensor

from smm_lightning.maths.vectors import assign, on_host
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.networks import clone, unwrap


class TargetNetwork:
    """`moment` evaluates ψ at f̃."""

    def __init__(self, live: Moment) -> None:
        self.model = live.caller.network
        self.moment = live.calling(replace(live.caller))
        self.copy_model()

    def copy_model(self) -> None:
        """Copy the parameters that are trainable now. The frozen ones are the model's own."""
        self.network = clone(unwrap(self.model), share_frozen=True).eval().requires_grad_(False)
        self.moment.caller.network = self.network
        pairs = zip(self.network.parameters(), self.model.parameters(), strict=True)
        self.copied = [ours is not theirs for ours, theirs in pairs]

    def _parameters(self, of: list[Tensor]) -> list[Tensor]:
        return [p for p, copied in zip(of, self.copied, strict=False) if copied]

    @torch.no_grad()
    def refresh(self, momentum: float = 0.0) -> None:
        """Set f̃ ← momentum · f̃ + (1 − momentum) · f."""
        ours, theirs = (self._parameters(list(n.parameters())) for n in (self.network, self.model))
        if momentum:
            torch._foreach_lerp_(ours, theirs, 1 - momentum)
        else:
            assign(ours, theirs)
        assign(list(self.network.buffers()), list(self.model.buffers()))

    def _tensors(self) -> list[Tensor]:
        return [*self._parameters(list(self.network.parameters())), *self.network.buffers()]

    def state(self) -> list[Tensor]:
        return on_host(self._tensors())

    def load(self, stored: list[Tensor]) -> None:
        assign(self._tensors(), stored)
