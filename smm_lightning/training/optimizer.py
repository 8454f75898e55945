"""The optimizer that a player gets unless the user brings one, and its groups."""

from collections.abc import Collection, Sequence
from typing import Any

from torch import Tensor

from smm_lightning.objectives.settings import GameSettings
from smm_lightning.optim import OptimisticAdam

# The model's rate, and that of the layers that come pretrained.
RATE, PRETRAINED_RATE = 1e-2, 5e-5
# The steps after which the learning rates have halved.
LR_HALF_LIFE = 1500
# Least squares has no opponent to react to: Adam remembers this many times longer, with this
# share of the weight decay.
LEAST_SQUARES_MEMORY, LEAST_SQUARES_DECAY = 5, 0.5
# What PyTorch's schedulers keep for each group, besides its first rate.
_BY_GROUP = ("lr_lambdas", "min_lrs", "max_lrs", "base_momentums", "max_momentums", "_last_lr")


def parameter_groups(
    parameters: Sequence[Tensor], pretrained: Collection[int]
) -> list[dict[str, Any]]:
    """Give the parameters with these ids a group that keeps what they know."""
    gentle = {"lr": PRETRAINED_RATE, "weight_decay": 0.0, "scale_by_width": False}
    groups: list[dict[str, Any]] = [
        {"params": [p for p in parameters if id(p) not in pretrained]},
        {"params": [p for p in parameters if id(p) in pretrained], "pretrained": True, **gentle},
    ]
    return [group for group in groups if group["params"]]


def default_optimizer(
    groups: list[dict[str, Any]],
    settings: GameSettings,
    rows: float,
    coordinates: Tensor | None,
    *,
    parametric: bool,
    adversary: bool,
    scheduled: bool,
) -> OptimisticAdam:
    """Return a player's optimistic Adam; `coordinates` precondition a parametric model.

    `rows` are the data's effective ones, and `parametric` is of this player.
    """
    # Decay must fade as data accumulates, or it would bias a fit on millions of rows.
    decay = settings.weight_decay * min(1.0, (5000 / rows) ** 0.5)
    return OptimisticAdam(
        groups,
        settings.adversary_lr if adversary else settings.lr or RATE,
        betas=settings.betas,
        weight_decay=0.0 if parametric else decay,
        half_life=LR_HALF_LIFE if settings.adapt_lr and not scheduled else None,
        scale_by_width=settings.adapt_lr,
        preconditioner=coordinates if settings.adapt_lr and not adversary else None,
    )


def adapt_groups(optimizer: OptimisticAdam, *, least_squares: bool) -> None:
    """Set the groups of a default optimizer, thawed and resumed ones too, for the next step."""
    defaults = optimizer.defaults
    memory, decay = (LEAST_SQUARES_MEMORY, LEAST_SQUARES_DECAY) if least_squares else (1, 1.0)
    for group in optimizer.param_groups:
        group["betas"] = tuple(1 - (1 - beta) / memory for beta in defaults["betas"])
        group["weight_decay"] = 0.0 if "pretrained" in group else defaults["weight_decay"] * decay
        group["half_life"] = defaults["half_life"]
        if group["half_life"]:
            group.setdefault("base_lr", group["lr"])


def follow_groups(scheduler: Any) -> None:
    """Schedule each new group as the first one is, in proportion to its own rate."""
    first, *others = groups = scheduler.optimizer.param_groups
    for group in others:
        if "initial_lr" in first and "initial_lr" not in group:
            share = group["lr"] / (first["initial_lr"] or group["lr"] or 1.0)
            group.update({key: share * first[key] for key in first if key.endswith("lr")})
            group.update({key: first[key] for key in first.keys() - group.keys()})
    if hasattr(scheduler, "base_lrs"):
        scheduler.base_lrs += [group["initial_lr"] for group in groups[len(scheduler.base_lrs) :]]
    for name in _BY_GROUP:
        if isinstance(values := getattr(scheduler, name, None), list):
            setattr(scheduler, name, values + values[:1] * (len(groups) - len(values)))
    for part in getattr(scheduler, "_schedulers", ()):
        follow_groups(part)
