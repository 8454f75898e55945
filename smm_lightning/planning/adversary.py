"""Examining the instrument network before a fit."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from smm_lightning.data.parts import Parts, as_columns, features_of
from smm_lightning.data.units import Units
from smm_lightning.maths.derivatives import RowFunction, Step
from smm_lightning.nets import DefaultAdversary
from smm_lightning.objectives.adversary import Adversary, AdversaryTraits
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import GameSettings
from smm_lightning.planning.model import calibration_rows, check_rows_are_independent, probe_rows
from smm_lightning.wrapping.calibration import calibrate
from smm_lightning.wrapping.calling import Caller, check_adversary_output
from smm_lightning.wrapping.networks import evaluating, has_embedding, trainable
from smm_lightning.wrapping.probing import (
    choose_laplacian,
    find_forms,
    is_linear,
    is_parametric,
    is_small,
    is_stochastic,
    precise_copy,
    second_derivative_fault,
)


def _holds_codes(values: Any) -> bool:
    """Whether some column could index a table."""
    if values is None:
        return False
    columns = as_columns(values)
    return bool(((columns == columns.round()) & (columns >= 0)).all(0).any())


def plan_adversary(network: nn.Module, problem: Problem, settings: GameSettings) -> AdversaryTraits:
    """Check the instrument network by running it, and return the findings."""
    units, data, role = problem.design.units, problem.data, "instrument_net"
    rows, own = data.train.rows.some(512), None
    if features_of(rows.x) is not None and not isinstance(network, DefaultAdversary):
        own = Units.of(data.train.rows.without_features(), standardize=settings.standardize)
    given = rows.without_features()
    looks_up = has_embedding(network)
    apart = isinstance(given.x, Parts) and not Caller.of(network).joins(given.x)
    raw_z, raw_x = (looks_up and _holds_codes(values) for values in (given.z, given.x))
    traits = AdversaryTraits(raw_inputs=(raw_z, raw_x or apart), units=own)
    adversary = settings.adversary(network, traits, units)
    caller = adversary.caller
    z, x = adversary.inputs(rows, units.instruments(rows))
    caller.forms = find_forms(caller, z, x, role)
    if not trainable(network):
        raise ValueError("instrument_net has no trainable parameters.")
    if not is_small(caller, z, x):
        caller.max_rows = data.rows_per_call
        rows = calibration_rows(caller, rows)
        z, x = adversary.inputs(rows, units.instruments(rows))
    calibrate(network, lambda: caller(z, x), rows.shares())
    rows = probe_rows(caller, rows)
    z, x = adversary.inputs(rows, units.instruments(rows))
    with torch.no_grad(), evaluating(network):
        check_adversary_output(adversary(z, x), problem.moment.evaluate(rows))
    check_rows_are_independent(caller, z, x, role, settings.laplacian if adversary.step else "none")
    copy = precise_copy(caller, z, x)
    traits = replace(
        traits,
        forms=caller.forms,
        max_rows=caller.max_rows,
        stochastic=is_stochastic(caller, z, x),
        parametric=is_parametric(copy, z, x),
    )
    if traits.parametric:
        traits = replace(traits, linear=is_linear(precise_copy(caller, z, x), z, x))
    if adversary.step is None:
        return traits
    fault = "it takes z as a label" if raw_z else second_derivative_fault(copy, z, x)
    if fault:
        raise ValueError(
            f"A finite gamma_z needs second derivatives of instrument_net, but {fault}. "
            "Leave gamma_z infinite."
        )

    def experiment(caller: Caller) -> tuple[RowFunction, list[Any], list[Step]]:
        outputs = Adversary(caller, traits, units, adversary.step, adversary.num_probes)
        return outputs, [z.to(caller.dtype), x], [adversary.step, None]

    mode = choose_laplacian(settings.laplacian, copy, experiment, role)
    return replace(traits, laplacian=mode)
