"""Choosing ε and λ on validation data."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from tqdm.auto import tqdm

from smm_lightning.data.batch import Batch
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.sample import draw_sample
from smm_lightning.errors import DivergenceError, FitWarning, check_choice
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.refit import copy_with, fit_quietly, streams
from smm_lightning.maths.devices import for_float64
from smm_lightning.objectives.basis import scoring_basis
from smm_lightning.objectives.discrepancy import Gram, mmr
from smm_lightning.objectives.settings import KernelSettings
from smm_lightning.training.score import HeldOutRows
from smm_lightning.wrapping.networks import visiting

__all__ = ["tune"]

_PAPER_GRID = (1e-6, 1e-4, 1e-2, 1.0)


@dataclass
class Tuning:
    """The outcome of `tune`. Printing it shows the table.

    Attributes:
        best: The module that was passed in, now with the best candidate's settings and weights.
        table: One mapping per candidate, with "epsilon", "reg", "score", "status" and "warnings".
    """

    best: Any
    table: list[dict[str, Any]]

    def __str__(self) -> str:
        lines = [f"{'epsilon':>10} {'reg':>10} {'score':>12}  status"]
        line = "{epsilon:>10.3g} {reg:>10.3g} {score:>12.4g}  {status}"
        lines += [line.format(**row) for row in self.table]
        return "\n".join(lines)


def _grid(settings: Any, epsilon: Any, reg: Any) -> list[dict[str, float]]:
    kernel = isinstance(settings, KernelSettings)
    if settings.estimator.ridge is not None:
        raise ValueError(f"objective={settings.objective!r} has no ε or λ to choose.")
    if epsilon is None:
        epsilon = (
            _PAPER_GRID[: 3 if kernel else 4]
            if settings.estimator.transports
            else [settings.epsilon]
        )
    # The paper's kernel grid is over λ/ε.
    relative = reg is None and kernel and settings.estimator.transports
    pairs = itertools.product(epsilon, _PAPER_GRID if reg is None else reg)
    grid = [{"epsilon": float(e), "reg": float(r * e if relative else r)} for e, r in pairs]
    if not grid:
        raise ValueError("epsilon and reg must each hold at least one value.")
    for candidate in grid:
        replace(settings, **candidate)
    return grid


def _score(module: IVModule, rows: Batch, criterion: str, cache: dict[str, Any]) -> float:
    """Score the plain moment ψ, which unlike ψ_Δ is the same for every ε."""
    moment, rows = (
        module.moment().with_traits(laplacian="none"),
        rows.to(for_float64(module.device)),
    )
    assert module.plan is not None
    design, detector = replace(module.plan.design, treatment_model=None), module.plan.detector
    rows = detector(rows).counted() if detector else rows
    if criterion == "violation":
        if "tuning" not in cache:
            cache["tuning"] = scoring_basis(design, rows, parametric=moment.traits.parametric)
        held_out = HeldOutRows(
            moment, design, rows, lambda: cache["tuning"], Ranks(device=rows.y.device)
        )
        fit = held_out.residuals()
        # Each candidate has given such a moment a scale of its own.
        return held_out.violation(fit) / (held_out.mean_square(fit.psi) if moment.rescales else 1)
    if "gram" not in cache:
        cache["gram"] = Gram(design.units.instruments(rows))
    return float(mmr(cache["gram"], moment.evaluate(rows), rows.shares()))


def tune(
    module: IVModule,
    datamodule: Any,
    *,
    epsilon: Sequence[float] | None = None,
    reg: Sequence[float] | None = None,
    criterion: str = "violation",
    trainer_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Tuning:
    """Fit a module for each ε and λ, and keep the fit that scores best on the validation data.

    All candidates start from the module's present weights, and share its kernel features. One that
    diverges is reported and skipped. The user's own model ends up holding the best weights, and
    that fit's warnings are issued.

    Args:
        module: An `SMMLitModule` or `KernelSMMLitModule`.
        datamodule: Its data, with a validation loader.
        epsilon: Values of ε; by default the paper's.
        reg: Values of λ; by default the paper's, which for Kernel-SMM are multiples of ε.
        criterion: "violation", the whitened moment violation, or "mmr", as in the paper.
        trainer_options: Arguments for each candidate's `Trainer`, which runs on one device.
        progress: Show a progress bar.
    """
    check_choice("criterion", criterion, ("violation", "mmr"))
    grid, (_, held_out) = _grid(module.settings, epsilon, reg), streams(module, datamodule)
    if held_out is None or (validation := draw_sample(held_out, "the validation data")) is None:
        raise ValueError("tune needs validation data. Set val_fraction or val_data.")
    cache: dict[str, Any] = {}
    table: list[dict[str, Any]] = []
    best, lowest = None, (math.inf, 0)
    for values in tqdm(grid, desc="Tuning", unit="fit", disable=not progress):
        candidate = copy_with(module, **values)
        candidate.shared_cache, messages = cache, []
        try:
            messages = fit_quietly(candidate, datamodule, trainer_options)
            candidate.to(module.device)
            with visiting(candidate.model, candidate.working_device):
                score = _score(candidate, validation.rows, criterion, cache)
        except (DivergenceError, torch.linalg.LinAlgError):
            score = math.nan
        status = "ok" if candidate.record.converged else "not converged"
        if not math.isfinite(score):
            status = "diverged"
            warnings.warn(f"The candidate {values} diverged and is skipped.", FitWarning, 2)
        elif score < lowest[0]:
            best, lowest = candidate, (score, len(table))
        table.append({**values, "score": score, "status": status, "warnings": messages})
    if best is None:
        raise DivergenceError("Every candidate diverged. Try larger values of reg.")
    table[lowest[1]]["status"] += ", best"
    module.adopt(best)
    for message in table[lowest[1]]["warnings"]:
        warnings.warn(message, FitWarning, stacklevel=2)
    return Tuning(module, table)
