"""The two SMM objectives on raw values, for use outside the Lightning modules."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, as_batch
from smm_lightning.data.parts import as_columns
from smm_lightning.errors import check_choice, check_count, check_number
from smm_lightning.maths import games, profiles
from smm_lightning.maths.derivatives import (
    LAPLACIANS,
    RowFunction,
    Smoothed,
    Step,
    leaves_inference_mode,
    smooth,
    transport_metric,
    transport_step,
)
from smm_lightning.maths.games import instrument_penalty
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.seeds import seeded
from smm_lightning.nuisance.features import kernel_map
from smm_lightning.wrapping.calling import Caller, MomentFn, apply_moment, check_adversary_output
from smm_lightning.wrapping.networks import dtype_of, evaluating
from smm_lightning.wrapping.probing import PROBE_ROWS, choose_laplacian, find_forms, precise_copy

__all__ = ["kernel_smm_profile", "smm_objective"]

Network = Callable[..., Tensor]


def _caller(network: Network, like: Tensor, x: Any) -> Caller:
    fallback = like.dtype if like.is_floating_point() else None
    caller = replace(Caller.of(network), dtype=dtype_of(network, fallback))
    return caller if x is None else replace(caller, forms=find_forms(caller, like, x, "network"))


def _smoothed(
    caller: Caller,
    build: Callable[[Caller], RowFunction],
    inputs: list[Tensor],
    x: Any,
    steps: list[Step],
    mode: str,
    num_probes: int = 1,
) -> Smoothed:
    if mode == "auto":

        def experiment(copy: Caller) -> tuple[RowFunction, list, list[Step]]:
            few = spread(torch.arange(len(inputs[0]), device=inputs[0].device), PROBE_ROWS)
            rows = [*(w[few].to(copy.dtype) for w in inputs), None if x is None else x[few]]
            return build(copy), rows, [*steps, None]

        with seeded(0, inputs[0].device), torch.enable_grad():
            mode = choose_laplacian(mode, precise_copy(caller, inputs[0], x), experiment, "model")
    inputs = [w.to(caller.dtype) for w in inputs]
    return smooth(build(caller), [*inputs, x], [*steps, None], mode, num_probes=num_probes)


def _moments(
    model: Network,
    first_stage: Network | None,
    rows: Batch,
    steps: list[Step],
    moment_fn: MomentFn | None,
    mode: str,
    num_probes: int = 1,
) -> tuple[Smoothed, Tensor, Tensor]:
    """Return ψ_Δ(f), and ψ and ε J Γ⁻¹ Jᵀ at the first stage."""

    def psi(caller: Caller) -> RowFunction:
        return lambda t, y, x: apply_moment(caller(t, x), y, moment_fn)

    frozen = _caller(model if first_stage is None else first_stage, rows.t, rows.x)
    with evaluating(frozen.network):
        inputs = [rows.t.to(frozen.dtype), rows.y.to(frozen.dtype), rows.x]
        value, metric = transport_metric(psi(frozen), inputs, [*steps, None])
    live = _smoothed(
        _caller(model, rows.t, rows.x), psi, [rows.t, rows.y], rows.x, steps, mode, num_probes
    )
    return live, value, metric


@leaves_inference_mode
def smm_objective(
    model: Network,
    instrument_net: Network,
    t: Tensor,
    y: Tensor,
    z: Tensor,
    *,
    x: Any = None,
    first_stage: Network | None = None,
    epsilon: float,
    reg: float,
    gamma_t: float = 1.0,
    gamma_y: float = math.inf,
    gamma_z: float = math.inf,
    laplacian: str = "exact",
    num_probes: int = 1,
    moment_fn: MomentFn | None = None,
) -> Tensor:
    """Return the Neural-SMM objective O(f, h), differentiable in both networks.

    With Ψ = ψ(t, y; f)ᵀh(z) and w over t, y and z, O is the mean over rows of

        Ψ(f) + (ε/2) Σ_w Δ_w Ψ(f) / γ_w − (ε/2) Σ_w ‖∇_w Ψ(f̃)‖² / γ_w − (λ/2) ‖h(z)‖².

    Args:
        model: f, which minimises O.
        instrument_net: h, which maximises O.
        t: Treatments, of any trailing shape.
        y: Outcomes.
        z: Instruments, of any trailing shape.
        x: Covariates, which both networks get as in the modules. They are not moved.
        first_stage: f̃, run in eval mode. By default f, held constant.
        epsilon: ε.
        reg: λ.
        gamma_t: Cost of transport in t; inf drops its terms.
        gamma_y: Cost of transport in y.
        gamma_z: Cost of transport in z.
        laplacian: "exact", "hutchinson", "antithetic", "none", or "auto", which tests the
            networks anew at every call.
        num_probes: Probes per row for "hutchinson" and "antithetic".
        moment_fn: ψ(prediction, y); by default y − prediction.
    """
    check_number("reg", reg, zero=True)
    check_choice("laplacian", laplacian, LAPLACIANS)
    check_count("num_probes", num_probes)
    rows, z_step = as_batch((t, y, z, x)), transport_step(epsilon, gamma_z, "gamma_z")
    steps: list[Step] = [
        transport_step(epsilon, gamma_t, "gamma_t"),
        transport_step(epsilon, gamma_y, "gamma_y"),
    ]
    psi, frozen, metric = _moments(
        model, first_stage, rows, steps, moment_fn, laplacian, num_probes
    )

    def outputs(caller: Caller) -> RowFunction:
        return lambda z, x: flat(caller(z, x))

    adversary = _caller(instrument_net, rows.z.to(psi.value), rows.x)
    h = _smoothed(adversary, outputs, [rows.z], rows.x, [z_step], laplacian, num_probes)
    check_adversary_output(h.value, psi.value)
    z = rows.z.to(adversary.dtype)
    plain = h.value if z_step is None or h.correction is not None else outputs(adversary)(z, rows.x)
    value = games.moment_term(psi, h) - games.quadratic_penalty(metric, plain)
    if z_step is not None:
        value = value - instrument_penalty(outputs(adversary), frozen, z, rows.x, z_step)
    return (value - games.norm_penalty(plain, reg)).mean()


@leaves_inference_mode
def kernel_smm_profile(
    model: Network,
    t: Tensor,
    y: Tensor,
    z: Tensor,
    *,
    x: Any = None,
    first_stage: Network | None = None,
    epsilon: float,
    reg: float,
    bandwidth: float,
    gamma_t: float = 1.0,
    gamma_y: float = math.inf,
    laplacian: str = "exact",
    moment_fn: MomentFn | None = None,
) -> Tensor:
    """Return the Kernel-SMM profile R(f) = ½ bᵀ(G + (λ/ε) I)⁻¹b, in float64.

    Here b = mean[φ(z) ⊗ ψ_Δ(f)] and G = mean[φφᵀ ⊗ J Γ⁻¹ Jᵀ] at f̃, where φ factors the RBF
    kernel on z and x of width `bandwidth` to 1e-13, at a rank of at most 2048. The other
    arguments are those of `smm_objective`.
    """
    check_number("epsilon", epsilon)
    check_number("reg", reg, zero=True)
    check_number("bandwidth", bandwidth)
    check_choice("laplacian", laplacian, LAPLACIANS)
    rows = as_batch((t, y, z, x))
    steps: list[Step] = [
        transport_step(epsilon, gamma_t, "gamma_t"),
        transport_step(epsilon, gamma_y, "gamma_y"),
    ]
    psi, _, metric = _moments(model, first_stage, rows, steps, moment_fn, laplacian)
    z, weight = flat(rows.z).detach().double(), rows.shares()
    if rows.x is not None:
        z = torch.cat([z, as_columns(rows.x).detach()], 1)
    phi = kernel_map(spread(z, 8192), bandwidth, tolerance=1e-13, max_rank=2048)(z)
    gram = profiles.metric_sum(phi, metric.double() / epsilon, weight)
    moments = profiles.moment_sum(phi, psi.total().double(), weight)
    return profiles.profile(moments, profiles.weighting(gram, reg / epsilon))
