"""Summarising a fit: how sure it is, and whether the instrument is any good."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.data.loader import RowLoader
from smm_lightning.data.sample import Sample, draw_sample
from smm_lightning.data.stream import Stream
from smm_lightning.errors import FitWarning, check_count
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.debiased import supports
from smm_lightning.inference.equations import equations_of, optimal_instruments, without_controls
from smm_lightning.inference.refit import streams
from smm_lightning.inference.restriction import moment_test, restriction_pvalue
from smm_lightning.inference.result import Summary
from smm_lightning.inference.sample import MAX_ROWS, Part, read_part
from smm_lightning.inference.sandwich import Sandwich, sandwich
from smm_lightning.maths.derivatives import leaves_inference_mode
from smm_lightning.maths.vectors import flatten
from smm_lightning.modules.base import IVModule
from smm_lightning.moments import ScaledMoment
from smm_lightning.preparation.instruments import shapelessness
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.strength import Strength, coarseness, instrument_strength
from smm_lightning.training.verdicts import doubt_about, leans

__all__ = ["summarize"]

FEW_CLUSTERS = 30
MIN_JACKKNIFE = 1 / 3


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
    module: IVModule, moment: ModelMoment, sample: Sample, rows: Batch
) -> tuple[Sandwich, float, bool, float]:
    """Return the sandwich, the p-value, whether θ solves its equations, the jackknife's share."""
    equations = equations_of(module, moment, sample)
    psi, jacobian = without_controls(
        moment.plan, rows, moment.evaluate(rows), moment.jacobian(rows)
    )
    instruments, share = optimal_instruments(equations, moment, rows, jacobian)
    found = sandwich(instruments, jacobian, psi, rows)
    if equations and equations.linear:
        pvalue = moment_test(equations.features(rows), psi, rows, jacobian)
    else:
        pvalue = restriction_pvalue(moment.plan, psi, rows, jacobian)
    # The influences add up to the Newton step that would solve the equations.
    gap = found.influence.sum(0).abs() / found.influence.norm(dim=0).clamp_min(1e-300)
    solved = bool(gap.max() < (0.5 if equations is None or equations.exact else 2.0))
    return found, pvalue, solved, share


def _doubts(
    strength: Strength, pvalue: float, converged: bool, rows: Batch, errors: Tensor | None
) -> list[str]:
    doubts = [weakness] if (weakness := strength.weakness()) else []
    if errors is None and (coarse := coarseness(rows)):
        doubts.append(coarse)
    columns = rows.z[0].numel()
    if strength.treatments > columns and (
        errors is None or strength.identified < strength.treatments
    ):
        doubts.append(
            f"There are more treatments ({strength.treatments}) than the instruments ({columns}) "
            "can identify. Part of the fit comes from the model's form and not from the data."
        )
    if errors is not None and errors.isinf().any():
        doubts.append(
            "Some parameters are not identified, and have infinite errors: columns are collinear, "
            "or the model has more terms than the instruments can identify."
        )
    if pvalue < 0.05:
        doubts.append(
            f"The moment restriction is rejected (p = {pvalue:.2g}): an instrument is invalid, or "
            "the model cannot express the causal function."
        )
    if not converged:
        doubts.append(
            "The fit has not converged on these rows. Train longer, and pass the data that it was "
            "fitted on."
        )
    if rows.cluster is not None and (count := len(rows.cluster.unique())) < FEW_CLUSTERS:
        doubts.append(f"With only {count} clusters, the clustered errors tend to be too small.")
    return doubts


def _same_table(train: Stream, validation: Stream | None) -> bool:
    """Whether the validation rows were split off the data that the training rows are from."""
    loaders: list[Any] = [train.loader, validation and validation.loader]
    return (
        all(isinstance(v, RowLoader) for v in loaders)
        and loaders[0].rows.table is loaders[1].rows.table
    )


def _notes(module: IVModule, part: Part) -> list[str]:
    link, notes, y = module.settings.link, [], part.rows.y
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
    if part.available > len(part.rows) >= MAX_ROWS:
        notes.append(
            f"Diagnostics and a network's intervals use a sample of {len(part.rows):,} rows."
        )
    return notes


@leaves_inference_mode
def summarize(
    module: IVModule,
    datamodule: Any,
    *,
    bootstrap_draws: int | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Summary:
    """Return standard errors, diagnostics and effects of a fitted module, and warn of its faults.

    Errors are robust to heteroskedasticity, use the rows' weights, and are clustered if the rows
    have a `"cluster"`. Up to 131,072 training rows are read into memory, or all if clustered.

    Args:
        module: A fitted `SMMLitModule` or `KernelSMMLitModule`.
        datamodule: The data module, or the training loader, that it was fitted on.
        bootstrap_draws: Take a network's intervals from this many refits, which run when first
            needed, and not from the debiased score. A treatment of over 16 columns gets 20.
        trainer_options: Arguments for those refits' `Trainer`.
        progress: Show their progress.
    """
    if bootstrap_draws is not None:
        check_count("bootstrap_draws", bootstrap_draws, 5)
    moment, (train, validation) = module.moment(), streams(module, datamodule)
    plan, part = moment.plan, read_part(train)
    if part is None:
        raise ValueError("The training data has no rows with a positive weight.")
    rows, other = part.rows, None if plan.parametric else read_part(validation)
    if other and not _same_table(train, validation):
        other.places = None
    held_out = other.rows if other else None
    parameters = list(moment.caller.network.parameters())
    params, converged = flatten(parameters).double(), bool(module.record.converged)
    found, errors, share = None, None, 1.0
    if plan.parametric:
        sample = draw_sample(train, "the training data")
        assert sample is not None
        found, pvalue, solved, share = _parametric(module, moment, sample, rows)
        # A sample shows how much a row can move the estimate, and all rows made it.
        found.influence *= (len(rows) / part.available) ** 0.5 if part.available > MAX_ROWS else 1.0
        solved = solved or part.available > len(rows) >= MAX_ROWS
        converged = converged and solved
        free = flatten([torch.full_like(p, p.requires_grad) for p in parameters]).bool()
        errors = torch.zeros_like(params)
        errors[free] = found.std_errors(torch.eye(int(free.sum())).to(params))
    else:
        # On held-out rows the fit's own error adds to the moments' noise, in this proportion.
        tested, inflation = (held_out, 1 + len(held_out) / len(rows)) if held_out else (rows, 1.0)
        pvalue = restriction_pvalue(plan, moment.evaluate(tested), tested, None, inflation)
    strength = instrument_strength(rows, linear=getattr(module.settings, "linear", False))
    doubts = _doubts(strength, pvalue, converged, rows, errors)
    if share < MIN_JACKKNIFE and not strength.weakness():
        doubts.append(
            "Some of the model's terms are only weakly identified. Their estimates lean toward "
            "least squares, and their intervals are not reliable. Try a simpler model."
        )
    verdict = module.record.verdict
    doubts += filter(None, [doubt_about(verdict), shapelessness(plan, leans(verdict))])
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    kind = "robust" if rows.cluster is None else "clustered"
    about = f"{kind} errors" if found else f"a network of {len(params):,} weights"
    encoders, bootstrap = getattr(datamodule, "encoders", None) or module.encoders, None
    if not found and (bootstrap_draws or not supports(moment, rows)):
        size = getattr(datamodule, "batch_size", None)
        bootstrap = Bootstrap(
            module, rows, held_out, bootstrap_draws or 20, size, trainer_options, progress
        )
    columns = {role: encoder.names for role, encoder in encoders.items()}
    return Summary(
        params,
        errors,
        _parameter_names(module.model, columns) if found else [],
        strength.f,
        strength.robust_f,
        pvalue,
        doubts,
        leans(verdict),
        strength.effective_f,
        _notes(module, part),
        verdict,
        f"{type(module).__name__} ({module.settings.objective}), {part.available:,} rows, {about}",
        encoders,
        Analysis(module, moment, [part, *filter(None, [other])], found, bootstrap),
    )
