"""Finding the parts of a network that have been trained before, whatever library they are from.

A fresh matrix has independent entries, so its largest singular value is at the edge of Marchenko
and Pastur's law. Training raises a few far above that. A fresh normalisation has equal weights.
"""

import torch
from torch import Tensor, nn

from smm_lightning.maths.kernels import spread
from smm_lightning.nets import StandardizedMLP

# A matrix is trained from this multiple of the edge on. A thinner one than this cannot tell.
BEYOND_EDGE, THINNEST = 1.2, 16


def _is_trained(weight: Tensor) -> bool:
    if weight.ndim < 2:
        return bool((weight != weight.flatten()[:1]).any())
    matrix = spread(spread(weight.flatten(1), 512).T, 512).float()
    if min(matrix.shape) < THINNEST:
        return False
    edge = matrix.square().mean().sqrt() * sum(size**0.5 for size in matrix.shape)
    return bool(torch.linalg.matrix_norm(matrix, 2) > BEYOND_EDGE * edge)


def _backbones(module: nn.Module, trained: dict[int, bool]) -> list[nn.Module]:
    """Return the largest modules whose first, last and most weights are trained."""
    if isinstance(module, StandardizedMLP):
        return []
    own = [trained[id(p)] for p in module.parameters() if id(p) in trained]
    if own and own[0] and own[-1] and 2 * sum(own) > len(own):
        return [module]
    return [found for child in module.children() for found in _backbones(child, trained)]


@torch.no_grad()
def pretrained_places(network: nn.Module, *, frozen: bool = False) -> list[int]:
    """Return where a backbone's trainable, or its frozen, parameters are among the network's.

    The two kinds are judged apart, so that fresh adapters in a frozen backbone do not count.
    """
    named = {name: p for name, p in network.named_parameters() if p.requires_grad != frozen}
    trained = {id(p): _is_trained(p) for name, p in named.items() if name.endswith("weight")}
    found = {id(p) for module in _backbones(network, trained) for p in module.parameters()}
    found &= set(map(id, named.values()))
    return [place for place, p in enumerate(network.parameters()) if id(p) in found]
