"""The optimizers and schedulers of a model and its adversary."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from smm_lightning.data.fit_data import FitData
from smm_lightning.lightning import flags
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.own_optimizer import (
    UnusableOptimizerError,
    has_own_optimizer,
    own_optimizer,
)
from smm_lightning.objectives.settings import GameSettings, Settings
from smm_lightning.training.optimizer import default_optimizer, parameter_groups
from smm_lightning.training.player import LossScaling, Player, Scheduling
from smm_lightning.wrapping.networks import trainable, unwrap


class TwoPlayerModule(IVModule):
    """Chooses each network's optimizer: the user's, the wrapped module's own, or the default."""

    settings: GameSettings
    instrument_net: nn.Module | None

    def __init__(self, model: nn.Module, settings: Settings, arguments: Mapping[str, Any]) -> None:
        super().__init__(model, settings, arguments)
        names = ("optimizer", "adversary_optimizer", "scheduler", "adversary_scheduler")
        self._factories = {name: arguments[name] for name in names}
        for name, factory in self._factories.items():
            if factory is not None and not callable(factory):
                raise TypeError(
                    f"{name} must be a function that builds one, such as "
                    "functools.partial(torch.optim.Adam, lr=1e-3)."
                )
        self._coordinates: Tensor | None = None
        self._watchers: list[Any] = []
        self._schedulers: list[list[Scheduling]] = []

    def _networks(self) -> list[nn.Module]:
        if self.instrument_net is None or not self.settings.estimator.instrumented:
            return [self._trained()]
        return [self._trained(), self.instrument_net]

    def _wants_own_optimizer(self) -> bool:
        chosen = self._factories["optimizer"] or self.settings.lr
        return not chosen and has_own_optimizer(self.model)

    def _own_optimizer(self) -> tuple[Optimizer, list[Scheduling]] | None:
        """Return the wrapped module's, if it is to be used. A resumed fit keeps its kind."""
        extras, found = self.record.extras, None
        name = f"{type(unwrap(self.model)).__name__}.configure_optimizers"
        if extras.get("own_optimizer") if self.trainer.ckpt_path else self._wants_own_optimizer():
            try:
                found = own_optimizer(self.model, self.trainer)
                self._say(f"The model is trained by {type(found[0]).__name__}, from {name}.")
            except UnusableOptimizerError as error:
                instead = "The default optimistic Adam is used. Pass optimizer= or lr= to choose."
                self._warn([f"{name} cannot serve, as {error}. {instead}"])
        extras["own_optimizer"] = found is not None
        return found

    def _pretrained(self) -> list[int]:
        """Return the places of the parameters that the default optimizer moves gently."""
        return self.plan.model.pretrained if self.plan and self.settings.lr is None else []

    def _default_optimizer(self, network: nn.Module, *, scheduled: bool) -> Optimizer:
        assert self.plan is not None
        adversary, everything = network is self.instrument_net, list(network.parameters())
        pretrained = () if adversary else {id(everything[place]) for place in self._pretrained()}
        groups = parameter_groups(trainable(network), pretrained)
        if "pretrained" in groups[-1]:
            self._say(
                f"{sum(p.numel() for p in groups[-1]['params']):,} of the model's weights look "
                f"pretrained, and get a rate of {groups[-1]['lr']:g}. lr= gives all the same rate."
            )
        return default_optimizer(
            groups,
            self.settings,
            self.plan.design.effective_rows,
            self._coordinates,
            parametric=(self.plan.adversary if adversary else self.plan.model).parametric,
            adversary=adversary,
            scheduled=scheduled,
        )

    def _optimizer(self, network: nn.Module, prefix: str) -> tuple[Optimizer, list[Scheduling]]:
        make, schedule = (self._factories[prefix + kind] for kind in ("optimizer", "scheduler"))
        if make is not None:
            optimizer = make(trainable(network))
        elif not prefix and (own := self._own_optimizer()):
            if schedule is None:
                return own
            optimizer = own[0]
            for group in optimizer.param_groups:
                group["lr"] = group.get("initial_lr", group["lr"])
        else:
            optimizer = self._default_optimizer(network, scheduled=schedule is not None)
        if isinstance(optimizer, torch.optim.LBFGS):
            raise ValueError("L-BFGS cannot play a game on batches. Use KernelSMMLitModule.")
        interval = self.settings.scheduler_interval
        return optimizer, [Scheduling(schedule(optimizer), interval)] if schedule else []

    def _budget(self) -> float:
        """Return the batches that a schedule may count on, if the Trainer has no limit."""
        assert self._data is not None
        return flags.most_batches(self._data.batches_per_epoch)

    def configure_optimizers(self) -> Any:
        pairs = zip(self._networks(), ("", "adversary_"), strict=False)
        accumulated = self.settings.accumulate_grad_batches
        with flags.counting_steps(self.trainer, self._budget(), accumulated):
            made = [self._optimizer(*pair) for pair in pairs]
        self._schedulers = [schedulers for _, schedulers in made]
        schedulers = [each.scheduler for own in self._schedulers for each in own]
        return [optimizer for optimizer, _ in made], schedulers

    def _allows_master_weights(self) -> bool:
        own = self._factories["optimizer"] or self._wants_own_optimizer()
        watched = own or flags.gradient_watchers(self.trainer)
        return super()._allows_master_weights() and not watched

    def on_fit_start(self) -> None:
        super().on_fit_start()
        # A resumed optimizer needs the groups of the parameters that had been thawed.
        optimizer, parameters = self.trainer.optimizers[0], list(self.model.parameters())
        for group in (self.record.progress or {}).get("groups", [])[len(optimizer.param_groups) :]:
            optimizer.add_param_group({"params": [parameters[index] for index in group]})

    def _before_step(self, optimizer: Optimizer) -> None:
        for owner in self._watchers:
            arguments = () if owner is self else (self.trainer, self)
            owner.on_after_backward(*arguments)
            owner.on_before_optimizer_step(*arguments, optimizer)

    def _close(self) -> None:
        super()._close()
        self._watchers, self._schedulers = [], []

    def _players(self, data: FitData, settings: GameSettings) -> list[Player]:
        trainer = self.trainer
        self._watchers = flags.gradient_watchers(trainer)
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        scaling = LossScaling(scaler, data.train.batch_rows) if scaler else None
        if any(self._schedulers) and flags.has_no_limit(trainer):
            data.limit = replace(data.limit, batches=min(data.limit.batches, self._budget()))
        own = self._factories["optimizer"] or self.record.extras.get("own_optimizer")
        defaults = not own, not self._factories["adversary_optimizer"]
        return [
            Player(
                network,
                optimizer,
                schedulers,
                settings,
                data.ranks,
                scaling,
                self._before_step,
                adapts=settings.adapt_lr and default,
                pretrained=self._pretrained() if default and network is self.model else (),
            )
            for network, optimizer, schedulers, default in zip(
                self._networks(), trainer.optimizers, self._schedulers, defaults, strict=False
            )
        ]
