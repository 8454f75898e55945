"""The maximum moment restriction as a torchmetrics metric."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from smm_lightning.data.batch import as_rows, check_row_counts
from smm_lightning.errors import check_number
from smm_lightning.maths.kernels import canonical_order
from smm_lightning.maths.linalg import flat
from smm_lightning.objectives.discrepancy import Gram, mmr

__all__ = ["MMR"]


class MMR(Metric):
    """Σᵢⱼ ψᵢᵀψⱼ k(zᵢ, zⱼ) / n² over all rows seen, with the RBF kernel k.

    Beyond 4096 rows the kernel is replaced by a low-rank factor, so the cost is linear.

    Args:
        bandwidth: σ of the kernel; by default the median distance between distinct points.
        unbiased: Leave out the terms i = j, and divide by n(n − 1).
        **kwargs: Passed to `torchmetrics.Metric`.

    Example:
        >>> metric = MMR(bandwidth=1.0)
        >>> metric.update(torch.tensor([1.0, 3.0]), torch.zeros(2))
        >>> float(metric.compute())
        4.0
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    rows: list[Tensor]
    layout: Tensor

    def __init__(
        self, bandwidth: float | None = None, *, unbiased: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if bandwidth is not None:
            check_number("bandwidth", bandwidth)
        self.bandwidth, self.unbiased = bandwidth, unbiased
        # Rows are kept as float64 bit patterns in flat int64 vectors: a
        # rank without rows then syncs like any other, and casting the metric cannot round them.
        self.add_state("rows", [], dist_reduce_fx="cat")
        self.add_state("layout", torch.zeros(2, dtype=torch.long), dist_reduce_fx="max")

    def update(self, residual: Tensor, z: Tensor, weight: Tensor | None = None) -> None:
        """Add rows: residuals of shape (n,) or (n, m), instruments, and optional weights."""
        given = {"residual": residual, "z": z}
        given["weight"] = torch.ones(len(z), device=z.device) if weight is None else weight
        columns = {name: flat(as_rows(name, v)).detach().double() for name, v in given.items()}
        check_row_counts(columns)
        self.rows.append(torch.cat(list(columns.values()), 1).flatten().view(torch.long))
        self.layout = self.layout.new_tensor([columns["residual"].shape[1], columns["z"].shape[1]])

    def sync(self, *args: Any, **kwargs: Any) -> None:
        if isinstance(self.rows, list) and not self.rows:
            self.rows.append(self.layout.new_empty(0))
        super().sync(*args, **kwargs)

    def compute(self) -> Tensor:
        """Return the metric, in float64."""
        widths = [*self.layout.tolist(), 1]
        if not widths[0]:
            raise ValueError("MMR has seen no rows. Call update(residual, z) first.")
        rows = dim_zero_cat(self.rows).view(torch.float64).reshape(-1, sum(widths))
        residual, z, weight = rows[rows[:, -1] != 0].split(widths, 1)
        order = canonical_order(z)
        gram = Gram(z[order], self.bandwidth)
        return mmr(gram, residual[order], weight[order, 0] / weight.sum(), unbiased=self.unbiased)
