"""The optimizers and schedulers of a model and its adversary."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn
from torch.optim import Optimizer

from smm_lightning.data.fit_data import FitData
from smm_lightning.lightning import flags
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.own_optimizer import (
    LightningHooks,
    UnusableOptimizerError,
    own_optimizer,
    parameter_ids,
    refuse_gradient_hooks,
    schedulers_of,
)
from smm_lightning.lightning.wrapped import overrides
from smm_lightning.objectives.settings import GameSettings, Settings
from smm_lightning.training.optimizer import default_optimizer, follow_groups, parameter_groups
from smm_lightning.training.player import LossScaling, Player, Scheduling, StepHooks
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
        # The optimizers that this module has made by default, in the present fit.
        self._defaults: list[Optimizer] = []
        # That of the adversary, which is none of the Trainer's, with its schedulers.
        self._adversary_optimizer: tuple[Optimizer, list[Scheduling]] | None = None

    def _running_settings(self) -> GameSettings:
        trainer, given = self.trainer, dict[str, Any]()
        if trainer.accumulate_grad_batches != 1:
            given["accumulate_grad_batches"] = trainer.accumulate_grad_batches
        if trainer.gradient_clip_val:
            given["gradient_clip_val"] = trainer.gradient_clip_val
        for name, unset in (("accumulate_grad_batches", 1), ("gradient_clip_val", None)):
            if name in given and getattr(self.settings, name) not in (unset, given[name]):
                raise ValueError(f"The Trainer and the module differ in {name}. Give it once.")
        if trainer.gradient_clip_val and trainer.gradient_clip_algorithm:
            given["gradient_clip_algorithm"] = trainer.gradient_clip_algorithm.value
        return replace(self.settings, **given)

    def _is_configured_outside(self) -> bool:
        """Whether a subclass or LightningCLI's `--optimizer` replaces `configure_optimizers`."""
        method = getattr(self.configure_optimizers, "__func__", None)
        return method is not TwoPlayerModule.configure_optimizers

    def _wants_own_optimizer(self) -> bool:
        chosen = self._factories["optimizer"] or self.settings.lr
        return not chosen and overrides(self.model, "configure_optimizers")

    def _own_optimizer(self) -> tuple[Optimizer, list[dict[str, Any]]] | None:
        """Return the wrapped module's, if it is to be used. A resumed fit keeps its kind."""
        extras, found = self.record.extras, None
        name = f"{type(unwrap(self.model)).__name__}.configure_optimizers"
        if extras.get("own_optimizer") if self.trainer.ckpt_path else self._wants_own_optimizer():
            try:
                found = own_optimizer(self)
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
        optimizer = default_optimizer(
            groups,
            self.settings,
            self.plan.design.effective_rows,
            self._coordinates,
            parametric=(self.plan.adversary if adversary else self.plan.model).parametric,
            adversary=adversary,
            scheduled=scheduled,
        )
        self._defaults.append(optimizer)
        return optimizer

    def _optimizer(self, network: nn.Module, prefix: str) -> tuple[Optimizer, list[dict[str, Any]]]:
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
        if schedule is None:
            return optimizer, []
        return optimizer, [
            {"scheduler": schedule(optimizer), "interval": self.settings.scheduler_interval}
        ]

    def _counting_steps(self) -> AbstractContextManager[None]:
        assert self._data is not None
        accumulated = self._running_settings().accumulate_grad_batches
        return flags.counting_steps(self.trainer, self._data.batches_per_epoch, accumulated)

    def configure_optimizers(self) -> Any:
        with self._counting_steps():
            optimizer, schedulers = self._optimizer(self._trained(), "")
        return [optimizer], schedulers

    def _allows_master_weights(self) -> bool:
        own = self._factories["optimizer"] or self._wants_own_optimizer()
        clips = is_overridden("configure_gradient_clipping", self)
        watched = own or clips or flags.gradient_watchers(self.trainer)
        return super()._allows_master_weights() and not (watched or self._is_configured_outside())

    def _separate_optimizers(self) -> None:
        """Leave the Trainer with the model's alone, whoever has configured its optimizers."""
        trainer, own = self.trainer, set(map(id, self._trained().parameters()))
        of_model = [o for o in trainer.optimizers if own & parameter_ids(o)]
        others = [o for o in trainer.optimizers if o not in of_model]
        if len(of_model) != 1 or len(others) > 1:
            raise ValueError(
                "configure_optimizers must return one optimizer for the model, and at most one "
                "for instrument_net. Or pass optimizer= and adversary_optimizer=."
            )
        for group in of_model[0].param_groups:
            group["params"] = [p for p in group["params"] if id(p) in own]
        self._adversary_optimizer = None
        if self.instrument_net is not None and self.settings.estimator.instrumented:
            if others:
                optimizer, configs = (
                    others[0],
                    [vars(own) for own in schedulers_of(trainer, others[0])],
                )
            else:
                with self._counting_steps():
                    optimizer, configs = self._optimizer(self.instrument_net, "adversary_")
            self._adversary_optimizer = optimizer, list(map(Scheduling.of, configs))
            others = [optimizer]
        if any(isinstance(own, torch.optim.LBFGS) for own in of_model + others):
            raise ValueError("L-BFGS cannot play a game on batches. Use KernelSMMLitModule.")
        trainer.strategy.lr_scheduler_configs = schedulers_of(trainer, of_model[0])
        trainer.optimizers = of_model

    def on_fit_start(self) -> None:
        super().on_fit_start()
        refuse_gradient_hooks(self.model)
        self._separate_optimizers()
        # A resumed optimizer needs the groups of the parameters that had been thawed.
        optimizer, parameters = self.trainer.optimizers[0], list(self.model.parameters())
        for group in (self.record.progress or {}).get("groups", [])[len(optimizer.param_groups) :]:
            optimizer.add_param_group({"params": [parameters[index] for index in group]})
        for config in self.trainer.lr_scheduler_configs:
            follow_groups(config.scheduler)

    def _close(self) -> None:
        super()._close()
        self._defaults, self._adversary_optimizer = [], None

    def _players(self, data: FitData, settings: GameSettings) -> list[Player]:
        trainer = self.trainer
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        scaling = LossScaling(scaler, data.train.batch_rows) if scaler else None

        def player(
            network: nn.Module, optimizer: Optimizer, schedulers: list[Scheduling], hooks: StepHooks
        ) -> Player:
            is_default = optimizer in self._defaults
            return Player(
                network,
                optimizer,
                schedulers,
                settings,
                data.ranks,
                scaling,
                hooks,
                adapts=settings.adapt_lr and is_default,
                pretrained=self._pretrained() if is_default and network is self.model else (),
            )

        own = self.record.extras.get("own_optimizer") or self._is_configured_outside()
        schedulers = [Scheduling.of(vars(config)) for config in trainer.lr_scheduler_configs]
        hooks = LightningHooks(self, own=bool(own))
        players = [player(self._trained(), trainer.optimizers[0], schedulers, hooks)]
        if self._adversary_optimizer and self.instrument_net:
            players.append(player(self.instrument_net, *self._adversary_optimizer, StepHooks()))
        if any(each.schedulers for each in players) and flags.has_no_limit(trainer):
            budget = flags.most_batches(data.batches_per_epoch)
            data.limit = replace(data.limit, batches=min(data.limit.batches, budget))
        return players
