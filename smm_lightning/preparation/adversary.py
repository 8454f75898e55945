"""The instrument network: what it is shown, and what it must be able to do."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import Parts, as_columns
from smm_lightning.maths.derivatives import (
    RowFunction,
    Signs,
    Smoothed,
    Step,
    smooth,
    transport_step,
)
from smm_lightning.maths.linalg import flat, regress
from smm_lightning.maths.vectors import assign, flatten, unflatten
from smm_lightning.nets import DefaultAdversary
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.model import calibration_rows, check_rows_are_independent, probe_rows
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import Plan, Rows
from smm_lightning.preparation.settings import Settings
from smm_lightning.wrapping.calibration import calibrate
from smm_lightning.wrapping.calling import Caller, check_adversary_output
from smm_lightning.wrapping.jacobian import parameter_jacobian
from smm_lightning.wrapping.networks import evaluating, trainable
from smm_lightning.wrapping.probing import (
    choose_laplacian,
    find_forms,
    is_parametric,
    is_stochastic,
    precise_copy,
    second_derivative_fault,
)
from smm_lightning.wrapping.size import is_small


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


def _holds_codes(values: Any) -> bool:
    """Whether some column could index a table."""
    if values is None:
        return False
    columns = as_columns(values)
    return bool(((columns == columns.round()) & (columns >= 0)).all(0).any())


def plan_adversary(network: nn.Module, moment: ModelMoment, data: FitData) -> ModelMoment:
    """Check the instrument network by running it, and add the findings."""
    plan, settings, rows = moment.plan, moment.settings, data.train.rows.some(512)
    if any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in network.modules()):
        plan = replace(plan, raw_inputs=(_holds_codes(rows.z), _holds_codes(rows.x)))
    if isinstance(rows.x, Parts) and not Caller.of(network).joins(rows.x):
        plan = replace(plan, raw_inputs=(plan.raw_inputs[0], True))
    adversary, role = Adversary(Caller.of(network), plan, settings), "instrument_net"
    caller = adversary.caller
    z, x = adversary.inputs(rows, plan.units.instruments(rows))
    caller.forms = find_forms(caller, z, x, role)
    if not trainable(network):
        raise ValueError("instrument_net has no trainable parameters.")
    if not is_small(caller, z, x):
        caller.max_rows = data.rows_per_call
        rows = calibration_rows(caller, rows)
        z, x = adversary.inputs(rows, plan.units.instruments(rows))
    calibrate(network, lambda: caller(z, x), rows.shares())
    rows = probe_rows(caller, rows)
    z, x = adversary.inputs(rows, plan.units.instruments(rows))
    with torch.no_grad(), evaluating(network):
        check_adversary_output(adversary(z, x), moment.evaluate(rows))
    check_rows_are_independent(caller, z, x, role, settings.laplacian if adversary.step else "none")
    copy = precise_copy(caller, z, x)
    moment = moment.planned(
        raw_inputs=plan.raw_inputs,
        adversary_forms=caller.forms,
        adversary_max_rows=caller.max_rows,
        stochastic=plan.stochastic | is_stochastic(caller, z, x),
        adversary_parametric=is_parametric(copy, z, x),
    )
    if adversary.step is None:
        return moment
    fault = "it takes z as a label" if plan.raw_inputs[0] else second_derivative_fault(copy, z, x)
    if fault:
        raise ValueError(
            f"A finite gamma_z needs second derivatives of instrument_net, but {fault}. "
            "Leave gamma_z infinite."
        )

    def experiment(caller: Caller) -> tuple[RowFunction, list[Any], list[Step]]:
        outputs = Adversary(caller, plan, settings)
        return outputs, [z.to(caller.dtype), x], [adversary.step, None]

    mode = choose_laplacian(settings.laplacian, copy, experiment, role)
    return moment.planned(adversary_laplacian=mode)
