"""The pace of each solver, which is all that a check must know of it."""

import math
from dataclasses import dataclass

from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import GameSettings, KernelSettings
from smm_lightning.training.score import DRAWS

# A check scores the rows of this many batches, and at least the other number of rows.
SCORED_BATCHES, LEAST_SCORED = 16, 2048
# However costly they are, a fit with a limit gets about this many.
LEAST_CHECKS = 8
# A high-dimensional treatment starts with this share of its warm start, which halves in this many
# steps. The fit may end below the last share: long after it, the model drifts where z cannot see.
WARM_UP_SHARE, WARM_UP_HALF_LIFE, FADED = 0.3, 500, 0.02
# A round is this many steps of the game, or this many iterations of L-BFGS.
GAME_ROUND, KERNEL_ROUND = 50, 20
# A fit ends after this many rounds without progress.
GAME_PATIENCE, KERNEL_PATIENCE = 10, 5
# A round of L-BFGS trains for the attack on the weights before it, so the score falls in a zigzag.
ATTACK_PATIENCE = 10
# Noise of less than this share of var y is not worth resolving.
LEAST_NOISE = 0.15


@dataclass(frozen=True)
class Schedule:
    """A solver's pace. Durations are in its own steps, which in the kernel solver are whole rounds.

    Attributes:
        round: The least time between two checks.
        rows: How many rows a step trains on, over all ranks.
        limit: The steps that the Trainer allows.
        patience: The time without progress that ends a fit.
        recency: See `Weights`.
        selects: Whether later weights can be worse, so that candidates must be compared.
        keeps_best: Whether the best weights are delivered, and not the last.
        least_noise: A mean ψ² below this counts as this much.
        tolerance: Without comparisons, a move of this many standard errors counts as progress.
        prefers_later: Whether later weights win unless they are worse by a gain that counts.
        long_patience: The least patience outside the test phase, which grows with the rows.
        warms_up: Whether the fit starts with a fading share of least squares.
    """

    round: int
    rows: int
    limit: float
    patience: float
    recency: float | None
    selects: bool
    keeps_best: bool
    least_noise: float
    tolerance: float
    prefers_later: bool = False
    long_patience: float = 0.0
    warms_up: bool = False

    @property
    def scored_rows(self) -> int:
        """The held-out rows of a check. A short fit can afford only a few batches of them."""
        short = self.limit * self.rows / (LEAST_CHECKS * (2 + DRAWS))
        return max(SCORED_BATCHES * self.rows, int(min(LEAST_SCORED, short)))

    def interval(self, cost: int, length: float) -> int:
        """Return the steps that train on as many rows as a check puts through the model.

        A fit that has only `length` steps needs some candidates too, however costly they are.
        """
        return max(self.round, math.ceil(min(cost / self.rows, length / LEAST_CHECKS)))

    def affordable_rows(self, step: int) -> int:
        """Return how many rows may be read for work that is done only a few times in a fit."""
        return max(step * self.rows, self.scored_rows)

    def is_warm(self, step: int) -> bool:
        return self.warm_up(step) < FADED

    def warm_up(self, step: int) -> float:
        """Return the share of least squares, without which moments cannot train the features."""
        return WARM_UP_SHARE * 0.5 ** (step / WARM_UP_HALF_LIFE) if self.warms_up else 0.0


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
    patience = ATTACK_PATIENCE if settings.attack_strength else KERNEL_PATIENCE
    return Schedule(
        round=1,
        rows=KERNEL_ROUND * data.train.total,
        limit=rounds * min(settings.most_stages, data.limit.epochs),
        patience=1 if parametric else patience,
        recency=None,
        selects=not parametric,
        keeps_best=settings.keep_best,
        least_noise=LEAST_NOISE if settings.standardize else 0.0,
        tolerance=0.003,
    )
