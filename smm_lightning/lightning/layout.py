"""Checkpoint files. That of a wrapped LightningModule is its own, with ours tucked into it."""

import os
import zipfile
from collections import OrderedDict
from typing import Any

import fsspec
import torch
from lightning.pytorch import LightningModule

from smm_lightning.lightning import private
from smm_lightning.lightning.wrapped import call_hook, project_of
from smm_lightning.maths.devices import has_float64
from smm_lightning.readers.credentials import redacted

# Holds what the wrapping module would have had in the places that its model takes.
OUTER = "smm_lightning_module"
_HYPERPARAMETERS = (
    LightningModule.CHECKPOINT_HYPER_PARAMS_KEY,
    LightningModule.CHECKPOINT_HYPER_PARAMS_NAME,
    LightningModule.CHECKPOINT_HYPER_PARAMS_TYPE,
)
_ZIP_START = b"PK\x03\x04"


def _prefix(module: Any) -> str:
    """Return what the keys of the model's own state start with, compiled or not."""
    project = project_of(module.model) or module.model
    return next(name for name, part in module.named_modules() if part is project) + "."


def hand_to_project(module: Any, checkpoint: dict[str, Any]) -> None:
    """Make a checkpoint one that the model's own class can load."""
    if (project := project_of(module.model)) is None:
        return
    prefix, state = _prefix(module), checkpoint["state_dict"]
    outer = {key: checkpoint.pop(key) for key in _HYPERPARAMETERS if key in checkpoint}
    outer["state_dict"] = {key: v for key, v in state.items() if not key.startswith(prefix)}
    own = project.state_dict()
    own.update({key: state[prefix + key] for key in own})
    checkpoint.update(private.stored_hparams(project), state_dict=own)
    checkpoint[OUTER] = outer
    if not module.is_refit:
        call_hook(module, "on_save_checkpoint", checkpoint)


def take_hyperparameters(checkpoint: dict[str, Any]) -> None:
    """Put the wrapping module's hyperparameters where Lightning builds a module from."""
    if outer := checkpoint.get(OUTER):
        outer["of_project"] = {k: checkpoint.pop(k) for k in _HYPERPARAMETERS if k in checkpoint}
        checkpoint.update({key: outer[key] for key in _HYPERPARAMETERS if key in outer})


def take_from_project(module: Any, checkpoint: dict[str, Any]) -> None:
    """Let the model read its checkpoint, and then make the weights the wrapping module's."""
    if (outer := checkpoint.pop(OUTER, None)) is None:
        return
    own = checkpoint | outer.get("of_project", {})
    if project_of(module.model):
        call_hook(module, "on_load_checkpoint", own)
    prefix, weights = _prefix(module), own["state_dict"]
    state: Any = OrderedDict({prefix + key: value for key, value in weights.items()})
    # PyTorch keeps each layer's version there.
    versions = getattr(weights, "_metadata", {})
    state._metadata = {(prefix + key).rstrip("."): value for key, value in versions.items()}
    state.update(outer["state_dict"])
    checkpoint["state_dict"] = state


def take_adversarys_optimizer(checkpoint: dict[str, Any], progress: dict[str, Any] | None) -> None:
    """Up to format 5, the adversary's optimizer was the Trainer's second."""
    optimizers = checkpoint.get("optimizer_states", [])
    if progress is None or len(optimizers) < 2:
        return
    # Its scheduler, if it had one, was the last.
    progress["adversary"] = {
        "optimizer": optimizers.pop(),
        "schedulers": checkpoint["lr_schedulers"][-1:],
    }
    for state in checkpoint.get("callbacks", {}).values():
        state.get("internal_optimizer_metadata", {}).pop(1, None)


def take_masters_optimizer(
    checkpoint: dict[str, Any], progress: dict[str, Any], device: torch.device
) -> None:
    """Lightning would move the state of float64 weights to a device that cannot hold it."""
    if checkpoint.get("optimizer_states") and not has_float64(device):
        progress["optimizer"] = checkpoint["optimizer_states"].pop()


def refuse_truncated(checkpoint: Any) -> None:
    """Say that a checkpoint is cut short, where torch would only name a part of a zip archive."""
    if not isinstance(checkpoint, str | os.PathLike):
        return
    system, path = fsspec.core.url_to_fs(os.fspath(checkpoint))
    if not system.isfile(path):
        return
    with system.open(path) as file:
        if _ZIP_START.startswith(file.read(4)) and not zipfile.is_zipfile(file):
            raise ValueError(
                f"The checkpoint {redacted(str(checkpoint))} is truncated: it was not written or "
                "copied to its end. Copy it again, or take an earlier one."
            )
