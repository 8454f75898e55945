import math

import dense
import pytest
import torch
from helpers import linear, mlp
from torch import nn

from smm_lightning.functional import kernel_smm_profile, smm_objective

INF = math.inf


def draw(n, t_shape=(3,), outcomes=2, instruments=2):
    shapes = (t_shape, (outcomes,), (instruments,))
    return [torch.randn(n, *shape, dtype=torch.float64) for shape in shapes]


def players(inputs=3, outcomes=2):
    sizes = [(inputs, 5, outcomes), (2, 5, outcomes), (inputs, 5, outcomes)]
    return [
        nn.Sequential(nn.Flatten(), mlp(*size, activation=nn.Tanh, seed=seed)).double()
        for seed, size in enumerate(sizes)
    ]


def value_and_gradients(value, *networks):
    parameters = [p for network in networks for p in network.parameters()]
    return [value, *torch.autograd.grad(value, parameters, materialize_grads=True)]


def curved(prediction, y):
    return torch.sin(y - prediction) + 0.1 * y**2


@pytest.mark.parametrize(
    ("gammas", "shape", "outcomes", "moment_fn"),
    [
        ((1.0, INF, INF), (1,), 1, dense.residual),
        ((0.5, 2.0, 3.0), (3,), 2, dense.residual),
        ((2.0, 0.7, 1.5), (2, 2), 2, curved),
        ((INF, 1.0, INF), (3,), 1, curved),
        ((INF, INF, 1.0), (3,), 2, dense.residual),
    ],
)
def test_objective_matches_the_dense_version(gammas, shape, outcomes, moment_fn):
    (f, h, first), rows = players(math.prod(shape), outcomes), draw(6, shape, outcomes)
    options = dict(zip(("gamma_t", "gamma_y", "gamma_z"), gammas, strict=True))
    ours = smm_objective(
        f, h, *rows, first_stage=first, epsilon=0.3, reg=0.2, moment_fn=moment_fn, **options
    )
    expected = dense.objective(f, h, first, rows, 0.3, 0.2, gammas, moment_fn)
    torch.testing.assert_close(
        value_and_gradients(ours, f, h), value_and_gradients(expected, f, h), rtol=0, atol=1e-9
    )


def test_the_default_first_stage_is_the_model_held_constant():
    (f, h, _), twin, rows = players(), players()[0], draw(5)
    ours = smm_objective(f, h, *rows, epsilon=0.3, reg=0.2)
    expected = dense.objective(f, h, twin, rows, 0.3, 0.2, (1.0, INF, INF))
    torch.testing.assert_close(value_and_gradients(ours, f, h), value_and_gradients(expected, f, h))


@pytest.mark.parametrize(("mode", "epsilon"), [("hutchinson", 0.5), ("antithetic", 1e-3)])
def test_random_laplacians_are_unbiased(mode, epsilon):
    (f, h, _), rows = players(), draw(4)
    options = {"epsilon": epsilon, "reg": 0.0, "gamma_y": 2.0, "gamma_z": 1.0, "moment_fn": curved}

    def term(laplacian, copies=1):
        many = [values.repeat(copies, 1) for values in rows]
        return smm_objective(f, h, *many, laplacian=laplacian, num_probes=2, **options).detach()

    exact = term("exact") - term("none")
    draws = torch.stack([term(mode, 500) for _ in range(20)]) - term("none")
    error = draws.std() / 20**0.5
    assert 0 < error < 0.02 * exact.abs()
    assert (draws.mean() - exact).abs() < 4 * error


def test_the_unexpanded_dual_approaches_the_expansion():
    """−log E exp(−Ψ) under N(ξ, εΓ⁻¹) differs from Ψ by the expansion's terms, up to O(ε²)."""
    (f, h, _), rows, gammas = players(), draw(4), (1.0, 2.0, 0.5)
    noise = torch.randn(100_000, 7, dtype=torch.float64)
    # Matching the first three moments leaves Monte-Carlo error only in the O(ε²) terms.
    noise = noise @ torch.linalg.inv(torch.linalg.cholesky(noise.T @ noise / len(noise))).T
    noise = torch.cat([noise, -noise]).split([3, 2, 2], 1)
    gaps = []
    for epsilon in (0.1, 0.01, 0.001):
        with torch.no_grad():
            t, y, z = (
                w[:, None] + (epsilon / gamma) ** 0.5 * v
                for w, v, gamma in zip(rows, noise, gammas, strict=True)
            )
            dual = -torch.exp(-((y - f[1](t)) * h[1](z)).sum(2)).mean(1).log().mean()
            plain = ((rows[1] - f(rows[0])) * h(rows[2])).sum(1).mean()
        expansion = smm_objective(f, h, *rows, epsilon=epsilon, reg=0, gamma_y=2.0, gamma_z=0.5)
        gaps.append(float(((dual - expansion) / (expansion - plain)).abs().detach()))
    assert gaps[0] > 5 * gaps[1] > 25 * gaps[2]
    assert gaps[2] < 0.01


@pytest.mark.parametrize("mode", ["exact", "hutchinson", "antithetic", "auto"])
def test_a_linear_model_has_no_laplacian(mode):
    f, h, rows = linear(3, 2).double(), players()[1], draw(8)
    values = [smm_objective(f, h, *rows, epsilon=1, reg=1, laplacian=m) for m in (mode, "none")]
    torch.testing.assert_close(*values)


def test_flat_outcomes_and_outputs_do_not_broadcast():
    (f, h, _), (t, y, z) = players(outcomes=1), draw(8, outcomes=1)
    expected = smm_objective(f, h, t, y, z, epsilon=0.1, reg=1)
    for model, outcome in [(f, y[:, 0]), (lambda t: f(t)[:, 0], y)]:
        torch.testing.assert_close(
            smm_objective(model, h, t, outcome, z, epsilon=0.1, reg=1), expected
        )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("laplacian", ["exact", "auto"])
def test_values_do_not_depend_on_the_grad_mode(laplacian, mode):
    (f, h, _), options = players(), {"epsilon": 0.3, "reg": 0.2, "laplacian": laplacian}

    def values():
        torch.manual_seed(0)
        rows = draw(8)
        kernel = kernel_smm_profile(f, *rows, bandwidth=1.0, **options)
        return [smm_objective(f, h, *rows, gamma_z=1.0, **options).item(), kernel.item()]

    with mode():
        found = values()
    assert found == pytest.approx(values(), rel=1e-12)


def test_no_saved_tensor_grows_faster_than_the_batch():
    (f, h, _), sizes = players(), []

    def note(tensor):
        sizes.append(tensor.numel())
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        smm_objective(f, h, *draw(500), epsilon=0.1, reg=1, gamma_y=1, gamma_z=1)
    assert max(sizes) <= 500 * 5


@pytest.mark.parametrize("norm", [nn.LayerNorm(4), nn.BatchNorm1d(4)])
def test_autograd_laplacians_refuse_norms_with_wrong_third_derivatives(norm):
    f = nn.Sequential(nn.Linear(3, 4), norm, nn.Tanh(), nn.Linear(4, 2)).double()
    with pytest.raises(ValueError, match="antithetic"):
        smm_objective(f, players()[1], *draw(8), epsilon=0.1, reg=1)


def test_antithetic_evaluations_share_one_dropout_mask():
    f, h, rows = nn.Sequential(nn.Dropout(), linear(3, 2)).double(), players()[1], draw(2000)
    rows[0] *= 0
    values = [
        smm_objective(f, h, *rows, epsilon=100.0, reg=1, laplacian=m)
        for m in ("antithetic", "none")
    ]
    torch.testing.assert_close(*values)


@pytest.mark.parametrize(("outcomes", "gamma_y"), [(1, INF), (2, INF), (3, 0.5)])
def test_kernel_profile_matches_the_theorem(outcomes, gamma_y):
    (f, _, first), rows = players(outcomes=outcomes), draw(15, outcomes=outcomes)
    options = {"epsilon": 0.1, "reg": 0.003, "bandwidth": 0.7, "gamma_t": 2.0, "gamma_y": gamma_y}
    ours = kernel_smm_profile(f, *rows, first_stage=first, **options)
    expected = dense.kernel_profile(f, first, rows, **options)
    torch.testing.assert_close(
        value_and_gradients(ours, f), value_and_gradients(expected, f), rtol=1e-6, atol=1e-10
    )


def test_kernel_profile_takes_a_discrete_instrument():
    (f, _, _), (t, y, _) = players(), draw(30)
    z = torch.randint(2, (30,))
    assert 0 < kernel_smm_profile(f, t, y, z, epsilon=0.1, reg=0.01, bandwidth=1.0) < INF


@pytest.mark.parametrize(
    "bad", [{"epsilon": -1}, {"reg": math.nan}, {"gamma_t": 0}, {"laplacian": "fast"}]
)
def test_bad_hyperparameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        smm_objective(*players()[:2], *draw(4), **{"epsilon": 0.1, "reg": 1, **bad})
