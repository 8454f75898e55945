"""One side of the game: its gradient, one exchange between ranks, and its optimizer's step."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.vectors import unflatten
from smm_lightning.optim import OptimisticAdam
from smm_lightning.preparation.plan import Plan
from smm_lightning.preparation.settings import GameSettings
from smm_lightning.wrapping.networks import trainable

# Losses are sums over rows. Dividing by a typical batch size keeps them in float16's range.
_NOMINAL_ROWS = 256

LR_HALF_LIFE = 1500
ADVERSARY_DECAY = 0.5
CALM, CALM_DECAY = 5, 0.5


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
        optimizer: Any,
        scheduler: Any,
        settings: GameSettings,
        ranks: Ranks,
        scaling: LossScaling | None,
        before_step: Callable[[torch.optim.Optimizer], None],
    ) -> None:
        self.optimizer, self.scheduler, self.settings = optimizer, scheduler, settings
        self.ranks, self.scaling, self.before_step = ranks, scaling, before_step
        self.everything, self.layout = list(network.parameters()), list[int]()
        self.usual_weight, self.minimising = trainable(network)[0].new_zeros(()), False
        self.adapts = (
            bool(optimizer.defaults.get("scale_by_width")) and "fading" in optimizer.defaults
        )

    def _follow_freezing(self) -> None:
        """Step the parameters that are trainable now, and give thawed ones to the optimizer."""
        groups = self.optimizer.param_groups
        if self.layout == [len(groups), *(p.requires_grad for p in self.everything)]:
            return
        self.parameters = [p for p in self.everything if p.requires_grad]
        known = {id(p) for group in groups for p in group["params"]}
        before = zip(self.everything, self.layout[1:], strict=False)
        if thawed := [p for p, was in before if p.requires_grad and not was and id(p) not in known]:
            self.optimizer.add_param_group({"params": thawed})
        for parameter in self.everything:
            parameter.grad = None
        self.layout = [len(groups), *(p.requires_grad for p in self.everything)]
        self.size = sum(p.numel() for p in self.parameters)
        # One buffer holds the gradient and the other sums, so that they travel together.
        self.buffer = self.usual_weight.new_zeros(0)
        # The default optimizer can take that buffer as it is, if nothing needs to watch its step.
        whole = [list(map(id, group["params"])) for group in groups] == [
            list(map(id, self.parameters))
        ]
        plain = type(self.optimizer) is OptimisticAdam and whole
        self.direct = plain and not (self.scheduler or self.scaling)

    def _fade(self) -> None:
        """Lower the default optimizer's rate in its group, where a monitor can read it."""
        group = self.optimizer.param_groups[0]
        if half_life := self.optimizer.defaults.get("fading"):
            steps = self.optimizer.state[group["params"][0]].get("step", 0)
            # A checkpoint of format 1 would have the optimizer lower the rate a second time.
            group["half_life"] = None
            group["lr"] = group.setdefault("base_lr", group["lr"]) / (1 + steps / half_life)

    def _add_up(self, parts: Iterable[tuple[Tensor, Tensor]]) -> None:
        for count, (loss, tallies) in enumerate(parts):
            if self.scaling:
                loss = self.scaling.scale(loss / _NOMINAL_ROWS, self.optimizer)
            found = parameter_gradients(loss, self.parameters)
            if not len(self.buffer):
                self.buffer = self.buffer.new_empty(self.size + len(tallies))
                self.gradient, self.tallies = self.buffer.split([self.size, len(tallies)])
                self.views = unflatten(self.gradient, self.parameters)
            values = [*found, tallies.detach()]
            (torch._foreach_add_ if count else torch._foreach_copy_)(
                [*self.views, self.tallies], values
            )

    def step(self, parts: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
        """Descend the weighted mean of a loss.

        Args:
            parts: For each micro-batch, the weighted sum of the loss, and a vector of other sums
                to average over all rows. Its last entry is the sum of the weights.

        Returns:
            The averages of that vector.
        """
        self._follow_freezing()
        self._set_pace()
        self._fade()
        self._add_up(parts)
        total = self.ranks.sum(self.buffer)[-1]
        # A short last batch gets a smaller say, or its few rows would count as much as a full one.
        weight = total.maximum(0.5 * self.usual_weight).clamp_min_(1e-30)
        self.usual_weight.lerp_(total, 0.1)
        self.buffer.div_(weight)
        for p, view in zip(self.parameters, self.views, strict=True):
            if p.grad is not view:
                p.grad = view
        if self.scaling:
            self.gradient.mul_(_NOMINAL_ROWS)
            self.scaling.unscale(self.optimizer)
        self.before_step(self.optimizer)
        if limit := self.settings.gradient_clip_val:
            by_norm = self.settings.gradient_clip_algorithm == "norm"
            clip = nn.utils.clip_grad_norm_ if by_norm else nn.utils.clip_grad_value_
            clip(self.parameters, limit)
        if self.scaling:
            self.scaling.scaler.step(self.optimizer)
        elif self.direct:
            self.optimizer.descend(self.gradient)
        else:
            self.optimizer.step()
        return self.tallies.clone()

    def _set_pace(self) -> None:
        """Give the default optimizer more momentum and less decay while it has no game to play."""
        for group in self.optimizer.param_groups if self.adapts else ():
            betas, decay = (self.optimizer.defaults[name] for name in ("betas", "weight_decay"))
            group["betas"] = (
                tuple(1 - (1 - beta) / CALM for beta in betas) if self.minimising else betas
            )
            group["weight_decay"] = decay * (CALM_DECAY if self.minimising else 1)

    def step_scheduler(self, score: float | None = None) -> None:
        """Step a plateau scheduler if there is a score, and any other if there is none."""
        if isinstance(self.scheduler, ReduceLROnPlateau):
            if score is not None:
                self.scheduler.step(score)
        elif self.scheduler is not None and score is None:
            self.scheduler.step()


def default_optimizer(
    parameters: list[Tensor],
    settings: GameSettings,
    plan: Plan,
    coordinates: Tensor | None,
    *,
    adversary: bool,
    scheduled: bool,
) -> OptimisticAdam:
    """Return a player's optimistic Adam; `coordinates` precondition a parametric model."""
    parametric = plan.adversary_parametric if adversary else plan.parametric
    decay = ADVERSARY_DECAY if adversary and settings.weight_decay else settings.weight_decay
    # Decay must fade as data accumulates, or it would bias a fit on millions of rows.
    decay *= min(1.0, (5000 / plan.rows) ** 0.5)
    # From a warm start, two parametric players have only noise left to remove.
    polishing = plan.parametric and plan.adversary_parametric and settings.warm_start
    half_life = LR_HALF_LIFE / (10 if polishing else 1)
    optimizer = OptimisticAdam(
        parameters,
        settings.adversary_lr if adversary else settings.lr,
        betas=settings.betas,
        weight_decay=0.0 if parametric else decay,
        scale_by_width=settings.adapt_lr,
        preconditioner=coordinates if settings.adapt_lr and not adversary else None,
    )
    optimizer.defaults["fading"] = half_life if settings.adapt_lr and not scheduled else None
    return optimizer
