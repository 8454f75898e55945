"""The optimizer and the schedulers of a wrapped LightningModule."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.optim import Optimizer

from smm_lightning.lightning import private
from smm_lightning.lightning.wrapped import call_hook, overrides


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
