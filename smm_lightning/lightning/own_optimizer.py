"""The optimizer and the schedulers of a wrapped LightningModule."""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.optim import Optimizer

from smm_lightning.lightning import private
from smm_lightning.training.player import Scheduling
from smm_lightning.wrapping.networks import unwrap


class UnusableOptimizerError(Exception):
    """Says why a model's `configure_optimizers` cannot serve a fit."""


def has_own_optimizer(model: Any) -> bool:
    model = unwrap(model)
    return isinstance(model, LightningModule) and is_overridden("configure_optimizers", model)


def _scheduling(config: Any) -> Scheduling:
    """Read a scheduler, or Lightning's dictionary around one."""
    config = config if isinstance(config, dict) else {"scheduler": config}
    return Scheduling(
        config["scheduler"], config.get("interval", "epoch"), config.get("frequency", 1)
    )


def own_optimizer(model: Any, trainer: Trainer) -> tuple[Optimizer, list[Scheduling]]:
    """Return what the model's `configure_optimizers` makes."""
    model = unwrap(model)
    for hook in ("optimizer_step", "lr_scheduler_step"):
        if is_overridden(hook, model):
            raise UnusableOptimizerError(f"it relies on its own {hook}")
    model.trainer = trainer
    try:
        optimizers, schedulers = private.read_optimizers(model.configure_optimizers())
    except Exception as error:
        raise UnusableOptimizerError(f"it failed with {error!r}") from error
    if len(optimizers) != 1:
        raise UnusableOptimizerError(f"it returns {len(optimizers)} optimizers")
    (optimizer,) = optimizers
    if isinstance(optimizer, torch.optim.LBFGS | torch.optim.SparseAdam):
        raise UnusableOptimizerError(f"{type(optimizer).__name__} cannot take a game's steps")
    held = {id(p) for group in optimizer.param_groups for p in group["params"]}
    if not held <= set(map(id, model.parameters())):
        raise UnusableOptimizerError("its optimizer holds parameters that are not the model's")
    return optimizer, list(map(_scheduling, schedulers))
