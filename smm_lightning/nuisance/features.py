"""Feature maps: functions of columns that are fitted on a sample, and apply to any rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smm_lightning.data.packing import Stored
from smm_lightning.maths.kernels import Kernel, pivoted_cholesky, rbf
from smm_lightning.maths.linalg import principal_axes


class FeatureMap(Stored):
    """Maps rows of columns to rows of features."""

    def __call__(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def on_each(self, columns: Tensor) -> Tensor:
        """Apply a map of one column to each of them, side by side."""
        return self(columns.reshape(-1, 1)).reshape(len(columns), -1)


@dataclass(frozen=True)
class Whitening(FeatureMap):
    """Centres columns, and turns them to a few uncorrelated axes."""

    shift: Tensor
    axes: Tensor

    @classmethod
    def of(cls, columns: Tensor, weight: Tensor, most: int | None = None) -> "Whitening":
        """Give each axis a variance of one, or only the `most` leading axes that in total."""
        centre = weight @ columns
        values, axes = principal_axes(columns - centre, weight, 1e-12 if most else 1e-6)
        axes = axes[:, :most] / (values[:most].sum() if most else values).sqrt()
        return cls(-centre @ axes, axes)

    def __call__(self, columns: Tensor) -> Tensor:
        return torch.addmm(self.shift, columns, self.axes)


@dataclass
class KernelMap(FeatureMap):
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


def soft_steps(columns: Tensor, count: int = 7) -> Tensor:
    """Return standardised columns, then `count` smooth steps in each."""
    knots = torch.linspace(count / 2, -count / 2, count, dtype=columns.dtype, device=columns.device)
    steps = torch.add(knots, columns[:, :, None], alpha=count / 5).tanh_()
    return torch.cat([columns, steps.flatten(1)], 1)
