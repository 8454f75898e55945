"""The optimizer and schedulers of a wrapped LightningModule, and the hooks around its step."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn
from torch.optim import Optimizer

from smm_lightning.lightning import flags, private
from smm_lightning.lightning.wrapped import call_hook, overrides
from smm_lightning.training.player import StepHooks


class UnusableOptimizerError(Exception):
    """Says why a model's `configure_optimizers` cannot serve a fit."""


def refuse_gradient_hooks(model: nn.Module) -> None:
    """A step adds up several backward passes itself, and the start steps without the optimizer."""
    for name, parameter in model.named_parameters():
        if hasattr(parameter, "grad_sample"):
            raise ValueError(
                "Opacus cannot make this fit private: its start, its scoring and its summary all "
                "read the rows outside the optimizer. Fit the model without the PrivacyEngine."
            )
        if getattr(parameter, "_post_accumulate_grad_hooks", None):
            raise ValueError(
                f"{name} has a hook that acts on each backward pass, as an optimizer that steps "
                "in backward does, but one step here takes several passes. Use a plain optimizer."
            )


def parameter_ids(optimizer: Optimizer) -> set[int]:
    return {id(p) for group in optimizer.param_groups for p in group["params"]}


def schedulers_of(trainer: Trainer, optimizer: Optimizer) -> list[Any]:
    return [own for own in trainer.lr_scheduler_configs if own.scheduler.optimizer is optimizer]


def _config(scheduler: Any) -> dict[str, Any]:
    """Return Lightning's dictionary around a scheduler, less what a fit decides itself."""
    config = scheduler if isinstance(scheduler, dict) else {"scheduler": scheduler}
    return {
        key: config[key] for key in config.keys() & {"scheduler", "interval", "frequency", "name"}
    }


def own_optimizer(module: Any) -> tuple[Optimizer, list[dict[str, Any]]]:
    """Return what `configure_optimizers` of the module's model makes."""
    model = module.model
    if overrides(model, "optimizer_step") and module.trainer.precision == "16-mixed":
        raise UnusableOptimizerError("its optimizer_step would bypass the gradient scaler")
    try:
        optimizers, schedulers = private.read_optimizers(call_hook(module, "configure_optimizers"))
    except Exception as error:
        raise UnusableOptimizerError(f"it failed with {error!r}") from error
    if len(optimizers) != 1:
        raise UnusableOptimizerError(f"it returns {len(optimizers)} optimizers")
    (optimizer,) = optimizers
    if isinstance(optimizer, torch.optim.LBFGS | torch.optim.SparseAdam):
        raise UnusableOptimizerError(f"{type(optimizer).__name__} cannot take a game's steps")
    if not parameter_ids(optimizer) <= set(map(id, model.parameters())):
        raise UnusableOptimizerError("its optimizer holds parameters that are not the model's")
    return optimizer, list(map(_config, schedulers))


class LightningHooks(StepHooks):
    """Calls the callbacks' and the module's. Only the user's `own` optimizer is theirs to step."""

    def __init__(self, module: Any, *, own: bool) -> None:
        self.module, self.trainer = module, module.trainer
        self.watchers = flags.gradient_watchers(self.trainer)
        self.steps = own and is_overridden("optimizer_step", module)
        self.schedules = own and is_overridden("lr_scheduler_step", module)
        self.clips = is_overridden("configure_gradient_clipping", module)
        self.loss: Tensor | None = None

    def _notify(self, hook: str, *args: Any) -> None:
        for owner in self.watchers:
            context = () if owner is self.module else (self.trainer, self.module)
            getattr(owner, hook)(*context, *args)

    def before_backward(self, optimizer: Optimizer, loss: Tensor, weight: Tensor) -> None:
        if self.watchers or self.steps:
            self.loss = loss.detach() / weight
            self._notify("on_before_zero_grad", optimizer)
            self._notify("on_before_backward", self.loss)

    def before_step(self, optimizer: Optimizer) -> None:
        self._notify("on_after_backward")
        self._notify("on_before_optimizer_step", optimizer)
        if self.clips:
            limit, algorithm = self.trainer.gradient_clip_val, self.trainer.gradient_clip_algorithm
            self.module.configure_gradient_clipping(
                optimizer, gradient_clip_val=limit, gradient_clip_algorithm=algorithm
            )

    def step(self, optimizer: Optimizer) -> None:
        if not self.steps:
            return super().step(optimizer)
        place = self.trainer.current_epoch, self.trainer.fit_loop.batch_idx
        return self.module.optimizer_step(*place, optimizer, lambda: self.loss)

    def schedule(self, scheduler: Any, metric: float | None) -> None:
        if not self.schedules:
            return super().schedule(scheduler, metric)
        return self.module.lr_scheduler_step(scheduler, metric)
