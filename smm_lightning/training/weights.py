"""The versions of a model's weights that a fit holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.maths.vectors import assign, at_least_single, on_host
from smm_lightning.objectives.moment import Moment
from smm_lightning.wrapping.networks import clone, trainable, unwrap


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


class Weights:
    """The live weights, their running average, the best so far, and those before the fit.

    A version is a list of the trainable parameters, followed by the buffers. The best and the first
    are seldom needed, and are kept on the host.

    Args:
        model: Holds the live weights.
        recency: The average gives step k the weight recency / (k + recency), so it spans about
            the last 1/recency of the fit. None keeps no average.
        start: The parameters before the fit, if it may have to go back to them.
        first: In their place, the values of all parameters that the plan keeps anyway.
    """

    def __init__(
        self, model: nn.Module, recency: float | None, start: list[Tensor], first: list[Any]
    ) -> None:
        self.model, self.recency, self.start, self.first = model, recency, start, first
        self._set_aside: list[Tensor] | None = None
        self._begin()

    def _begin(self) -> None:
        self.parameters = trainable(self.model)
        self.best = on_host(self.tensors())
        self.average: list[Tensor] | None = None
        if self.recency:
            self.average = [
                p.detach().to(at_least_single(p.dtype), copy=True) for p in self.parameters
            ]

    def tensors(self) -> list[Tensor]:
        """Return what is in the model now."""
        return [*self.parameters, *self.model.buffers()]

    def live(self) -> list[Tensor]:
        return self.tensors() if self._set_aside is None else self._set_aside

    def candidate(self) -> list[Tensor]:
        """Return the version that a check looks at: the average, or else the live weights."""
        average = self.average or []
        return [*average, *self.live()[len(average) :]]

    def keep_candidate(self) -> None:
        pairs = zip(self.candidate(), self.tensors(), strict=True)
        self.best = [value.detach().to("cpu", like.dtype, copy=True) for value, like in pairs]

    def snapshot(self) -> list[Tensor]:
        """Return what is in the model, on the host, sharing what equals the best weights."""
        now = zip(on_host(self.tensors()), self.best, strict=True)
        return [best if torch.equal(value, best) else value for value, best in now]

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        if self.average and self.recency:
            share = self.recency / (step + self.recency)
            pairs = zip(self.parameters, self.average, strict=True)
            torch._foreach_lerp_(self.average, [p.to(mean.dtype) for p, mean in pairs], share)

    def rewind(self, version: list[Tensor]) -> None:
        """Set the parameters and their average back to earlier ones."""
        for tensors in (self.parameters, self.average or []):
            assign(tensors, version[: len(tensors)])

    def go_back(self) -> None:
        """Set them back to those before the fit. That is done once at most."""
        pairs = zip(self.model.parameters(), self.first, strict=False)
        first = [p if value is None else value for p, value in pairs if p.requires_grad]
        self.rewind(self.start or first)
        self.start = []

    def hold(self, version: list[Tensor]) -> None:
        """Put a version into the model, until `release`."""
        assert self._set_aside is None
        self._set_aside = _copies(self.tensors())
        assign(self.tensors(), version)

    def release(self) -> None:
        if self._set_aside is not None:
            assign(self.tensors(), self._set_aside)
            self._set_aside = None

    @contextmanager
    def holding(self, version: list[Tensor]) -> Iterator[None]:
        self.hold(version)
        try:
            yield
        finally:
            self.release()

    def follow_freezing(self) -> None:
        """Begin the average and the best anew, for the parameters that are trainable now."""
        start = dict(zip(map(id, self.parameters), self.start, strict=False))
        self._begin()
        if start:
            self.start = [
                start.get(id(p), now) for p, now in zip(self.parameters, self.best, strict=False)
            ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "live": on_host(self.live()),
            "average": on_host(self.average) if self.average else None,
            "best": self.best,
            "start": self.start,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        assign(self.tensors(), state["live"])
        if self.average:
            assign(self.average, state["average"] or state["live"][: len(self.average)])
        self.best = on_host(state["best"])
        self.start = self.start if state["start"] is None else on_host(state["start"])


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
