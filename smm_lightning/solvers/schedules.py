"""The pace of each solver."""

import math

from smm_lightning.model_selection.schedule import Schedule
from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.problem import Problem
from smm_lightning.solvers.settings import GameSettings, KernelSettings

# A round is this many steps of the game, or this many iterations of L-BFGS.
GAME_ROUND, KERNEL_ROUND = 50, 20
# A fit ends after this many rounds without progress.
GAME_PATIENCE, KERNEL_PATIENCE = 10, 5
# Noise of less than this share of var y is not worth resolving.
LEAST_NOISE = 0.15


def game_schedule(
    problem: Problem, settings: GameSettings, adversary: Adversary | None
) -> Schedule:
    """A parametric model cannot overfit, but a network adversary can, and drags it along."""
    data, design, parametric = problem.data, problem.design, problem.moment.traits.parametric
    exact = data.train.complete and not data.extra and not settings.attack_strength
    dragged = exact and adversary is not None and not adversary.traits.parametric
    recency = 3.0 if parametric else 20.0
    return Schedule(
        round=GAME_ROUND,
        rows=data.train.batch_rows * settings.accumulate_grad_batches,
        limit=data.limit.batches / settings.accumulate_grad_batches,
        patience=GAME_ROUND * GAME_PATIENCE,
        recency=recency if settings.average else None,
        selects=dragged or not parametric,
        keeps_best=settings.keep_best,
        least_noise=LEAST_NOISE if settings.standardize else 0.0,
        tolerance=0.15,
        # The game goes on improving in faint directions after the score cannot tell.
        prefers_later=design.treatment_model is not None,
        # More rows reveal fainter features, which take longer to learn.
        long_patience=0.0 if parametric else design.effective_rows**0.5,
        warms_up=design.high_dimensional
        and not parametric
        and settings.refined
        and settings.warm_start,
    )


def kernel_schedule(problem: Problem, settings: KernelSettings) -> Schedule:
    """A parametric model takes one round a stage, and is solved when its weighting stands still."""
    data, parametric = problem.data, problem.moment.traits.parametric
    rounds = 1 if parametric else math.ceil(settings.max_iter / KERNEL_ROUND)
    return Schedule(
        round=1,
        rows=KERNEL_ROUND * data.train.total,
        limit=rounds * min(settings.most_stages, data.limit.epochs),
        patience=1 if parametric else KERNEL_PATIENCE,
        recency=None,
        selects=not parametric,
        keeps_best=settings.keep_best,
        least_noise=LEAST_NOISE if settings.standardize else 0.0,
        tolerance=0.003,
    )
