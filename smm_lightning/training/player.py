"""One side of the game: its gradient, one exchange between ranks, and its optimizer's step."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from smm_lightning.data.ranks import Ranks
from smm_lightning.maths.derivatives import parameter_gradients
from smm_lightning.maths.vectors import unflatten
from smm_lightning.objectives.settings import GameSettings
from smm_lightning.optim import OptimisticAdam
from smm_lightning.training.optimizer import adapt_groups, follow_groups, parameter_groups
from smm_lightning.wrapping.networks import dtype_of, trainable


class Sums(NamedTuple):
    """Weighted sums over a micro-batch: of the loss, of the weights, and of figures to report."""

    loss: Tensor
    weight: Tensor
    figures: dict[str, Tensor]


class Scheduling(NamedTuple):
    """A learning-rate scheduler, which steps once in `frequency` of each "step" or "epoch"."""

    scheduler: Any
    interval: str
    frequency: int = 1

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Scheduling":
        return cls(config["scheduler"], config["interval"], config.get("frequency", 1))


class StepHooks:
    """What surrounds an optimizer's step. It `steps` or `clips` if it does so in its own way."""

    steps = clips = False

    def before_backward(self, optimizer: Optimizer, loss: Tensor, weight: Tensor) -> None:
        """Called once a step, with the sums of its first rows."""

    def before_step(self, optimizer: Optimizer) -> None:
        """Called when the parameters have their gradients."""

    def step(self, optimizer: Optimizer) -> None:
        optimizer.step()

    def schedule(self, scheduler: Any, metric: float | None) -> None:
        scheduler.step(*([] if metric is None else [metric]))


class LossScaling:
    """A 16-bit gradient scaler that two optimizers share, and that is updated once per step.

    Losses are sums over rows, which would leave float16's range. So they are divided by the
    usual number of `rows` in a batch, until the gradient has been added up.
    """

    def __init__(self, scaler: Any, rows: int) -> None:
        self.scaler, self.rows, self.used = scaler, rows, set[int]()

    def scale(self, loss: Tensor, optimizer: Optimizer) -> Tensor:
        if id(optimizer) in self.used:
            self.update()
        return self.scaler.scale(loss / self.rows)

    def unscale(self, optimizer: Optimizer) -> None:
        self.used.add(id(optimizer))
        self.scaler.unscale_(optimizer)

    def update(self) -> None:
        if self.used:
            self.scaler.update()
            self.used.clear()


class Player:
    """Steps one network on gradients that are summed over micro-batches and ranks.

    `adapts` says that the optimizer is the default one, under `adapt_lr`. `pretrained` are the
    places of the parameters that get a small rate when they are thawed.
    """

    def __init__(
        self,
        network: nn.Module,
        optimizer: Any,
        schedulers: list[Scheduling],
        settings: GameSettings,
        ranks: Ranks,
        scaling: LossScaling | None,
        hooks: StepHooks,
        *,
        adapts: bool,
        pretrained: Collection[int] = (),
    ) -> None:
        self.optimizer, self.schedulers, self.adapts = optimizer, schedulers, adapts
        self.settings, self.ranks = settings, ranks
        self.scaling, self.hooks = scaling, hooks
        self.everything = list(network.parameters())
        self.pretrained = {id(self.everything[place]) for place in pretrained}
        self.unfrozen = [p.requires_grad for p in self.everything]
        self.group_count = 0
        self.usual_weight = trainable(network)[0].new_zeros((), dtype=dtype_of(network))
        self.reached: set[int] = set()

    def step(self, parts: Iterable[Sums], *, least_squares: bool = False) -> dict[str, Tensor]:
        """Descend the weighted mean of a loss, and return the means of its figures.

        `least_squares` says that the loss does not depend on the other player.
        """
        self._follow_freezing()
        if self.adapts:
            adapt_groups(self.optimizer, least_squares=least_squares)
        self._add_up(parts)
        self.ranks.sum(self.buffer)
        # A short last batch gets a smaller say, or its few rows would count as much as a full one.
        weight = self.weight.maximum(0.5 * self.usual_weight).clamp_min_(1e-30)
        self.usual_weight.lerp_(self.weight, 0.1)
        self.buffer.div_(weight)
        self._descend()
        return {name: mean.to(self.ranks.device, copy=True) for name, mean in self.figures.items()}

    def _follow_freezing(self) -> None:
        """Step the parameters that are trainable now, and give thawed ones to the optimizer."""
        groups, unfrozen = self.optimizer.param_groups, [p.requires_grad for p in self.everything]
        if unfrozen == self.unfrozen and len(groups) == self.group_count:
            return
        self.parameters = [p for p in self.everything if p.requires_grad]
        known = {id(p) for group in groups for p in group["params"]}
        before = zip(self.everything, self.unfrozen, strict=True)
        if thawed := [p for p, was in before if p.requires_grad and not was and id(p) not in known]:
            for group in parameter_groups(thawed, self.pretrained):
                self.optimizer.add_param_group(group)
        for scheduling in self.schedulers:
            follow_groups(scheduling.scheduler)
        for parameter in self.everything:
            parameter.grad = None
        self.unfrozen, self.group_count = unfrozen, len(groups)
        self.buffer = self.usual_weight.new_zeros(0)
        # Optimistic Adam can take the flat gradient as it is, if nothing needs to watch its step.
        grouped = [[id(p) for p in group["params"]] for group in groups]
        whole = grouped == [[id(p) for p in self.parameters]]
        rounded = any(p.dtype != self.buffer.dtype for p in self.parameters)
        watched = self.schedulers or self.scaling or self.hooks.steps or rounded
        self.direct = type(self.optimizer) is OptimisticAdam and whole and not watched

    def _allocate(self, sums: Sums) -> None:
        """Lay the gradient and the other sums out in one buffer, so that they travel together."""
        layout = [*self.parameters, sums.weight, *sums.figures.values()]
        self.buffer = self.buffer.new_empty(sum(part.numel() for part in layout))
        slots, count = unflatten(self.buffer, layout), len(self.parameters)
        self.gradients = slots[:count]
        self.gradient = self.buffer[: sum(p.numel() for p in self.parameters)]
        self.weight, *figures = slots[count:]
        self.figures = dict(zip(sums.figures, figures, strict=True))

    def _add_up(self, parts: Iterable[Sums]) -> None:
        for index, sums in enumerate(parts):
            if not index:
                self.hooks.before_backward(self.optimizer, sums.loss, sums.weight)
            loss = self.scaling.scale(sums.loss, self.optimizer) if self.scaling else sums.loss
            gradients = parameter_gradients(loss, self.parameters, self.reached)
            if not len(self.buffer):
                self._allocate(sums)
            slots = [*self.gradients, self.weight, *(self.figures[name] for name in sums.figures)]
            store = torch._foreach_add_ if index else torch._foreach_copy_
            with torch.no_grad():
                others = [own.to(self.buffer) for own in (sums.weight, *sums.figures.values())]
                store(slots, [*gradients, *others])

    def _descend(self) -> None:
        if self.scaling:
            self.gradient.mul_(self.scaling.rows)
        for parameter, gradient in zip(self.parameters, self.gradients, strict=True):
            # A fused optimizer reads a gradient in its parameter's layout.
            is_alike = (gradient.dtype, gradient.stride()) == (parameter.dtype, parameter.stride())
            keeps = is_alike or self.direct
            parameter.grad = gradient if keeps else torch.empty_like(parameter).copy_(gradient)
        if self.scaling:
            self.scaling.unscale(self.optimizer)
        self.hooks.before_step(self.optimizer)
        if (limit := self.settings.gradient_clip_val) and not self.hooks.clips:
            by_norm = self.settings.gradient_clip_algorithm == "norm"
            clip = nn.utils.clip_grad_norm_ if by_norm else nn.utils.clip_grad_value_
            clip(self.parameters, limit)
        if self.scaling:
            self.scaling.scaler.step(self.optimizer)
        elif self.direct:
            self.optimizer.descend(self.gradient)
        else:
            self.hooks.step(self.optimizer)

    def advance_schedulers(self, interval: str, count: int) -> None:
        """Step those that are due after this many steps or epochs."""
        for scheduler, own, frequency in self.schedulers:
            due = own == interval and not count % frequency
            if due and not isinstance(scheduler, ReduceLROnPlateau):
                self.hooks.schedule(scheduler, None)

    def report_score(self, score: float) -> None:
        """Step the plateau schedulers, whatever figure they were meant to watch."""
        for scheduler, _, _ in self.schedulers:
            if isinstance(scheduler, ReduceLROnPlateau):
                self.hooks.schedule(scheduler, score if scheduler.mode == "min" else -score)

    def state_dict(self) -> dict[str, Any]:
        schedulers = [own.scheduler.state_dict() for own in self.schedulers]
        return {"optimizer": self.optimizer.state_dict(), "schedulers": schedulers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        for own, stored in zip(self.schedulers, state["schedulers"], strict=False):
            own.scheduler.load_state_dict(stored)

    def scheduled_rate(self) -> float:
        """Return the highest rate of the groups, or zero if no scheduler moves it."""
        rates = (float(group["lr"]) for group in self.optimizer.param_groups)
        return max(rates) if self.schedulers else 0.0
