"""Planning what a fit gets from its instruments."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.clusters import cluster_labels, split_column
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.folds import choose_keys, is_among
from smm_lightning.data.packing import on_device, on_first_rank
from smm_lightning.data.ranks import moved
from smm_lightning.data.sample import Sample
from smm_lightning.data.units import Units, narrowed
from smm_lightning.maths.devices import HOST
from smm_lightning.maths.linalg import partial_out, products, with_constant
from smm_lightning.maths.seeds import seeded
from smm_lightning.maths.variance import design_effect
from smm_lightning.nuisance.learner import Learner
from smm_lightning.nuisance.own_learner import tabulate
from smm_lightning.nuisance.regressor import Block
from smm_lightning.nuisance.treatment_fitting import MIN_ROWS, fit_treatment_model
from smm_lightning.nuisance.treatment_model import TreatmentModel
from smm_lightning.objectives.covariates import covariate_space
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import Settings
from smm_lightning.planning.limits import refuse_exact_instrument
from smm_lightning.wrapping.probing import precise_copy

# The most rows that refine the treatment model, and that the user's own learner predicts.
REFINING_ROWS, TABULATED_ROWS = 2**22, 2**20


def _shares_clusters(design: Design, data: FitData) -> bool:
    """Whether the validation rows are of clusters that the fit also trains on."""
    assert data.validation is not None
    ours, theirs = (design.labels(s.rows) for s in (data.train, data.validation))
    if ours is None or theirs is None:
        return False
    return bool(torch.isin(theirs.to(ours), ours).double().mean() > 0.01)


def _set_aside(design: Design, data: FitData) -> Tensor | None:
    """Make some of the sample the held-out rows, and return their keys."""
    rows = data.train.rows
    keys = design.keys(rows, design.units.instruments(rows))
    repeated = design.cluster is None and len(keys.unique()) < 0.99 * len(keys)
    # Setting aside such rows, or those that count many units, would remove whole cells of the data.
    if repeated or (design.cluster is None and rows.frequency_weight is not None):
        return None
    chosen = data.ranks.first(choose_keys(keys))
    held = is_among(keys, chosen)
    data.validation = Sample.of(rows[held])
    data.train = replace(data.train, rows=rows[~held])
    return chosen


def _rows_per_independent_row(rows: Batch, units: Units, labels: Tensor | None) -> float:
    """Return the design effect of the moments that are linear in z and x."""
    if labels is None:
        return 1.0
    weight, u = rows.shares(), with_constant(narrowed(units.instruments(rows), units.z_width))
    u, y = map(rows.panel.within, (u, rows.y.flatten(1) / units.y_scale))
    residual = partial_out(y, u, weight)
    return design_effect(products(u, weight[:, None] * residual), labels)


def _plan_clusters(problem: Problem) -> Problem:
    train, column = problem.data.train, split_column(problem.data.train.rows)
    labels = cluster_labels(train.rows, column)
    effect = _rows_per_independent_row(train.rows, problem.design.units, labels)
    # A sample has only a part of each cluster.
    effect = 1 + (effect - 1) * max(train.total / len(train.rows), 1)
    return problem.with_design(cluster=column, design_effect=effect).agreed()


def _with_folds(design: Design, data: FitData) -> Iterator[tuple[Batch, Tensor]]:
    """Yield the rows that the fit will meet beyond its training sample, with their folds."""
    batches: list[Iterable[Batch]] = [[data.validation.rows]] if data.validation else []
    for sample in filter(None, (data.train, data.validation)):
        if sample.stream is not None and not sample.complete:
            batches.append(sample.stream.alone().up_to(TABULATED_ROWS))
    for batch in filter(len, chain(*batches)):
        yield batch, design.sampling(batch).folds


def _fit_treatment_model(design: Design, data: FitData) -> TreatmentModel:
    """One rank calls this. All but the user's own learner runs on the host."""
    on_host = on_device(design, HOST)
    rows = data.train.rows

    def blocks() -> Iterator[Block]:
        for batch in data.stream.alone().up_to(REFINING_ROWS):
            _, weight, u, _, _ = design.convert(batch)
            t = design.units.treatments(batch) - design.level_of_t(batch)
            block = narrowed(u, design.units.z_width), t, weight
            yield moved(block, HOST)

    more_rows = None if data.train.complete or data.brief else blocks
    learner = Learner(quick=data.brief, more_rows=more_rows)
    mean = None
    if data.learner is not None:
        everything = _with_folds(design, data)
        targets = design.levels_of_t.out_of("t", rows) if design.levels_of_t else rows
        with data.progress("Fitting the treatment model"):
            mean = tabulate(
                data.learner, targets, design.sampling(rows), design.units, everything, learner
            )
    rows = rows.to(HOST)
    return fit_treatment_model(
        rows,
        on_host.units,
        on_host.sampling(rows),
        learner,
        on_device(mean, HOST),
        on_host.level_of_t(rows),
    )


def _plan_treatment_model(problem: Problem, settings: Settings) -> Problem:
    data = problem.data
    if data.validation is None or _shares_clusters(problem.design, data):
        problem = problem.with_design(held_out=_set_aside(problem.design, data))
    if "treatment_model" not in data.cache:
        with seeded(settings.seed, data.ranks.device):
            fit = partial(_fit_treatment_model, problem.design, data)
            data.cache["treatment_model"] = on_first_rank(fit, data.ranks)
    problem = problem.with_design(treatment_model=data.cache["treatment_model"])
    partly = data.cache["treatment_model"].identified_axes is not None
    controllable = problem.design.identified or partly
    return problem.with_design(controlled=settings.control_function and controllable)


def plan_instruments(
    problem: Problem, settings: Settings, *, linear: bool, bandwidth: float | None = None
) -> Problem:
    """Add the clusters, the guard on covariates and the treatment model, where they apply.

    `linear` says that the adversary has a few fixed features; `bandwidth` is the user's, if any.
    """
    moment, design, data = problem.moment, problem.design, problem.data
    rows, parametric = data.train.rows, moment.traits.parametric
    if not settings.estimator.instrumented:
        return problem
    refuse_exact_instrument(rows, design.units)
    if not parametric and (rows.cluster is not None or rows.fixed_effects is not None):
        problem = _plan_clusters(problem)
    if linear:
        return problem
    if rows.x is not None and not settings.covariates_as_instruments:
        copy = precise_copy(moment.caller, rows.t, rows.x)
        space = covariate_space(copy, rows, design.units, bandwidth, parametric=parametric)
        problem = problem.with_design(covariates=space).agreed()
    wanted = settings.own_gradient or settings.control_function or settings.sparse_iv
    possible = not parametric and not design.high_dimensional and len(rows) >= MIN_ROWS
    if settings.refined and wanted and possible:
        return _plan_treatment_model(problem, settings)
    return problem
