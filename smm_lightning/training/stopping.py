"""When a game has converged, and when more of it is pointless."""

from smm_lightning.training.loop import Loop

MIN_STEPS = 2000
PATIENCE = 1000
# A start that has seen all the rows needs only this many steps to confirm it.
CONFIRMATION = 150
# More rows reveal fainter directions, which take longer to learn than to score.
PATIENCE_PER_ROOT = 9


def _settled(game: Loop, quiet: float, errors: float) -> bool:
    """Whether the last `quiet` steps brought no progress, or moved by under `errors`."""
    if game.scorer:
        return game.steps - game.selection.progress_at >= quiet
    return game.selection.drift(game.steps - quiet, game.plan) < errors


def has_converged(game: Loop, anchor: float) -> bool:
    if game.course:
        return game.course.has_settled(game.steps)
    return anchor < 0.02 and _settled(game, max(100, game.steps / 5), 0.5)


def is_done(game: Loop) -> bool:
    steps, plan, data = game.steps, game.plan, game.data
    if course := game.course:
        least = PATIENCE + PATIENCE_PER_ROOT * plan.rows**0.5
        return course.is_over(steps) and (
            course.phase != "moments" or steps - course.since >= least
        )
    if (
        plan.parametric
        and game.moment.settings.warm_start
        and data.train.complete
        and not data.extra
    ):
        return _settled(game, max(CONFIRMATION, steps / 3), 0.15)
    return steps >= MIN_STEPS and _settled(game, max(PATIENCE, steps / 3), 0.15)
