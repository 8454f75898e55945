import torch

from smm_lightning.optim import OptimisticAdam


def test_steps_match_the_definition():
    theta = torch.randn(3, 2, dtype=torch.float64, requires_grad=True)
    optimizer = OptimisticAdam([theta], 0.1, betas=(0.5, 0.9))
    expected, mean, square, last = theta.detach().clone(), 0, 0, 0
    for step in range(1, 6):
        theta.grad = gradient = torch.randn_like(theta)
        optimizer.step()
        mean, square = 0.5 * mean + 0.5 * gradient, 0.9 * square + 0.1 * gradient**2
        direction = mean / (1 - 0.5**step) / ((square / (1 - 0.9**step)).sqrt() + 1e-8)
        expected, last = expected - 0.1 * (2 * direction - last), direction
        torch.testing.assert_close(theta.detach(), expected)


def test_decay_spares_biases_and_unused_parameters():
    used, bias, unused = (torch.ones(s, requires_grad=True) for s in [(2, 2), (2,), (2, 2)])
    used.grad, bias.grad = torch.ones(2, 2), torch.ones(2)
    OptimisticAdam([used, bias, unused], 0.1, weight_decay=1.0).step()
    torch.testing.assert_close(
        [v.mean() for v in (used, bias, unused)], [*torch.tensor([0.7, 0.8, 1])]
    )


def test_steps_too_small_for_bfloat16_add_up_as_in_float32():
    ends = []
    for dtype in (torch.bfloat16, torch.float32):
        weight = torch.full((4,), 0.5, dtype=dtype, requires_grad=True)
        optimizer = OptimisticAdam([weight], 1e-4)
        for _ in range(200):
            weight.grad = torch.ones_like(weight)
            optimizer.step()
        ends.append(weight.detach().float())
    torch.testing.assert_close(*ends, rtol=0, atol=2e-3)
    assert ends[0].max() < 0.485
