"""Setting the statistics that a network keeps about its inputs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from smm_lightning.nets import StandardizedMLP
from smm_lightning.wrapping.networks import evaluating, unwrap


def batch_norms(network: nn.Module) -> list[_BatchNorm]:
    """Return the BatchNorm layers that are in training mode and keep running statistics."""
    norms = [module for module in network.modules() if isinstance(module, _BatchNorm)]
    return [norm for norm in norms if norm.training and norm.track_running_stats]


def changing_buffers(network: nn.Module) -> list[Tensor]:
    """Return the saved buffers that a forward pass might write to."""
    return [
        buffer
        for layer in network.modules()
        if not isinstance(layer, StandardizedMLP)
        and (layer.training or not isinstance(layer, _BatchNorm))
        for name, buffer in layer.named_buffers(recurse=False)
        if name not in layer._non_persistent_buffers_set
    ]


@torch.no_grad()
def calibrate(
    network: nn.Module, run: Callable[[], Tensor], weight: Tensor, y: Tensor | None = None
) -> None:
    """Give fresh BatchNorm layers and `StandardizedMLP`s the statistics of some rows.

    Args:
        network: The network; layers that already have statistics keep them.
        run: Calls it, once or in parts, on rows with the shares `weight`.
        weight: Those rows' shares.
        y: The outcomes, if the network predicts them.
    """
    fresh = [m for m in network.modules() if isinstance(m, StandardizedMLP) and not m.calibrated]
    norms = [norm for norm in batch_norms(network) if norm.num_batches_tracked == 0]
    momenta = [norm.momentum for norm in norms]

    def with_fresh_norms() -> None:
        with evaluating(network):
            for norm in norms:
                norm.reset_running_stats()
                norm.train().momentum = None
            run()

    try:
        for net in fresh:
            seen: list[Tensor] = []
            with net.register_forward_pre_hook(lambda _, inputs, seen=seen: seen.append(inputs[0])):
                with_fresh_norms()
            if seen:
                # A network that runs several times for a row is calibrated on its first inputs.
                inputs = torch.cat(seen)[: len(weight)].to(weight.device)
                net.calibrate(inputs, y if net is unwrap(network) else None, weight)
        if norms:
            with_fresh_norms()
    finally:
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.momentum = momentum
