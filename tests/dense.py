"""The paper's formulas, row by row and with full matrices. Nothing here uses the package."""

import torch
from torch.autograd.functional import hessian, jacobian


def residual(prediction, y):
    return y - prediction


def row_moment(model, moment_fn=residual):
    return lambda t, y: moment_fn(model(t[None]), y[None]).flatten()


def laplacian(fn, w):
    return hessian(fn, w, create_graph=True).reshape(w.numel(), -1).trace()


def objective(model, adversary, first_stage, rows, epsilon, reg, gammas, moment_fn=residual):
    """O(f, h), with the Laplacian and the gradient of the product ψᵀh."""

    def product(network, row, index):
        def of_one_argument(w):
            t, y, z = (w if i == index else value for i, value in enumerate(row))
            return row_moment(network, moment_fn)(t, y) @ adversary(z[None]).flatten()

        return of_one_argument

    total = 0
    for row in zip(*rows, strict=True):
        total += product(model, row, 0)(row[0]) - reg / 2 * adversary(row[2][None]).square().sum()
        for index, gamma in enumerate(gammas):
            if gamma != torch.inf:
                slope = jacobian(product(first_stage, row, index), row[index], create_graph=True)
                curvature = laplacian(product(model, row, index), row[index])
                total += epsilon / (2 * gamma) * (curvature - slope.square().sum())
    return total / len(rows[0])


def gram(z, bandwidth):
    return torch.exp(-(z[:, None] - z).square().sum(2) / (2 * bandwidth**2))


def median_distance(z):
    distances = torch.pdist(z)
    return float(distances[distances > 0].quantile(0.5))


def kernel_profile(model, first_stage, rows, epsilon, reg, bandwidth, gamma_t, gamma_y):
    """The theorem's ψ_Δᵀ L (Q + (λ/ε) L)⁻¹ L ψ_Δ / (2n²)."""
    (n, m), psi, smoothed, blocks = rows[1].shape, row_moment(model), [], []
    for t, y in zip(*rows[:2], strict=True):
        bends = [laplacian(lambda t, y=y, k=k: psi(t, y)[k], t) for k in range(m)]
        smoothed.append(psi(t, y) + epsilon / (2 * gamma_t) * torch.stack(bends))
        by_t, by_y = jacobian(row_moment(first_stage), (t, y))
        blocks.append(by_t @ by_t.T / gamma_t + by_y @ by_y.T / gamma_y)
    kernel = torch.kron(gram(rows[2], bandwidth), torch.eye(m))
    q = kernel @ torch.block_diag(*blocks) @ kernel / n
    pulled = kernel @ torch.cat(smoothed)
    return pulled @ torch.linalg.solve(q + reg / epsilon * kernel, pulled) / (2 * n**2)


def mmr(psi, z, bandwidth, weight=None, unbiased=False):
    weight = torch.ones(len(z)).double() if weight is None else weight.double()
    pairs = torch.outer(weight, weight)
    if unbiased:
        pairs.fill_diagonal_(0)
    return (pairs * (psi @ psi.T) * gram(z, bandwidth)).sum() / pairs.sum()
