import torch

from smm_lightning.nuisance.robust import fit_robust

LEAST = torch.tensor([1e-6], dtype=torch.float64)


def test_a_line_is_least_squares_on_the_rows_that_belong():
    x, noise = torch.randn(2000, 3, dtype=torch.float64), torch.randn(2000, 1)
    y = 5 + x @ x.new_tensor([[1], [-2], [0]]) + 0.1 * noise
    y[:500] += 1e6
    design = torch.cat([x, torch.ones(2000, 1)], 1)
    expected = design @ torch.linalg.lstsq(design[500:], y[500:]).solution
    mean, inflation = fit_robust(x, y, LEAST, with_curves=False)(x)
    torch.testing.assert_close(mean, expected, rtol=0, atol=0.015)
    leverage = (design @ (design[500:].T @ design[500:]).inverse() * design).sum(1, keepdim=True)
    ratio = (inflation.square() - 1) / leverage
    assert 1 < ratio.min() < ratio.max() < 1.5


def test_the_network_finds_a_product():
    x = torch.randn(2000, 2, dtype=torch.float64)
    truth = x[:, :1] * x[:, 1:] + (2 * x[:, :1]).sin()
    y = truth + 0.1 * torch.randn(2000, 1) + 50 * (torch.rand(2000, 1) < 0.1)
    assert (fit_robust(x, y, LEAST, network=True)(x)[0] - truth).abs().median() < 0.05
