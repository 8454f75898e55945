"""Which loss terms a fit has. A new one is a `LossTerm` in `objectives/`, and a line here."""

from smm_lightning.objectives.adversary import Adversary
from smm_lightning.objectives.attack import AttackPenalty
from smm_lightning.objectives.control_function import ControlFunction, ControlFunctionLoss
from smm_lightning.objectives.covariates import CovariateFit, FixedEffects
from smm_lightning.objectives.loss_term import LeastSquares, LossTerms
from smm_lightning.objectives.orthogonal import Orthogonalisation
from smm_lightning.objectives.own_gradient import OwnGradient
from smm_lightning.objectives.problem import Problem
from smm_lightning.objectives.settings import KernelSettings, Settings
from smm_lightning.objectives.warm_start import WarmStart
from smm_lightning.training.schedule import Schedule
from smm_lightning.training.weights import TargetNetwork


def loss_terms(
    problem: Problem,
    settings: Settings,
    schedule: Schedule,
    target: TargetNetwork,
    control: ControlFunction | None,
    adversary: Adversary | None,
) -> LossTerms:
    """Return the terms that the settings and the findings call for."""
    moment, design, data, unit = problem.moment, problem.design, problem.data, settings.loss_unit
    model, all_rows = design.treatment_model, adversary is None
    own = None
    if model and settings.own_gradient:
        own = OwnGradient(problem, target.moment, adversary, settings.reg)
    strength, weight = settings.attack_strength, settings.attack_weight
    solved = isinstance(settings, KernelSettings) and moment.traits.parametric
    terms = [
        None if moment.estimator.instrumented else LeastSquares(),
        WarmStart(problem, lambda step: unit * schedule.warm_up(step))
        if schedule.warms_up
        else None,
        FixedEffects(problem) if design.levels_of_y and not solved else None,
        CovariateFit(problem, all_rows=all_rows) if design.covariates else None,
        ControlFunctionLoss(control, unit) if control else None,
        own,
        Orthogonalisation(problem, own, unit, all_rows=all_rows)
        if model and model.usual_shift
        else None,
        AttackPenalty(moment, data.ranks, strength, weight, unit) if strength else None,
        data.extra,
    ]
    return LossTerms(term for term in terms if term is not None)
