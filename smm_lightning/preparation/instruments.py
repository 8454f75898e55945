"""Planning what a fit gets from its instruments, and warning of what it cannot get."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from smm_lightning.data.sample import Sample
from smm_lightning.errors import FitWarning
from smm_lightning.maths.seeds import seeded
from smm_lightning.preparation.covariates import covariate_space
from smm_lightning.preparation.fit_data import FitData
from smm_lightning.preparation.holdout import choose_keys, is_among, row_keys
from smm_lightning.preparation.law import Law, learn_law, narrowed
from smm_lightning.preparation.moment import ModelMoment
from smm_lightning.preparation.plan import Plan, agreed
from smm_lightning.preparation.predictor import Predictor
from smm_lightning.preparation.refinement import refined, trained_on
from smm_lightning.preparation.strength import WEAK_F, coarseness, instrument_strength
from smm_lightning.wrapping.probing import precise_copy

MIN_ROWS = 200
REFINING_ROWS = 2**22
# With R² the share of t that z explains, n·R² is the first-stage F and n·R⁴ the evidence on a bend.
MIN_BEND_EVIDENCE = 50.0


def _set_aside(plan: Plan, data: FitData) -> Tensor | None:
    """Move some of the sample to the validation rows, and return their keys."""
    rows = data.train.rows
    keys = row_keys(rows, plan.units.instruments(rows))
    if (chosen := choose_keys(keys)) is not None:
        held = is_among(keys, chosen)
        data.validation = Sample(rows[held], True, len(chosen))
        data.train = replace(data.train, rows=rows[~held])
    return chosen


def _law(plan: Plan, data: FitData) -> Law:
    units, rows = plan.units, data.train.rows

    def blocks() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for batch in data.stream.up_to(REFINING_ROWS):
            _, weight, u, _, _ = plan.convert(batch)
            yield narrowed(u, units.z_width), units.treatments(batch), weight

    def refine(fit: Predictor) -> Predictor:
        fit = agreed(fit, data.ranks)
        if data.train.complete or data.brief:
            return fit
        return refined(trained_on(fit, blocks(), data.ranks), blocks(), len(rows), data.ranks)

    with data.progress("Learning the treatment's law") as bar:
        columns = units.instruments(rows), units.treatments(rows)
        return learn_law(rows, *columns, units.z_width, refine, None if data.brief else bar.update)


def _plan_law(moment: ModelMoment, data: FitData) -> ModelMoment:
    settings, units = moment.settings, moment.plan.units
    # Setting aside rows that count many units would remove whole cells of the data.
    if data.validation is None and data.train.rows.frequency_weight is None:
        moment = moment.planned(held_out=_set_aside(moment.plan, data))
    if "law" not in data.cache:
        with seeded(settings.seed, data.ranks.device):
            data.cache["law"] = agreed(_law(moment.plan, data), data.ranks)
    law = data.cache["law"]
    # Along a direction of t that z does not move, f could trade slopes against the controls.
    moved = law.explained * moment.plan.rows >= WEAK_F
    identified = moved and 0 < law.residuals.axes.shape[1] <= units.z_width
    return moment.planned(law=law, controlled=settings.control_variate and identified)


def plan_instruments(
    moment: ModelMoment, data: FitData, *, linear: bool, bandwidth: float | None = None
) -> ModelMoment:
    """Warn of a weak instrument, and add the guard on covariates and the law where they apply.

    `linear` says that the adversary has a few fixed features; `bandwidth` is the user's, if any.
    """
    plan, settings, rows = moment.plan, moment.settings, data.train.rows
    if not settings.estimator.instrumented:
        return moment
    weakness = data.train.complete and instrument_strength(rows, linear=False).weakness()
    for doubt in (weakness, not plan.parametric and coarseness(rows)):
        if doubt and data.ranks.rank == 0:
            warnings.warn(doubt, FitWarning, stacklevel=2)
    if linear:
        return moment
    if rows.x is not None and not settings.covariates_as_instruments:
        copy = precise_copy(moment.caller, rows.t, rows.x)
        moment = moment.planned(covariates=covariate_space(copy, rows, plan, bandwidth))
        moment = moment.agreed(data.ranks)
    wanted = settings.refined and (settings.own_gradient or settings.control_variate)
    if wanted and not plan.parametric and not plan.wide and len(rows) >= MIN_ROWS:
        return _plan_law(moment, data)
    return moment


def shapelessness(plan: Plan, controlled: bool) -> str | None:
    """Return a warning if the instruments pin little more than a slope of a curve in t."""
    law = plan.law
    if law is None or law.explained**2 * plan.rows >= MIN_BEND_EVIDENCE:
        return None
    if (law.support.diff() != 0).sum(1).max() < 2:
        return None
    where = " in its weakest direction" * (len(law.support) > 1)
    source = (
        "the control function, which is an assumption" if controlled else "the model's own leanings"
    )
    return (
        f"The instruments explain {law.explained:.1%} of the treatment{where}, which on these "
        f"rows pins little more than a slope. The rest of the shape comes from {source}."
    )
