"""Features φ(z, x) of the instruments, in which a kernel adversary is linear.

Ranks that add up sums over these features all take rank zero's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import agreed
from smm_lightning.data.ranks import ALONE, Ranks
from smm_lightning.maths.kernels import Kernel, median_bandwidth, spread
from smm_lightning.maths.linalg import (
    EXACT,
    cross,
    inverse_root,
    principal_axes,
    regress,
    with_constant,
)
from smm_lightning.maths.panel import Panel
from smm_lightning.nuisance.features import FeatureMap, kernel_map
from smm_lightning.objectives.design import CovariateSpace, Design

DEFAULT_RIDGE = 1e-3
# With a covariate space the kernel is k(z, z′) + this × k((z, x), (z′, x′)). At full weight, many
# covariates would turn one instrument into a crowd of weak interactions.
INTERACTION_SHARE = 0.03


@dataclass
class Basis(FeatureMap):
    """Features that are uncorrelated within any fixed effects, with second moments `values`.

    With a covariate space, the first `own` features are the model's own functions of x, and the
    rest keep only what varies with z given x.
    """

    raw: Callable[[Tensor], Tensor]
    axes: Tensor
    values: Tensor
    covariates: CovariateSpace | None = None
    covariate_axes: Tensor | None = None
    own: int = 0
    # The second moment of the last features before the rank's cap, or zero if it was not reached.
    cut: float = 0.0

    def __call__(self, u: Tensor) -> Tensor:
        phi = self.raw(u) @ self.axes
        if self.covariates is None or self.covariate_axes is None:
            return phi
        return torch.addmm(phi, self.covariates(u), self.covariate_axes)

    def whitened(self, u: Tensor, ridge: float) -> Tensor:
        return self(u) / (self.values + ridge).sqrt()


def principal_basis(
    raw: Callable[[Tensor], Tensor],
    u: Tensor,
    panel: Panel,
    space: CovariateSpace | None,
    ranks: Ranks,
) -> Basis:
    phi, weight = panel.within(raw(u)), panel.shares
    floor = 1e-14 * float(weight @ phi.square().sum(1))
    if space is None:
        values, axes = ranks.first_object(principal_axes(phi, weight, floor))
        return Basis(raw, axes, values)
    dictionary, both = panel.within(space(u)), torch.cat([space.own, space.other], 1)
    explained = both @ regress(phi, dictionary @ both, weight)
    values, axes = ranks.first_object(principal_axes(phi - dictionary @ explained, weight, floor))
    own = space.own.shape[1]
    return Basis(
        raw,
        torch.cat([axes.new_zeros(len(axes), own), axes], 1),
        torch.cat([values.new_ones(own), values]),
        space,
        torch.cat([space.own, -explained @ axes], 1),
        own,
    )


def kernel_basis(
    u: Tensor,
    panel: Panel,
    space: CovariateSpace | None,
    *,
    bandwidth: float,
    tolerance: float,
    max_rank: int,
    kernel: Kernel | None = None,
    ranks: Ranks = ALONE,
) -> Basis:
    """Return the low-rank features of the RBF kernel, or of `kernel`."""
    candidates = spread(u)
    features = kernel_map(
        candidates, bandwidth, tolerance=tolerance, max_rank=max_rank, kernel=kernel
    )
    features = agreed(features, ranks)
    raw: Callable[[Tensor], Tensor] = partial(features, kernel=kernel)
    share = 1.0
    if space is not None and kernel is None:
        z, share = candidates[:, : space.z_width], INTERACTION_SHARE
        main = kernel_map(z, median_bandwidth(z), tolerance=tolerance, max_rank=max_rank // 2 + 1)
        main = agreed(main, ranks)

        def raw(u: Tensor) -> Tensor:
            return torch.cat([main(u[:, : space.z_width]), share**0.5 * features(u)], 1)

    basis = principal_basis(raw, u, panel, space, ranks)
    if len(features.mix) == max_rank < len(candidates):
        basis.cut = share * float(features(candidates, kernel)[:, -5:].square().mean())
    return basis


def whitened_basis(
    raw: Callable[[Tensor], Tensor],
    u: Tensor,
    panel: Panel,
    space: CovariateSpace | None = None,
    ranks: Ranks = ALONE,
) -> Basis:
    """Return an orthonormal basis of given features, so that no column's scale matters."""
    columns, weight = panel.within(raw(u)), panel.shares
    root = ranks.first_object(inverse_root(cross(columns, columns, weight), EXACT))
    return principal_basis(lambda u: raw(u) @ root, u, panel, space, ranks)


def spline_basis(
    u: Tensor, panel: Panel, space: CovariateSpace | None, ranks: Ranks = ALONE
) -> Basis:
    """Return additive cubic splines with knots at the quartiles; linear past 32 columns."""
    width = space.z_width if space else u.shape[1]
    if width > 32:
        return whitened_basis(lambda u: with_constant(u[:, :width]), u, panel, space, ranks)
    knots = u[:, :width].quantile(u.new_tensor([0.25, 0.5, 0.75]), dim=0)

    def splines(u: Tensor) -> Tensor:
        u = u[:, :width]
        return with_constant(torch.cat([u, u**2, u**3, *((u - k).relu() ** 3 for k in knots)], 1))

    return whitened_basis(splines, u, panel, space, ranks)


def scoring_basis(
    design: Design, rows: Batch, *, parametric: bool, ranks: Ranks = ALONE
) -> tuple[Basis, float]:
    """Return the features and the ridge with which candidate fits are compared.

    A network can be wrong in finer detail than a parametric model, so its kernel is narrower.
    """
    u = design.units.instruments(rows)
    bandwidth = median_bandwidth(u) * (1.0 if parametric else 0.5)
    basis = kernel_basis(
        u,
        rows.panel,
        design.covariates,
        bandwidth=bandwidth,
        tolerance=1e-7,
        max_rank=192,
        ranks=ranks,
    )
    return basis, DEFAULT_RIDGE if parametric else 1e-4
