import pytest
import torch

from smm_lightning.nuisance.ridge import ridge


def test_the_ridge_maximises_the_dense_marginal_likelihood():
    x = torch.randn(40, 6, dtype=torch.float64)
    y = 0.3 * x[:, :1] + torch.randn(40, 1, dtype=torch.float64) + 5
    level, found = ridge(y, x, torch.full((40,), 1 / 40, dtype=torch.float64))
    a, b = x - x.mean(0), y - y.mean()

    def evidence(penalty):
        covariance = torch.eye(40) + a @ a.T / penalty
        misfit = (b.T @ torch.linalg.solve(covariance, b)).sum() / b.square().sum()
        return -20 * misfit.log() - covariance.logdet() / 2

    best = max(torch.logspace(-4, 6, 41, dtype=torch.float64), key=evidence)
    slopes = torch.linalg.solve(a.T @ a + best * torch.eye(6).double(), a.T @ b)
    assert found.evidence == pytest.approx(float(evidence(best)))
    torch.testing.assert_close(found.coefficients, slopes)
    torch.testing.assert_close(level, y.mean(0) - x.mean(0) @ slopes)
