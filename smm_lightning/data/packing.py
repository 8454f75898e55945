"""What is fitted, as dictionaries and tensors that load with `weights_only=True`."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from smm_lightning.data.ranks import Ranks

T = TypeVar("T")
_KINDS: dict[str, Any] = {}


class Stored:
    """The base of dataclasses that go into checkpoints, under their own and their fields' names."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls


def pack(item: Any) -> Any:
    if isinstance(item, Stored) and is_dataclass(item):
        parts = {f.name: pack(getattr(item, f.name)) for f in fields(item)}
        return {"kind": type(item).__name__, **parts}
    if isinstance(item, list):
        return [pack(part) for part in item]
    return item.clone() if isinstance(item, Tensor) else item


def unpack(item: Any, device: torch.device) -> Any:
    if isinstance(item, dict):
        values = {name: unpack(value, device) for name, value in item.items() if name != "kind"}
        return _KINDS[item["kind"]](**values)
    if isinstance(item, list):
        return [unpack(part, device) for part in item]
    return item.to(device) if isinstance(item, Tensor) else item


def on_device(item: T, device: torch.device) -> T:
    """Return a copy with its tensors on a device."""
    return unpack(pack(item), device)


def on_first_rank(compute: Callable[[], T], ranks: Ranks) -> T:
    """Have rank zero alone compute an item, and return it on each rank's device."""
    packed = failure = None
    try:
        if ranks.rank == 0:
            packed = pack(compute())
    except Exception as error:
        failure = str(error)
        raise
    finally:
        # The other ranks must hear of an error too, or they would wait for ever.
        packed, failure = ranks.first_object((packed, failure))
    if failure is not None:
        raise RuntimeError(f"Rank zero has failed: {failure}")
    return unpack(packed, ranks.device)


def agreed(item: T, ranks: Ranks) -> T:
    """Return rank zero's item. On other hardware, a rank might have found another."""
    return item if ranks.size == 1 else unpack(ranks.first_object(pack(item)), ranks.device)
