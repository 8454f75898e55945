"""Feature maps: functions of columns that are fitted on a sample, and apply to any rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.storage import Stored
from smm_lightning.maths.kernels import Kernel, pivoted_cholesky, rbf


@dataclass
class KernelMap(Stored):
    """The map φ(z) = k(z, landmarks) · mix, which extends a Cholesky factor to new rows."""

    landmarks: Tensor
    mix: Tensor
    bandwidth: float | Tensor

    def __call__(self, z: Tensor, kernel: Kernel | None = None) -> Tensor:
        gram = kernel(z, self.landmarks) if kernel else rbf(z, self.landmarks, self.bandwidth)
        return gram @ self.mix


def kernel_map(
    z: Tensor,
    bandwidth: float | Tensor,
    *,
    tolerance: float,
    max_rank: int,
    kernel: Kernel | None = None,
) -> KernelMap:
    """Return features of the RBF kernel, or of `kernel`, with landmarks among the rows of z."""
    scaled = (z - z.mean(0)) / bandwidth
    halves = -0.5 * scaled.square().sum(1)

    def column_of(pivot: int) -> Tensor:
        if kernel:
            return kernel(z, z[pivot : pivot + 1])[:, 0]
        return torch.addmv(halves + halves[pivot], scaled, scaled[pivot]).clamp_(-200.0, 0.0).exp_()

    diagonal = (
        torch.cat([kernel(b, b).diagonal() for b in z.split(256)]) if kernel else z.new_ones(len(z))
    )
    factor, pivots = pivoted_cholesky(diagonal, column_of, tolerance=tolerance, max_rank=max_rank)
    identity = torch.eye(len(pivots), dtype=z.dtype, device=z.device)
    mix = torch.linalg.solve_triangular(factor[pivots].T, identity, upper=True)
    return KernelMap(z[pivots], mix, bandwidth)
