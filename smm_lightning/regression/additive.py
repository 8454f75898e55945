"""A regression on any number of columns: a line, level effects, curves, a network.

Each of the last three parts is kept only if it clearly predicts what the parts before it left.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.optim.adamw import adamw

from smm_lightning.data.storage import Stored
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import inverse_root
from smm_lightning.maths.variance import cluster_sums
from smm_lightning.nets import perceptron
from smm_lightning.regression.ridge import ridge
from smm_lightning.regression.smooth_terms import SmoothTerms, fit_smooth_terms

HIDDEN = (48, 32)
BATCH, RATE, DECAY = 256, 1.5e-2, 0.03
# Shrinks all weights of an input together, which silences irrelevant columns. Bumps get less.
SPARSITY, BUMP_SPARSITY = 0.7, 0.07
MAX_STEPS, PATIENCE, CHECK_STEPS = 4000, 150, 50
MAX_CODE_COLUMNS = 32
# A second network also gets bumps along each of a few columns. They teach it sharp shapes quickly,
# and smooth ones badly.
BUMPS = 64


@dataclass(frozen=True)
class Levels(Stored):
    """An effect for each value of one column, shrunk as if by `prior` more rows of zero."""

    column: int
    values: Tensor
    effects: Tensor
    counts: Tensor
    prior: float

    def find(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's level, and whether its value is a known one."""
        column = u[:, self.column].contiguous()
        index = torch.searchsorted(self.values, column).clamp_max_(len(self.values) - 1)
        return index, (self.values[index] == column)[:, None]


@dataclass(frozen=True)
class AdditiveFit(Stored):
    """constant + [u, hidden(u)] · slopes + level effects + curves.

    `own` and `centre` give how far a row of the fit moved its own prediction through z.
    """

    constant: Tensor
    slopes: Tensor
    layers: list[Tensor]
    tables: list[Levels]
    own: Tensor
    centre: Tensor
    smooth_terms: SmoothTerms | None = None

    def features(self, u: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return u and the network's features, which are computed in `dtype`."""
        if not self.layers:
            return u
        inputs = u if self.layers[0].shape[1] == u.shape[1] else _with_bumps(u)
        return torch.cat([u, hidden([p.to(dtype) for p in self.layers], inputs.to(dtype))], 1)

    def __call__(self, u: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        value = torch.addmm(self.constant, self.features(u, dtype), self.slopes)
        for table in self.tables:
            index, known = table.find(u)
            value = value.addcmul(table.effects[index], known)
        return value if self.smooth_terms is None else value + self.smooth_terms(u)

    def leverage(self, u: Tensor) -> Tensor:
        value = torch.addmm(self.centre, u, self.own).square().sum(1, keepdim=True)
        for table in self.tables:
            if table.column < self.own.shape[1]:
                value = value + 1 / (table.counts[table.find(u)[0], None] + table.prior)
        return value


def _with_bumps(u: Tensor) -> Tensor:
    count = min(16, BUMPS // u.shape[1])
    if count < 4:
        return u
    centres = torch.linspace(-count / 2.4, count / 2.4, count, dtype=u.dtype, device=u.device)
    bumps = torch.sub(centres, u[:, :, None], alpha=count / 4.2).square_().neg_().exp_()
    return torch.cat([u, bumps.flatten(1)], 1)


def hidden(layers: list[Tensor], inputs: Tensor) -> Tensor:
    """Return a network's last features."""
    return F.silu(F.linear(F.silu(F.linear(inputs, *layers[:2])), *layers[2:4]))


def _levels(
    column: int, u: Tensor, residual: Tensor, weight: Tensor, clusters: Tensor | None
) -> Levels | None:
    """Return a column's level effects, if its values repeat and differ beyond chance."""
    values, index = u[:, column].unique(return_inverse=True)
    rows, levels = len(u), len(values)
    if not 2 < levels <= 0.8 * rows:
        return None
    weight = weight * rows
    parts = torch.cat([weight[:, None], weight[:, None] ** 2, weight[:, None] * residual], 1)
    sums = parts.new_zeros(levels, parts.shape[1]).index_add_(0, index, parts)
    counts, totals = sums[:, 0], sums[:, 2:]
    between = float((totals.square().sum(1) / counts).sum())
    within = (float(weight @ residual.square().sum(1)) - between) / (rows - levels) + 1e-12
    chance = float((sums[:, 1] / counts).sum())
    if clusters is not None:
        # Rows of one cluster agree by chance, too.
        scores = weight[:, None] * residual / counts[index, None].sqrt()
        cells = cluster_sums(scores, clusters * levels + index)
        chance = max(chance, float(cells.square().sum()) / within)
    if between / within < chance * (1 + 3 * (2 / levels + 2 / (rows - levels)) ** 0.5) + 6:
        return None
    prior = rows / (between / within - chance)
    return Levels(column, values, totals / (counts + prior)[:, None], counts, prior)


def _network(
    u: Tensor,
    target: Tensor,
    weight: Tensor,
    clusters: Tensor,
    sparsity: float,
    on_progress: Callable[[], Any],
) -> tuple[float, list[Tensor]]:
    """Return the least loss on a fifth of the clusters, and the layers if they helped."""
    unit = (weight @ target.square()).mean().sqrt().clamp_min(1e-12)
    rows = [v.float() for v in (u, target / unit, weight * len(u))]
    total = int(clusters.max()) + 1
    order = torch.randperm(total, generator=torch.Generator().manual_seed(0)).to(u.device)
    places, count = order.argsort()[clusters], max(min(total // 5, 4096 * total // len(u)), 1)
    held, kept = places.argsort(stable=True).tensor_split([int((places < count).sum())])
    held_out = [v[held] for v in rows]
    network = perceptron((rows[0].shape[1], *HIDDEN, target.shape[1]), nn.SiLU).to(rows[0])
    live: list[Tensor] = list(network.parameters())
    average, means, squares = ([torch.zeros_like(p) for p in live] for _ in range(3))
    counters = [p.new_zeros(()) for p in live]

    def losses(layers: list[Tensor], inputs: Tensor, outputs: Tensor, shares: Tensor) -> Tensor:
        return shares * (F.linear(hidden(layers, inputs), *layers[4:]) - outputs).square().mean(1)

    base = lowest = losses(average, *held_out)
    best: list[Tensor] = []
    found_at = 0
    for step in range(CHECK_STEPS, MAX_STEPS + 1, CHECK_STEPS):
        picks = kept[torch.randint(len(kept), (CHECK_STEPS, BATCH)).to(u.device)]
        for done, batch in enumerate(
            zip(*(v[picks] for v in rows), strict=True), step - CHECK_STEPS
        ):
            with torch.enable_grad():
                slopes = list(torch.autograd.grad(losses(live, *batch).mean(), live))
            adamw(
                live,
                slopes,
                means,
                squares,
                [],
                counters,
                foreach=False,
                fused=u.is_cpu or None,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=RATE,
                weight_decay=DECAY,
                eps=1e-8,
                maximize=False,
            )
            live[0].mul_((1 - RATE * sparsity / live[0].norm(dim=0).clamp_min(1e-6)).clamp_min(0))
            torch._foreach_lerp_(average, live, 10 / (done + 10))
        on_progress()
        if (present := losses(average, *held_out)).sum() < lowest.sum() - lowest.mean():
            best, lowest, found_at = [p.double().clone() for p in average], present, step
        if step - found_at >= max(PATIENCE, step / 3):
            break
    gain = cluster_sums(base - lowest, clusters[held])
    if not best or gain.sum() < 2 * (gain - gain.mean()).norm():
        return float(base.sum() * unit**2), []
    return float(lowest.sum() * unit**2), [*best[:4], best[4].T * unit]


def network_layers(u: Tensor, target: Tensor, weight: Tensor) -> list[Tensor]:
    """Return the `hidden` layers of a network, or none if it does not clearly help."""
    alone = torch.arange(len(u), device=u.device)
    return _network(u, target, weight, alone, SPARSITY, lambda: None)[1][:4]


@torch.no_grad()
def fit_predictor(
    u: Tensor,
    target: Tensor,
    weight: Tensor,
    z_width: int,
    on_progress: Callable[[], Any] | None,
    labels: Tensor | None = None,
    *,
    sharp: bool,
    bent: bool = True,
) -> tuple[AdditiveFit, float]:
    """Return the fit, and its log evidence over a constant, which is infinite if it is curved.

    `on_progress` is called as the network trains. Without it, there is no network. `sharp` also
    tries one with bumps, in place of the curves. Without `bent` there are no curves. Rows with the
    same one of `labels` are no evidence for each other.
    """
    alone = torch.arange(len(u), device=u.device)
    clusters = alone if labels is None else labels.unique(return_inverse=True)[1]
    constant, line = ridge(target, u, weight, labels)
    residual, tables = target - constant - u @ line.coefficients, []
    for column in spread(torch.arange(u.shape[1]), MAX_CODE_COLUMNS).tolist():
        if table := _levels(column, u, residual, weight, None if labels is None else clusters):
            tables.append(table)
            residual = residual - table.effects[table.find(u)[0]]
    linear_residual = residual
    if (
        smooth_terms := fit_smooth_terms(u, line.coefficients, residual, weight, labels)
        if bent
        else None
    ):
        residual = residual - smooth_terms(u)
        shift, rest = ridge(residual, u, weight)
        residual = residual - shift - u @ rest.coefficients
    lowest, layers = math.inf, list[Tensor]()
    if on_progress:
        lowest, layers = _network(u, residual, weight, clusters, SPARSITY, on_progress)
    if on_progress and sharp and (inputs := _with_bumps(u)) is not u:
        loss, other = _network(
            inputs, linear_residual, weight, clusters, BUMP_SPARSITY, on_progress
        )
        if other and loss < lowest:
            layers, smooth_terms = other, None
    slopes = torch.cat([torch.zeros_like(line.coefficients), *layers[4:]])
    fit = AdditiveFit(torch.zeros_like(constant), slopes, layers[:4], tables, u, u, smooth_terms)
    if curved := bool(tables or smooth_terms or layers):
        constant, line = ridge(target - fit(u), u, weight)
    slopes[: u.shape[1]] = line.coefficients
    # The leverage of z given x: a row's pull through x alone is absorbed by the model.
    inverse = line.root @ line.root[:z_width].T / len(u)
    own = inverse @ inverse_root(inverse[:z_width]) if z_width else inverse
    own = F.pad(own, (0, z_width - own.shape[1]))
    return replace(
        fit, constant=constant, own=own, centre=-weight @ u @ own
    ), math.inf if curved else line.evidence
