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


@torch.no_grad()
def calibrate(
    network: nn.Module, run: Callable[[], Tensor], weight: Tensor, y: Tensor | None = None
) -> None:
    """Give fresh BatchNorm layers and `StandardizedMLP`s the statistics of one forward pass.

    Args:
        network: The network; layers that already have statistics keep them.
        run: Calls it on rows with the shares `weight`.
        weight: Those rows' shares.
        y: The outcomes, if the network predicts them.
    """
    fresh = [m for m in network.modules() if isinstance(m, StandardizedMLP) and not m.calibrated]
    norms = [norm for norm in batch_norms(network) if norm.num_batches_tracked == 0]
    if not fresh and not norms:
        return

    def observe(net: StandardizedMLP, inputs: tuple[Tensor, ...]) -> None:
        net.calibrate(inputs[0], y if net is unwrap(network) else None, weight)

    hooks = [net.register_forward_pre_hook(observe) for net in fresh]
    momenta = [norm.momentum for norm in norms]
    try:
        with evaluating(network):
            for norm in norms:
                norm.train().momentum = 1.0
            run()
    finally:
        for hook in hooks:
            hook.remove()
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.momentum = momentum
