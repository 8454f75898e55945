"""Letting learning-rate schedulers follow groups that have been added to their optimizer."""

from typing import Any

# What PyTorch's schedulers keep for each group, besides its first rate.
_BY_GROUP = ("lr_lambdas", "min_lrs", "max_lrs", "base_momentums", "max_momentums", "_last_lr")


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
