"""The part of a row's instrument that comes from its own ∂ψ/∂θ, or from that of its cluster.

Their confounding comes with it, and pulls the estimate toward least squares. Taking it out is
Ackerberg and Devereux's (2009) jackknife, less what as many instruments as θ would leave.
"""

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.grouping import groupings
from smm_lightning.maths import profiles
from smm_lightning.maths.leverage import Leverage
from smm_lightning.maths.linalg import inverse_root
from smm_lightning.start.gmm import BLOCK_ROWS, GMM


def own_share(gmm: GMM, rows: Batch, instruments: Tensor, pulls: Tensor) -> Tensor:
    """Return the share of each row's ∂ψ/∂θ that spare instruments put into its own a."""
    features = map(gmm.features, gmm.blocks)
    of_all = torch.cat([profiles.leverage(own, gmm.weighting, 0) for own in features])
    of_all, of_needed = (
        rows.unit_shares() / rows.panel.kept() * leverage.mean(1)
        for leverage in (of_all.diagonal(dim1=1, dim2=2), -(pulls * instruments).sum(2))
    )
    share = (of_all - of_needed) / (1 - of_needed).clamp_min(1e-3)
    return share.where(share > 1e-9, 0).clamp_max(1)


def _of_clusters(
    gmm: GMM, rows: Batch, instruments: Tensor, jacobian: Tensor, labels: Tensor
) -> Tensor:
    root, outcomes = rows.shares().sqrt()[:, None], jacobian.shape[1]
    needed = inverse_root(torch.einsum("n,nmp,nmq->pq", rows.shares(), instruments, jacobian))
    blocks = labels.unique(return_inverse=True)[1] % (len(rows) // BLOCK_ROWS + 1)
    part = torch.empty_like(jacobian)
    for outcome in range(outcomes):
        values, axes = torch.linalg.eigh(gmm.weighting[outcome::outcomes, outcome::outcomes])
        for picks in (blocks == block for block in blocks.unique()):
            features = gmm.features(rows[picks]) @ (axes * values.clamp_min(0).sqrt())
            of_all, of_needed = (
                Leverage(root[picks] * basis, labels[picks])
                for basis in (features, instruments[picks, outcome] @ needed)
            )
            slopes = jacobian[picks, outcome]
            left = of_all.apply(lambda leverage: 1 - leverage, root[picks] * slopes)
            left = of_needed.apply(lambda leverage: 1 / (1 - leverage).clamp_min(1e-3), left)
            part[picks, outcome] = slopes - left / root[picks]
    return part


def own_part(gmm: GMM, rows: Batch, instruments: Tensor, jacobian: Tensor, share: Tensor) -> Tensor:
    """Return that part, in the instruments' shape (n, m, p), given the rows' `own_share`."""
    if rows.cluster is None or not share.any():
        return share[:, None, None] * jacobian
    clusterings = [own.labels for own in groupings(rows) if own.time is None]
    first, *others = (
        _of_clusters(gmm, rows, instruments, jacobian, labels)
        for labels in clusterings
        if labels is not None
    )
    # The last grouping is of the rows that share both clusters.
    return first + others[0] - others[1] if others else first
