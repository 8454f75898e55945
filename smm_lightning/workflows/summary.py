"""Summarising a fit: how sure it is, and whether the instrument is any good."""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from smm_lightning.data.sample import Sample, draw_sample, placed_sample
from smm_lightning.data.stream import Stream
from smm_lightning.diagnostics.influence import influential_rows, slope_scores
from smm_lightning.diagnostics.lags import autocorrelated_rows, check_lags, chosen_lags, in_time
from smm_lightning.diagnostics.restriction import moment_test, restriction_pvalue
from smm_lightning.diagnostics.rounding import rounding_error
from smm_lightning.errors import FitWarning, check_count
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.debiased import supports
from smm_lightning.inference.equations import (
    equations_of,
    optimal_instruments,
    partial_out_covariates,
)
from smm_lightning.inference.result import Summary
from smm_lightning.inference.sandwich import Sandwich, sandwich
from smm_lightning.linear_iv.strength import WEAK_F, instrument_strength
from smm_lightning.maths.derivatives import leaves_inference_mode
from smm_lightning.maths.vectors import flatten
from smm_lightning.model_selection.verdicts import (
    unidentified_shape,
    untested_control_function,
    uses_control_function,
)
from smm_lightning.modules.base import IVModule
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.outliers.gross import find_gross_outliers
from smm_lightning.outliers.trimming import remaining_outliers, suspect_rows, values_of
from smm_lightning.workflows.doubts import common_warnings, notes_on, weakly_identified
from smm_lightning.workflows.refit import refit_on_rows, streams, without_attack

__all__ = ["summarize"]


def _parameter_names(model: nn.Module, columns: Mapping[str, list[str]]) -> list[str]:
    """Name a linear model's weights after their columns, and other entries by their index."""
    inputs = columns.get("t", []) + columns.get("x", [])
    if type(model) is nn.Linear and model.weight.shape == (1, len(inputs)):
        return inputs + ["constant"] * (model.bias is not None)
    return [
        f"{name}[{', '.join(map(str, index))}]" if p.numel() > 1 else name
        for name, p in model.named_parameters()
        for index in itertools.product(*map(range, p.shape))
    ]


def _parametric(
    module: IVModule, moment: Moment, design: Design, train: Stream, part: Sample
) -> tuple[Sandwich, float, bool]:
    """Return the sandwich, the restriction's p-value, and whether θ solves its equations."""
    rows, sample = part.rows, draw_sample(train, "the training data")
    assert sample is not None
    equations = equations_of(module.settings, moment, design, module.adversary(), sample)
    psi, jacobian = partial_out_covariates(
        design, rows, moment.evaluate(rows), moment.jacobian(rows)
    )
    found = sandwich(
        *optimal_instruments(equations, moment, rows, jacobian), jacobian, psi, rows, moment.traits
    )
    if equations and equations.linear:
        pvalue = moment_test(equations.features(rows), psi, rows, jacobian)
    else:
        pvalue = restriction_pvalue(design, psi, rows, jacobian)
    if not part.complete:
        # The sample shows how much a row can move the estimate, but all rows made it.
        found.influence *= (len(rows) / part.total) ** 0.5
        return found, pvalue, True
    # The influences add up to the Newton step that would solve the equations.
    gap = found.influence.sum(0).abs() / found.influence.norm(dim=0).clamp_min(1e-300)
    gap = gap.where(found.influence.norm(dim=0) * found.scale > 1e-9, 0)
    return found, pvalue, bool(gap.max() < (0.5 if equations is None or equations.exact else 2.0))


@leaves_inference_mode
def summarize(
    module: IVModule,
    datamodule: Any,
    *,
    lags: int | str | None = None,
    bootstrap_draws: int | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Summary:
    """Return standard errors, diagnostics and effects of a fitted module, and warn of its faults.

    Errors are robust to heteroskedasticity, use the rows' weights, and are clustered if the rows
    have a `"cluster"`. Up to 131,072 training rows are held in memory, or all if dependent.
    A network's effects take one more pass over any others. A module that was trained for an attack
    is biased on purpose, so a copy is fitted again without the attack, and that is summarised.

    Args:
        module: A fitted `SMMLitModule` or `KernelSMMLitModule`.
        datamodule: The data module, or the training loader, that it was fitted on.
        lags: Says that the rows are in time order. Errors are then Newey and West's, with Bartlett
            weights over this many lags, or over a number chosen from the data if "auto".
        bootstrap_draws: Take a network's intervals from this many refits, which run when first
            needed, and not from the debiased score. A high-dimensional treatment gets 20.
        trainer_options: Arguments for any refit's `Trainer`.
        progress: Show their progress.
    """
    if bootstrap_draws is not None:
        check_count("bootstrap_draws", bootstrap_draws, 5)
    attack_strength = module.settings.attack_strength
    if attack_strength and module.plan:
        module = without_attack(module, datamodule, trainer_options)
    moment, (train, validation) = module.moment(), streams(module, datamodule)
    assert module.plan is not None
    design, detector = module.plan.design, module.plan.detector
    train, validation = (
        train.trimmed(detector),
        validation and validation.trimmed(detector),
    )
    part, other = (placed_sample(s, dependent=lags is not None) for s in (train, validation))
    if part is None:
        raise ValueError("The training data has no rows with a positive weight.")
    psi, apart = moment.evaluate(part.rows), not train.has_table_of(validation)
    slopes = slope_scores(part.rows, psi, design)
    scores = slopes.scores if slopes else psi
    if lags is not None:
        check_lags(lags, part)
        lags = chosen_lags(part, scores) if isinstance(lags, str) else lags
        part, other = in_time(part, lags), other and in_time(other, lags, part.length * apart)
    if other and apart:
        other = replace(other, places=None)
    rows, held_out = part.rows, other.rows if other else None
    parameters = list(moment.caller.network.parameters())
    params, converged = flatten(parameters).double(), bool(module.record.converged)
    encoders, test_result = (
        getattr(datamodule, "encoders", None) or module.encoders,
        module.record.test_result,
    )
    columns = {role: encoder.names for role, encoder in encoders.items()}
    found, errors, names, others = (
        None,
        None,
        [],
        [
            untested_control_function(test_result),
            unidentified_shape(moment, design, rows, test_result),
        ],
    )
    if moment.traits.parametric:
        found, pvalue, solved = _parametric(module, moment, design, train, part)
        converged, names = converged and solved, _parameter_names(module.model, columns)
        free = flatten([torch.full_like(p, p.requires_grad) for p in parameters]).bool()
        errors = torch.zeros_like(params)
        errors[free] = found.std_errors(torch.eye(int(free.sum())).to(params))
    else:
        # On held-out rows the fit's own error adds to the moments' noise, in this proportion.
        tested, inflation = (held_out, 1 + len(held_out) / design.rows) if held_out else (rows, 1.0)
        pvalue = restriction_pvalue(design, moment.evaluate(tested), tested, None, inflation)
    linear = getattr(module.settings, "linear", False)
    strength = instrument_strength(part, linear=linear, intercept=design.intercept)
    if found and errors is not None and not strength.weakness():
        others.append(weakly_identified(found, errors[free]))
    if slopes and strength.f >= WEAK_F and strength.is_linear:
        others.append(influential_rows(part, slopes))
    if lags is None:
        others.append(autocorrelated_rows(part, scores))
    if moment.traits.precise:
        others.append(
            rounding_error(
                moment,
                design.units,
                module.caller(),
                rows,
                columns.get("t", []) + columns.get("x", []),
            )
        )
    outliers = find_gross_outliers(values_of(rows, held_out))
    one_table = [train, validation] if validation and train.has_table_of(validation) else [train]
    messages = [
        *remaining_outliers(outliers, detector, columns),
        *common_warnings(strength, pvalue, converged, rows, errors, names),
        *filter(None, others),
    ]
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
    kind = "robust" if rows.cluster is None else "clustered"
    about = f"{kind} errors" if found else f"a network of {len(params):,} weights"
    about += f", {lags} lags" * (lags is not None)
    bootstrap = None
    if not found and (bootstrap_draws or not supports(moment, design, rows)):
        size = getattr(datamodule, "batch_size", None)
        refit = partial(refit_on_rows, module, size, trainer_options)
        bootstrap = Bootstrap(
            refit, rows, held_out, bootstrap_draws or 20, module.record.seed, progress
        )
    return Summary(
        params,
        errors,
        names,
        strength.f,
        strength.robust_f,
        pvalue,
        messages,
        uses_control_function(test_result),
        strength.effective_f,
        notes_on(module, part, attack_strength),
        suspect_rows(one_table, detector, outliers),
        test_result,
        f"{type(module).__name__} ({module.settings.objective}), {part.total:,} rows, {about}",
        encoders,
        Analysis(moment, design, [part, *filter(None, [other])], found, bootstrap),
    )
