"""One side of the game: its gradient, one exchange between ranks, and its optimizer's step."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from smm_lightning.distributed import Ranks
from smm_lightning.fitting.settings import GameSettings
from smm_lightning.networks import trainable, unflatten

# Losses are sums over rows. Dividing by a typical batch size keeps them in float16's range.
_NOMINAL_ROWS = 256


class LossScaling:
    """A 16-bit gradient scaler that two optimizers share, and that is updated once per round."""

    def __init__(self, scaler: Any) -> None:
        self.scaler, self.used = scaler, set[int]()

    def scale(self, loss: Tensor, optimizer: torch.optim.Optimizer) -> Tensor:
        if id(optimizer) in self.used:
            self.update()
        return self.scaler.scale(loss)

    def unscale(self, optimizer: torch.optim.Optimizer) -> None:
        self.used.add(id(optimizer))
        self.scaler.unscale_(optimizer)

    def update(self) -> None:
        if self.used:
            self.scaler.update()
            self.used.clear()


class Player:
    """Steps one network on gradients that are summed over micro-batches and ranks."""

    def __init__(
        self,
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        scheduler: Any,
        settings: GameSettings,
        ranks: Ranks,
        scaling: LossScaling | None,
        before_step: Callable[[torch.optim.Optimizer], None],
    ) -> None:
        self.parameters = trainable(network)
        self.size = sum(p.numel() for p in self.parameters)
        self.optimizer, self.scheduler, self.settings = optimizer, scheduler, settings
        self.ranks, self.scaling, self.before_step = ranks, scaling, before_step
        self.usual_weight = self.parameters[0].new_zeros(())

    def _gradient(self, loss: Tensor, tallies: list[Tensor]) -> Tensor:
        loss = loss / _NOMINAL_ROWS
        if self.scaling:
            loss = self.scaling.scale(loss, self.optimizer)
        found = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        parts = [g.to_dense() if g.is_sparse else g for g in found] + tallies
        return torch.cat([part.reshape(-1) for part in parts]).detach().to(self.usual_weight.dtype)

    def step(self, parts: Iterable[tuple[Tensor, list[Tensor]]]) -> Tensor:
        """Descend the weighted mean of a loss.

        Args:
            parts: For each micro-batch, the weighted sum of the loss, and other sums to average
                over all rows. The last of those is the sum of the weights.

        Returns:
            The averages of the other sums, flat.
        """
        sums = (self._gradient(*part) for part in parts)
        total = self.ranks.sum(sum(sums, next(sums)))
        # A short last batch gets a smaller say, or its few rows would count as much as a full one.
        weight = total[-1].maximum(0.5 * self.usual_weight).clamp_min_(1e-30)
        self.usual_weight.lerp_(total[-1], 0.1)
        gradient = total[: self.size].mul_(_NOMINAL_ROWS / weight)
        for p, part in zip(self.parameters, unflatten(gradient, self.parameters), strict=True):
            p.grad = part if part.dtype == p.dtype else part.to(p.dtype)
        if self.scaling:
            self.scaling.unscale(self.optimizer)
        self.before_step(self.optimizer)
        if limit := self.settings.gradient_clip_val:
            by_norm = self.settings.gradient_clip_algorithm == "norm"
            (nn.utils.clip_grad_norm_ if by_norm else nn.utils.clip_grad_value_)(
                self.parameters, limit
            )
        if self.scaling:
            self.scaling.scaler.step(self.optimizer)
        else:
            self.optimizer.step()
        for p in self.parameters:
            p.grad = None
        return total[self.size : -1] / weight

    def step_scheduler(self, score: float | None = None) -> None:
        """Step a plateau scheduler if there is a score, and any other if there is none."""
        if isinstance(self.scheduler, ReduceLROnPlateau):
            if score is not None:
                self.scheduler.step(score)
        elif self.scheduler is not None and score is None:
            self.scheduler.step()
