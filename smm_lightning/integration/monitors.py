"""The user's callbacks that watch a logged figure."""

import math

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from smm_lightning.integration.flags import callbacks_of


def are_present(trainer: Trainer) -> bool:
    """Whether a callback stops the fit, or chooses a checkpoint, by a logged figure."""
    watchers = (c for c in callbacks_of(trainer) if isinstance(c, EarlyStopping | ModelCheckpoint))
    return any(callback.monitor for callback in watchers)


def reset(trainer: Trainer) -> None:
    """Make the next figure that `EarlyStopping` and `ModelCheckpoint` see the best so far."""
    for callback in callbacks_of(trainer):
        if not isinstance(callback, EarlyStopping | ModelCheckpoint):
            continue
        worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
        if isinstance(callback, EarlyStopping):
            callback.best_score, callback.wait_count = worst, 0
        else:
            saved = callback.best_k_models
            callback.best_k_models = {path: worst.to(saved[path].device) for path in saved}
