"""When a model can start from a sparse IV regression, be solved outright, or be rescaled."""

from typing import Any

from smm_lightning.nuisance.treatment_fitting import MIN_ROWS
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import Settings

# The search for terms takes memory for each outcome.
MAX_OUTCOMES = 16


def _first(reasons: dict[str, Any]) -> str | None:
    return next((reason for reason, holds in reasons.items() if holds), None)


def why_no_baseline(problem: Problem, settings: Settings) -> str | None:
    """Return why two-stage least squares cannot be compared with the model on held-out rows."""
    moment, design, data = problem.moment, problem.design, problem.data
    unmodelled = design.treatment_model is None
    return _first(
        {
            "the model is parametric": moment.traits.parametric,
            "the objective is not SMM": not moment.estimator.transports,
            "standardize=False is the paper's formula alone": not settings.standardize,
            "a moment_fn poses another problem": moment.moment_fn is not None,
            "an extra_loss poses another problem": data.extra,
            "attack_strength poses another problem": settings.attack_strength,
            f"there are more than {MAX_OUTCOMES} outcomes": len(moment.scale) > MAX_OUTCOMES,
            "the treatment is high-dimensional": design.high_dimensional,
            f"there are fewer than {MIN_ROWS} rows": unmodelled and data.train.total < MIN_ROWS,
            "a linear kernel or a parametric instrument_net fixes the moments": unmodelled,
            "the instruments do not clearly move t in every direction": not design.identified,
            "no rows can be held out": data.validation is None,
            "the fit is a trial": data.brief,
        }
    )


def why_no_start(problem: Problem, settings: Settings, *, brief: bool) -> str | None:
    """The same for starting from a sparse IV regression. A `brief` fit cannot afford that."""
    return why_no_baseline(problem, settings) or _first(
        {
            "sparse_iv=False": not settings.sparse_iv,
            "the covariates are no table": problem.moment.traits.representations,
            "keep_best=False delivers the last weights": not settings.keep_best,
            "the Trainer's limit is too short": brief,
        }
    )


def can_rescale(problem: Problem, settings: Settings) -> bool:
    """Whether held-out moments may set a network's scale: they alone must be what it aims at."""
    data, one_outcome = problem.data, len(problem.moment.scale) == 1
    other_aim = data.extra or settings.attack_strength
    return (
        one_outcome
        and settings.keep_best
        and data.validation is not None
        and not (other_aim or data.brief)
    )


def can_solve(problem: Problem, settings: Settings, adversary: Adversary | None) -> bool:
    """Whether GMM gives the game's estimate, in a pass over the rows that the fit can afford."""
    data = problem.data
    if not (problem.moment.traits.parametric and settings.warm_start and settings.keep_best):
        return False
    if adversary and adversary.traits.parametric:
        is_quadratic = not (settings.estimator.continuous or settings.estimator.payoff)
        if not (adversary.traits.linear and is_quadratic) or adversary.step:
            return False
    has_end = data.stream.length() is not None
    return data.train.complete or (has_end and data.limit.batches >= data.batches_per_epoch)
