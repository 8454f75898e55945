"""Summarising a fit: how sure it is, and whether the instrument is any good."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from smm_lightning.data.fit_data import FitData
from smm_lightning.data.levels import with_all_rows
from smm_lightning.data.sample import (
    Sample,
    draw_sample,
    placed_sample,
    rows_of,
)
from smm_lightning.data.stream import Stream
from smm_lightning.errors import FitWarning, check_count
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.checks import IN_SUMMARY, diagnose
from smm_lightning.inference.debiased import supports
from smm_lightning.inference.dependence import with_dependence
from smm_lightning.inference.evidence import FitResult, SummaryEvidence, slope_scores, snapshot
from smm_lightning.inference.fixed_effects import (
    effects_table,
    notes_on_levels,
    scored_part,
    without_singletons,
)
from smm_lightning.inference.headline import parameter_names
from smm_lightning.inference.influence import Linearisation
from smm_lightning.inference.parameters import parameters_of
from smm_lightning.inference.restriction import network_pvalue
from smm_lightning.inference.result import Summary
from smm_lightning.inference.sieve import is_stiff
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.refit import Refit, copy_with, streams, without_attack
from smm_lightning.linear_iv.strength import instrument_strength
from smm_lightning.maths.derivatives import leaves_inference_mode
from smm_lightning.moments import ScaledMoment
from smm_lightning.nuisance.trimming import suspect_rows, trimming_note
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.readers.encoding import encoders_of
from smm_lightning.start.equations import equations_of
from smm_lightning.wrapping.networks import move_if_possible, trainable

__all__ = ["summarize"]


def notes_on(module: IVModule, result: FitResult, attack_strength: float) -> list[str]:
    part = result.samples[0]
    link, notes, y = module.settings.link, [], part.rows.y
    if attack_strength:
        notes.append(
            f"The model was trained for an attack of {attack_strength:g}, so its own predictions "
            "are biased on purpose. All figures here are of the causal function, from a refit "
            "without the attack."
        )
    if result.parameters and result.parameters.moved:
        notes.append(
            "The model's own parameters lean toward least squares by up to "
            f"{result.parameters.moved:.1f} standard errors, as it was fitted on many functions of "
            "z. All figures here are free of that: each row, with any cluster that it has, is left "
            "out of its own instrument."
        )
    if note := module.record.extras.get("start_note"):
        notes.append(note)
    if module.plan and (detector := module.plan.detector):
        notes.append(trimming_note(detector, module.settings.contamination or detector.share))
    if link != "identity":
        notes.append(
            f"Effects are on the outcome's scale, and parameters on the {link} scale. The link "
            "assumes that confounding adds to the outcome, and not to the linear predictor."
        )
    if module.moment_fn is not None and not isinstance(module.moment_fn, ScaledMoment):
        notes.append(
            "With a moment_fn, effects are in the model's own output, which may not be the "
            "outcome's scale. For a logit or log output, pass link= instead."
        )
    elif link == "identity" and ((y == 0) | (y == 1)).all():
        notes.append(
            "The outcome is 0 or 1 and there is no link, so the model's output was fitted as a "
            'probability. If it is a logit, pass link="logit".'
        )
    if module.extra_loss is not None or "extra_loss" in module.record.callables:
        notes.append("The errors leave out the extra loss, and any bias that it causes.")
    if not part.complete:
        notes.append(
            f"The restriction's test and a network's intervals use a sample of {len(part.rows):,} "
            "rows. The estimates, each F and the Anderson–Rubin set use all."
        )
    return notes


def _fit_result(
    module: IVModule,
    moment: Moment,
    train: Stream,
    validation: Stream | None,
    samples: list[Sample],
    names: dict[str, list[str]],
    lags: int | str | None,
    *,
    textbook: bool,
) -> tuple[FitResult, str | None]:
    """Return the result, and the name of any dependence that its rows have been given."""
    plan, record = module.plan, module.record
    assert plan is not None
    design, apart = plan.design, not train.has_table_of(validation)
    psi = moment.evaluate(rows := rows_of(samples))
    slopes = slope_scores(rows, psi, design)
    samples, design, dependence = with_dependence(
        samples,
        psi,
        slopes,
        design,
        train.labels_in_order(),
        lags,
        apart=apart,
        textbook=textbook,
    )
    if len(samples) > 1:
        slopes = slope_scores(samples[0].rows, psi[: len(samples[0].rows)], design)
    parameters = None
    if moment.traits.parametric:
        sample = draw_sample(train, "the training data")
        assert sample is not None
        if design.levels_of_y:
            sample = with_all_rows(sample, samples[0].rows)
        problem = Problem(moment, design, FitData(sample, None, train.ranks))
        equations = equations_of(problem, module.settings, module.adversary())
        parameters = parameters_of(
            snapshot(moment),
            design,
            equations,
            samples,
            parameter_names(module.model, names, rows),
            textbook=textbook,
        )
    linear = getattr(module.settings, "linear", False)
    return FitResult(
        moment,
        design,
        tuple(samples),
        record.test_result,
        converged=bool(record.converged) and (parameters is None or parameters.solved),
        parameters=parameters,
        strength=instrument_strength(samples[0], linear=linear, intercept=design.intercept),
        pvalue=parameters.pvalue if parameters else math.nan,
        influence=slopes,
    ), dependence


def _heading(module: IVModule, result: FitResult, dependence: str | None) -> str:
    train = result.samples[0]
    if result.parameters:
        about = "robust errors" if train.rows.cluster is None else "clustered errors"
    else:
        about = f"a network of {sum(p.numel() for p in module.model.parameters()):,} weights"
    if dependence:
        about += f", {dependence}"
    return f"{type(module).__name__} ({module.settings.objective}), {train.total:,} rows, {about}"


@leaves_inference_mode
def summarize(
    module: IVModule,
    datamodule: Any,
    *,
    errors: str = "auto",
    lags: int | str | None = None,
    bootstrap_draws: int | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Summary:
    """Return standard errors, diagnostics and effects of a fitted module, and warn of its faults.

    Errors are robust to heteroskedasticity, use the rows' weights, and are clustered if the rows
    have a `"cluster"`. Up to 131,072 training rows are held in memory, or all if you pass lags or
    they have fixed effects or two clusterings. Each F and a network's effects take further passes
    over any others. The summary answers from a copy of the weights, so the module may go on
    training. A module that was trained for an attack is biased on purpose, so a copy is fitted
    again without the attack, and that is summarised.

    Args:
        module: A fitted `SMMLitModule` or `KernelSMMLitModule`.
        datamodule: The data module, or the training loader, that it was fitted on.
        errors: "auto" gives intervals that also hold with few rows or clusters, and with weak or
            many instruments. "sandwich" gives the textbook's, as `linearmodels` does.
        lags: Over how many neighbouring rows, or clusters such as periods, the noise may last.
            "auto" takes Andrews's rule, and 0 none. With None and errors="auto", the rule is used
            if the data show such dependence.
        bootstrap_draws: Take a network's intervals from this many refits, which run when first
            needed, and not from the debiased score. A high-dimensional treatment gets 20.
        trainer_options: Arguments for any refit's `Trainer`.
        progress: Show their progress.
    """
    if errors not in ("auto", "sandwich"):
        raise ValueError(f'errors must be "auto" or "sandwich", got {errors!r}.')
    textbook = errors == "sandwich"
    if bootstrap_draws is not None:
        check_count("bootstrap_draws", bootstrap_draws, 5)
    attack_strength = module.settings.attack_strength
    if attack_strength and module.plan:
        module = without_attack(module, datamodule, trainer_options)
    moment = snapshot(module.moment())
    move_if_possible(moment.caller.network, module.working_device)
    train, validation = streams(module, datamodule, moment.caller)
    encoders = encoders_of(module, datamodule)
    names = {role: encoder.names for role, encoder in encoders.items()}
    parametric = moment.traits.parametric
    assert module.plan is not None
    detector = module.plan.detector
    train = train.read_with(detector=detector)
    validation = validation and validation.read_with(detector=detector)
    parameters = sum(p.numel() for p in trainable(module.model)) if parametric else 1
    first, other = (placed_sample(s, parameters, dependent=bool(lags)) for s in (train, validation))
    if first is None:
        raise ValueError("The training data has no rows with a positive weight.")
    given = kept = scored = [first, other] if other else [first]
    if has_levels := first.rows.fixed_effects is not None:
        kept = without_singletons(given)
        scored = kept if parametric else scored_part(kept)
    result, dependence = _fit_result(
        module, moment, train, validation, scored, names, lags, textbook=textbook
    )
    linearisation: Linearisation | None = None
    if result.parameters:
        linearisation = result.parameters.sandwich
        moment = result.parameters.sandwich.moment
    elif bootstrap_draws or not supports(moment, result.design, result.samples[0].rows):
        refit = Refit(copy_with(module), getattr(datamodule, "batch_size", None), trainer_options)
        draws, seed = bootstrap_draws or 20, module.record.seed
        linearisation = Bootstrap(refit, moment.caller, result.samples, draws, seed, progress)
    stiff = is_stiff(module.record.extras.get("start_misfit", 0.0), result.samples[0].rows)
    analysis = Analysis(
        moment, result.design, result.samples, linearisation, textbook=textbook, stiff=stiff
    )
    if not result.parameters:
        debiased = None if linearisation else analysis.debiased
        pvalue = network_pvalue(
            result.moment, result.design, result.samples, debiased, textbook=textbook
        )
        result = replace(result, pvalue=pvalue)
    part, *others = result.samples
    evidence = SummaryEvidence(
        result.moment,
        result.design,
        part,
        next(iter(others), None),
        detector,
        names,
        result.test_result,
        module.caller(),
        result,
    )
    result = replace(result, warnings=tuple(diagnose(IN_SUMMARY, evidence)))
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    one_table = [train, validation] if validation and train.has_table_of(validation) else [train]
    summary = Summary.of(
        result,
        analysis,
        _heading(module, result, dependence),
        notes_on(module, result, attack_strength),
        suspect_rows(one_table, detector, evidence.outliers),
        encoders,
    )
    if has_levels:
        labels = getattr(datamodule, "level_labels", {})
        summary._fixed_effects = effects_table(
            moment, [s.rows for s in kept], labels, names.get("y", [])
        )
        counts = [sum(len(s.rows) for s in samples) for samples in (given, kept, scored)]
        summary.notes += notes_on_levels(
            summary._fixed_effects, part.rows, names.get("x", []), *counts
        )
    return summary
