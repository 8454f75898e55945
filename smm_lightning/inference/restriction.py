"""Testing E[ψ | z, x] = 0."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.sample import Sample
from smm_lightning.inference.debiased import Debiased
from smm_lightning.inference.joint_test import joint_pvalue
from smm_lightning.maths.linalg import cross, for_each_outcome, orthonormal, products, with_constant
from smm_lightning.maths.variance import wald_pvalue
from smm_lightning.objectives.basis import scoring_basis
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment

# The linear moments get this share of the test's level: an invalid instrument mostly shows there.
LINEAR_SHARE = 0.9
EXTRA_FEATURES = 5
MAX_LINEAR_FEATURES = 64


def _moments(phi: Tensor, columns: Tensor, weight: Tensor) -> Tensor:
    """Return mean[φ ⊗ column] for columns of shape (n, m, k)."""
    means = cross(phi, columns.flatten(1), weight)
    return means.view(phi.shape[1] * columns.shape[1], columns.shape[2])


def _identified(phi: Tensor, jacobian: Tensor, weight: Tensor) -> Tensor:
    """Return ∂ψ/∂θ along orthonormal directions of θ that move the moments."""
    each = weight.repeat_interleave(jacobian.shape[1])
    slopes = orthonormal(jacobian.flatten(0, 1), each).unflatten(0, jacobian.shape[:2])
    _, values, axes = torch.linalg.svd(_moments(phi, slopes, weight), full_matrices=False)
    return slopes @ axes[values > 1e-7].T


def _most_favourable(
    phi: Tensor, psi: Tensor, slopes: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ψ at the θ under which φ explains least of it, as LIML does, and its slopes there.

    That keeps a test's level with weak or many instruments. The slopes lose their part along ψ, so
    that the confounding has no say in which moments are tested.
    """
    psi = psi - slopes @ torch.einsum("n,nm,nmp->p", weight, psi, slopes)
    psi = psi / (weight @ psi.square().sum(1)).sqrt().clamp_min(1e-150)
    both = torch.cat([slopes, psi[:, :, None]], 2)
    mix = torch.linalg.svd(_moments(phi, both, weight), full_matrices=False)[2][-1]
    psi = both @ mix
    return psi, slopes - psi[:, :, None] * mix[:-1]


def moment_test(
    phi: Tensor,
    psi: Tensor,
    rows: Batch,
    jacobian: Tensor | None,
    inflation: float = 1.0,
    *,
    textbook: bool,
) -> float:
    """Return the p-value of mean[φ ⊗ ψ] = 0, or NaN if none of it can be tested.

    Only combinations that θ cannot move are tested, so it does not matter how θ was estimated.
    By the `textbook`, it is the larger of Sargan's and the robust p-value.
    """
    weight = rows.shares()
    psi = rows.panel.within(psi)
    phi, outcomes = orthonormal(rows.panel.within(phi), weight, 1e-20), psi.shape[1]
    contrasts, rank = torch.eye(phi.shape[1] * outcomes).to(phi), 0
    if jacobian is not None:
        jacobian = _identified(phi, rows.panel.within(jacobian), weight)
        rank = jacobian.shape[2]
        if rank < len(contrasts) and not textbook:
            psi, jacobian = _most_favourable(phi, psi, jacobian, weight)
        contrasts = torch.linalg.svd(_moments(phi, jacobian, weight))[0]
    if rank == len(contrasts):
        return math.nan
    if not textbook:
        weights = (phi @ contrasts.reshape(phi.shape[1], -1)).view(len(phi), outcomes, -1)
        basis, weights = weights.tensor_split([rank], 2)
        return joint_pvalue(weights, psi, basis, rows, inflation)
    contrasts = contrasts[:, rank:]
    scores = weight[:, None] * products(phi, psi) @ contrasts
    pooled = torch.kron(cross(phi, phi, weight * rows.unit_shares()), cross(psi, psi, weight))
    pooled = pooled / rows.panel.kept().mean()
    tails = []
    for variance in (rows.covariance(scores), contrasts.T @ pooled @ contrasts):
        tails.append(wald_pvalue(scores.sum(0), inflation * variance))
    return max(tails)


def restriction_pvalue(
    design: Design,
    psi: Tensor,
    rows: Batch,
    jacobian: Tensor | None,
    inflation: float = 1.0,
    controls: Tensor | None = None,
    *,
    textbook: bool,
) -> float:
    """Test the linear moments and a few leading kernel features, by Bonferroni's rule.

    `controls` are further functions of x, which are their own instruments.
    """
    u, few = design.units.instruments(rows), rows.subpanel(8192)
    controls = u[:, :0] if controls is None else controls
    basis, _ = scoring_basis(design, few, parametric=jacobian is not None)
    count = max(basis.own, 0 if jacobian is None else jacobian.shape[2]) + EXTRA_FEATURES
    count = min(count, int((basis.values > 1e-8).sum()))
    phi = torch.cat([basis(block)[:, :count] for block in u.split(16384)])
    phi = torch.cat([phi, controls], 1)
    curved = moment_test(phi, psi, rows, jacobian, inflation, textbook=textbook)
    linear = math.nan
    if u.shape[1] <= MAX_LINEAR_FEATURES:
        phi = torch.cat([with_constant(u), controls], 1)
        linear = moment_test(phi, psi, rows, jacobian, inflation, textbook=textbook)
    if math.isnan(linear) or math.isnan(curved):
        return curved if math.isnan(linear) else linear
    return min(1.0, linear / LINEAR_SHARE, curved / (1 - LINEAR_SHARE))


def network_pvalue(
    moment: Moment,
    design: Design,
    samples: Sequence[Sample],
    debiased: Debiased | None,
    *,
    textbook: bool,
) -> float:
    """Test a network on the validation rows, if there are any.

    There the fit's own error adds to the moments' noise. On real data the level in x is always a
    little off, through no fault of z. So lines in x are not tested, and nor is what the `debiased`
    score has learnt of x.
    """
    rows = samples[-1].rows
    inflation = 1 + len(rows) / design.rows if len(samples) > 1 else 1.0
    psi, absorbed, learnt = moment.evaluate(rows), None, None
    if rows.x is not None:
        lines = with_constant(design.units.split(design.units.instruments(rows))[1])
        if debiased and debiased.covariates is not None:
            learnt = debiased.covariates[-len(rows) :, : debiased.means.shape[1] + psi.shape[1]]
            lines = torch.cat([lines, learnt], 1)
        absorbed = for_each_outcome(lines, psi.shape[1])
    return restriction_pvalue(design, psi, rows, absorbed, inflation, learnt, textbook=textbook)
