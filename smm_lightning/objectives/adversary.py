"""The instrument network, and what it is shown."""

from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.maths.derivatives import (
    Signs,
    Smoothed,
    smooth,
    transport_step,
)
from smm_lightning.maths.linalg import flat, regress
from smm_lightning.maths.vectors import assign, flatten, unflatten
from smm_lightning.nets import DefaultAdversary
from smm_lightning.objectives.plan import Plan, Rows
from smm_lightning.objectives.settings import Settings
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.jacobian import parameter_jacobian
from smm_lightning.wrapping.networks import evaluating, trainable


class Adversary:
    """Evaluates h on standardised instruments."""

    def __init__(self, caller: Caller, plan: Plan, settings: Settings) -> None:
        self.caller, self.plan, self.num_probes = caller, plan, settings.num_probes
        step = transport_step(settings.epsilon, settings.gamma_z, "gamma_z")
        self.step = step if settings.estimator.transports else None

    def inputs(self, rows: Batch, u: Tensor) -> tuple[Tensor, Any]:
        """Return z and x as the network takes them."""
        u, width = u.to(self.caller.dtype), self.plan.units.z_width
        z, x = (u, None) if rows.x is None else (u[:, :width], u[:, width:])
        if isinstance(self.caller.network, DefaultAdversary):
            return z, x
        raw_z, raw_x = self.plan.raw_inputs
        if x is not None:
            # Covariates in parts, or padded by batch, go to a network that takes them as they are.
            whole = isinstance(rows.x, Tensor) and rows.x.shape[1:].numel() == x.shape[1]
            if raw_x or not (whole or self.caller.joins(rows.x)):
                x = rows.x
            elif whole:
                x = x.reshape(rows.x.shape)
        return rows.z if raw_z else z.reshape(rows.z.shape), x

    def __call__(self, z: Tensor, x: Any) -> Tensor:
        return flat(self.caller(z, x))

    def smoothed(self, rows: Rows, signs: Signs) -> Smoothed:
        """Return h + (ε/2) Δh/γ_z."""
        inputs, mode = self.inputs(rows.batch, rows.u), self.plan.adversary_laplacian
        options: dict[str, Any] = {
            "num_probes": self.num_probes,
            "stochastic": self.plan.stochastic,
        }
        return smooth(self, inputs, [self.step, None], mode, signs=signs, **options)

    def _outputs(self, rows: Batch) -> Tensor:
        return self(*self.inputs(rows, self.plan.units.instruments(rows)))

    def _jacobian(self, rows: Batch) -> Tensor:
        return parameter_jacobian(self.caller, self._outputs, rows)

    def features(self, rows: Batch) -> Tensor:
        """Return ∂h/∂ω: the functions that a parametric adversary can move along."""
        return self._jacobian(rows).flatten(1)

    def silence(self, rows: Batch) -> None:
        """Bring a parametric h to zero, or its random start would push a warm-started model off."""
        slopes, parameters = self._jacobian(rows).flatten(0, 1), trainable(self.caller.network)
        with torch.no_grad(), evaluating(self.caller.network):
            h = self._outputs(rows).double().reshape(-1, 1)
        move = regress(h, slopes, slopes.new_full((len(h),), 1 / len(h)))[:, 0]
        assign(parameters, unflatten(flatten(parameters) - move, parameters))
