"""Random streams that leave the global generators alone."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor


def forked_rng(device: torch.device) -> AbstractContextManager[None]:
    """Undo, on exit, whatever was drawn from the global generators."""
    return torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw from a fixed stream, and leave the global generators as they were."""
    with forked_rng(device):
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            torch.get_device_module(device).manual_seed(seed)
        yield


def mix_seed(*numbers: int) -> int:
    """Combine whole numbers into one seed."""
    return hash(numbers) % 2**63


def rng_state(device: torch.device) -> Tensor:
    """Return the state of the CPU's generator, and of the device's."""
    own = [] if device.type == "cpu" else [torch.get_device_module(device).get_rng_state(device)]
    return torch.cat([torch.get_rng_state(), *own])
