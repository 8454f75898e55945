"""The start of a network: the sparse IV regression, distilled into its weights."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.packing import Stored, on_device
from smm_lightning.maths.derivatives import parameter_gradients, rademacher
from smm_lightning.maths.devices import HOST
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.maths.linalg import flat, regress
from smm_lightning.maths.vectors import assign, at_least_single, flatten, on_host
from smm_lightning.nets import StandardizedMLP
from smm_lightning.objectives.control_function import Modifiers
from smm_lightning.objectives.moment import Moment
from smm_lightning.objectives.problem import Problem
from smm_lightning.optim import OptimisticAdam
from smm_lightning.start.sparse_iv import Baseline, fit_sparse_iv
from smm_lightning.start.terms import Dictionary
from smm_lightning.wrapping.networks import evaluating, trainable, unwrap

# The rows that get targets, those of a step, and the steps.
EXAMPLES, BATCH, STEPS = 2**14, 256, 1200
RATE, BETAS = 4e-2, (0.9, 0.99)

# Two batches with the same x, whose y are the targets.
Pair = tuple[Batch, Batch]
# Parameters, with the share of `RATE` at which they move.
Groups = list[tuple[list[Tensor], float]]
# An error like that of this many fitted parameters is too small to matter in a distillation.
NEGLIGIBLE = 10
# Of a larger model only the last layers are distilled, which bounds the memory.
MAX_ENTRIES = 2**20
# A `StandardizedMLP` that misses the effects by this share of mean ψ² tries again with sharp units,
# which bear only this share of the rate.
SHARP_MISFIT, SHARP_RATE = 0.02, 0.375


def _is_table(values: Any) -> bool:
    return isinstance(values, Tensor) and values.ndim == 2 and values.is_floating_point()


def examples(rows: Batch, count: int) -> Batch:
    """Return rows in which some columns of t and x have been swapped with other rows'.

    They fill the space between the real rows, so that a model cannot learn the targets by heart.
    """
    drawn = rows[torch.randint(len(rows), (count,))]
    # Half of the rows stay as they are.
    chance = 2 * torch.rand(count, 1) - 1

    def swapped(values: Any, source: Any) -> Any:
        if not _is_table(values):
            return values
        others = source.gather(0, torch.randint(len(rows), values.shape))
        return others.where(torch.rand(values.shape) < chance, values)

    return replace(drawn, t=swapped(drawn.t, rows.t), x=swapped(drawn.x, rows.x))


def _level_and_effect(misses: Tensor) -> Tensor:
    """Return the mean squares of a pair's mean miss and of half its difference."""
    first, second = misses.chunk(2)
    return torch.stack([first + second, first - second]).square().sum(2).mean(1) / 4


def distances(moment: Moment, pair: Pair) -> Tensor:
    """Return how far the model is from the targets, in level and in effect."""
    return _level_and_effect(moment.evaluate(concatenate(pair)))


def distil(moment: Moment, groups: Groups, pair: Pair, steps: int, floor: float) -> None:
    """Train the model until its ψ is zero on these rows.

    The loss is the product of the two `distances`. In their sum, a rough level that the model
    cannot follow would drown out the effect. Each has the `floor` added, so that a gain in one that
    is too small to matter cannot pay for a loss in the other.
    """
    rows, caller = concatenate(pair), moment.caller
    size = max(min(BATCH, caller.max_rows or BATCH) // 2, 1)
    picks = torch.randint(len(pair[0]), (steps, size))
    picks = torch.cat([picks, picks + len(pair[0])], 1).to(rows.t.device)
    optimizer = OptimisticAdam(
        [{"params": parameters} for parameters, _ in groups], betas=BETAS, scale_by_width=True
    )
    trained = [parameter for parameters, _ in groups for parameter in parameters]
    with evaluating(caller.network), torch.compiler.set_stance("force_eager"), torch.enable_grad():
        for step, indices in enumerate(picks):
            warm_up = min(20 * (step + 1) / steps, 1)
            decay = (1 + math.cos(math.pi * step / steps)) / 2
            misses = moment.smoothed(rows[indices], rademacher).total()
            loss = (_level_and_effect(misses) + floor).log().sum()
            gradients = iter(parameter_gradients(loss, trained))
            for index, (parameters, share) in enumerate(groups):
                optimizer.param_groups[index]["lr"] = RATE * share * warm_up * decay
                gradient = flatten([next(gradients) for _ in parameters])
                optimizer.descend(gradient.to(at_least_single(gradient.dtype)), index)


@dataclass(frozen=True)
class Start(Stored):
    """What is known of a start.

    Attributes:
        controlled: Whether the regression rests on a control function.
        misfit: How far the model's changes with t are from the regression's, as a share of mean ψ².
        modifiers: The functions of x with which the strength of the confounding may vary.
    """

    controlled: bool
    misfit: float
    modifiers: Modifiers


def _groups(moment: Moment, rates: dict[int, float]) -> Groups:
    """Return the parameters to distil, by their rate. Pretrained ones would forget too much."""
    network = moment.caller.network
    everything = enumerate(network.parameters())
    fresh = [p for at, p in everything if p.requires_grad and at not in moment.traits.pretrained]
    parameters = fresh or trainable(network)
    sizes = torch.tensor([p.numel() for p in reversed(parameters)]).cumsum(0)
    parameters = parameters[-max(int((sizes <= MAX_ENTRIES).sum()), 1) :]
    by_rate: dict[float, list[Tensor]] = {}
    for parameter in parameters:
        by_rate.setdefault(rates.get(id(parameter), 0.0), []).append(parameter)
    return [(group, rate) for rate, group in by_rate.items()]


def _with_targets(baseline: Baseline, rows: Batch, scale: Tensor) -> Pair:
    """Return the rows, and the same with each other's t, with the regression's values as y."""
    dictionary = baseline.regression.dictionary
    design, pair = dictionary.design, [rows, rows.with_other_treatments()]
    targets = baseline.at(pair)
    if design.covariates:
        # The model would bend its effect of t to follow the functions of x that it lacks.
        sample = dictionary.rows.some(SPREAD_ROWS).with_other_treatments()
        columns = design.partialled(design.units.instruments(sample))
        lacking = regress(baseline.at([sample])[0], columns, sample.shares())
        targets = targets - design.partialled(design.units.instruments(rows)) @ lacking
    first, second = (
        Batch(batch.t, (y * scale).view(batch.y.shape), batch.z, batch.x)
        for batch, y in zip(pair, targets, strict=True)
    )
    return first, second


def _where_finite(moment: Moment, pair: Pair, device: torch.device) -> Pair:
    """Swapped columns may have left the model's domain."""
    first, second = (rows.to(device) for rows in pair)
    finite = (flat(moment.predict(first)) + flat(moment.predict(second))).isfinite().all(1)
    return first[finite], second[finite]


def start_network(problem: Problem, rates: dict[int, float], *, controlled: bool) -> Start:
    """Fit the regression on the host, and train the model to follow it. One rank calls this.

    Args:
        problem: The fit, which has a treatment model and held-out rows.
        rates: For the id of each parameter that may move, its share of the distillation's rate.
        controlled: Whether the regression may try a control function.
    """
    data, device = problem.data, problem.data.ranks.device
    assert data.validation is not None
    design, rows = on_device(problem.design, HOST), data.train.rows.to(HOST)
    scale = problem.moment.traits.moment_scale.to(HOST)
    dictionary = Dictionary(design, design.convert(rows), flat(rows.y).double() / scale)
    baseline = Baseline.of(fit_sparse_iv(dictionary, controlled=controlled))

    # The regression is of the smoothed function. Only a large ε makes that differ from f.
    smooths = problem.moment.transport.is_wide
    moment = problem.moment if smooths else problem.moment.stretched(0)
    held_out = data.validation.rows.subpanel(SPREAD_ROWS).to(HOST)
    validation = _with_targets(baseline, held_out, scale)
    residual = held_out.panel.within(flat(held_out.y - validation[0].y))
    noise = float(held_out.shares() @ (residual / scale).square().sum(1))
    floor = NEGLIGIBLE * noise / design.effective_rows
    validation = _where_finite(moment, validation, device)
    training = _where_finite(
        moment, _with_targets(baseline, examples(rows, EXAMPLES), scale), device
    )

    groups, model = _groups(moment, rates), unwrap(moment.caller.network)
    steps = int(min(STEPS, data.limit.batches)) if moment.caller.max_rows else STEPS
    initial = on_host(trainable(model))
    distil(moment, groups, training, steps, floor)
    misses = distances(moment, validation)
    free = [rate for _, rate in groups] == [1.0] and len(groups[0][0]) == len([*model.parameters()])
    if misses[1] > SHARP_MISFIT * noise and isinstance(model, StandardizedMLP) and free:
        smooth = on_host(trainable(model))
        assign(trainable(model), initial)
        model.sharpen(flat(training[0].t))
        distil(moment, [(groups[0][0], SHARP_RATE)], training, steps, floor)
        if (sharp_misses := distances(moment, validation)).prod() < misses.prod():
            misses = sharp_misses
        else:
            assign(trainable(model), smooth)
    misfit = float(misses[1]) / max(noise, 1e-300)
    return Start(baseline.regression.is_controlled, misfit, dictionary.modifiers)
