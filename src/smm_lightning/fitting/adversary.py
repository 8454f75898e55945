"""The instrument network: what it is shown, and what it must be able to do."""

from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.batch import Batch, flat
from smm_lightning.fitting.calibration import calibrate
from smm_lightning.fitting.plan import Plan
from smm_lightning.fitting.preparation import check_rows_are_independent, some
from smm_lightning.fitting.problem import Problem, parameter_jacobian
from smm_lightning.fitting.settings import Settings
from smm_lightning.functional.derivatives import RowFunction, Step
from smm_lightning.functional.linalg import regress
from smm_lightning.functional.objectives import check_adversary_output, transport_step
from smm_lightning.nets import DefaultAdversary
from smm_lightning.networks import Caller, assign, evaluating, flatten, trainable, unflatten
from smm_lightning.probing import (
    PROBE_ROWS,
    choose_laplacian,
    find_forms,
    is_parametric,
    is_stochastic,
    precise_copy,
    second_derivative_fault,
)


class Adversary:
    """Evaluates h on standardised instruments."""

    def __init__(self, caller: Caller, plan: Plan, settings: Settings) -> None:
        self.caller, self.plan = caller, plan
        step = transport_step(settings.epsilon, settings.gamma_z, "gamma_z")
        self.step = step if settings.transports else None

    def inputs(self, rows: Batch, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return z and x as the network takes them."""
        u, width = u.to(self.caller.dtype), self.plan.units.z_width
        z, x = (u, None) if rows.x is None else (u[:, :width], u[:, width:])
        if isinstance(self.caller.network, DefaultAdversary):
            return z, x
        raw_z, raw_x = self.plan.raw_inputs
        if x is not None and rows.x is not None:
            x = rows.x if raw_x else x.reshape(rows.x.shape)
        return rows.z if raw_z else z.reshape(rows.z.shape), x

    def __call__(self, z: Tensor, x: Tensor | None) -> Tensor:
        return flat(self.caller(z, x))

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


def _holds_codes(values: Tensor | None) -> bool:
    """Whether some column could index a table."""
    if values is None:
        return False
    columns = flat(values).double()
    return bool(((columns == columns.round()) & (columns >= 0)).all(0).any())


def plan_adversary(network: nn.Module, problem: Problem, sample: Batch) -> None:
    """Check the instrument network by running it, and note the findings in the plan."""
    plan, settings, rows = problem.plan, problem.settings, some(sample, 512)
    if any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in network.modules()):
        plan.raw_inputs = _holds_codes(rows.z), _holds_codes(rows.x)
    adversary, role = Adversary(Caller.of(network), plan, settings), "instrument_net"
    caller = adversary.caller
    z, x = adversary.inputs(rows, plan.units.instruments(rows))
    plan.adversary_forms = caller.forms = find_forms(caller, z, x, role)
    if not trainable(network):
        raise ValueError("instrument_net has no trainable parameters.")
    if set(map(id, trainable(network))) & set(map(id, trainable(problem.caller.network))):
        raise ValueError("model and instrument_net share trainable parameters. Give each its own.")
    calibrate(network, lambda: caller(z, x), rows.shares())
    rows = some(rows, PROBE_ROWS)
    z, x = adversary.inputs(rows, plan.units.instruments(rows))
    with torch.no_grad(), evaluating(network):
        check_adversary_output(adversary(z, x), problem.evaluate(rows))
    check_rows_are_independent(caller, z, x, role, settings.laplacian if adversary.step else "none")
    copy = precise_copy(caller, z, x)
    plan.stochastic |= is_stochastic(caller, z, x)
    plan.adversary_parametric = is_parametric(copy, z, x)
    if adversary.step is None:
        return
    if (
        fault := "it takes z as a label"
        if plan.raw_inputs[0]
        else second_derivative_fault(copy, z, x)
    ):
        raise ValueError(
            f"A finite gamma_z needs second derivatives of instrument_net, but {fault}. "
            "Leave gamma_z infinite."
        )

    def experiment(caller: Caller) -> tuple[RowFunction, list[Any], list[Step]]:
        outputs = Adversary(caller, plan, settings)
        return outputs, [z.to(caller.dtype), x], [adversary.step, None]

    plan.adversary_laplacian = choose_laplacian(settings.laplacian, copy, experiment, role)
