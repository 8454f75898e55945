"""Telling a small network from one that may only just fit on its device."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from smm_lightning.data.parts import widths
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import evaluating, half_precision_of

# A small network has at most this many parameters, and computes this many values for a row
# beyond a few copies of its inputs. Thousands of rows in float64 then take some tens of MB.
SMALL_PARAMETERS, SMALL_VALUES = 2**17, 2048


class _CountValues(TorchFunctionMode):
    values = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        self.values += first.numel() if isinstance(first, Tensor) else 0
        return result


@torch.no_grad()
def _values_per_row(caller: Caller, first: Tensor, x: Any) -> int:
    counts = []
    for rows in (2, 3):
        index = torch.zeros(rows, dtype=torch.long, device=first.device)
        inputs = first[index], x if x is None else x[index]
        with evaluating(caller.network), _CountValues() as counter:
            caller(*inputs)
        counts.append(counter.values)
    return counts[1] - counts[0]


def is_small(caller: Caller, first: Tensor, x: Any) -> bool:
    """Whether a network can safely take thousands of rows at once, and be copied in float64.

    One with hidden layers is not if its user has asked for a lower precision.
    """
    parameters = list(caller.network.parameters())
    layered = sum(p.ndim > 1 for p in parameters) > 1
    if half_precision_of(caller.network) or (layered and caller.autocast):
        return False
    if sum(p.numel() for p in parameters) > SMALL_PARAMETERS:
        return False
    inputs = sum(widths(first)) + (0 if x is None else sum(widths(x)))
    return _values_per_row(caller, first, x) <= SMALL_VALUES + 8 * inputs
