"""Refusing inputs that cannot be fitted: too wide ones, and an instrument that gives t exactly."""

from collections.abc import Iterator

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.fit_data import FitData
from smm_lightning.data.units import MAX_COLUMNS, MAX_LEVELS, Units
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import indicator_runs, partial_out, with_constant
from smm_lightning.maths.variance import cluster_sums

# So many indicators of one covariate are always affordable.
FEW_INDICATORS = 256
# A linear model's time grows as rows × indicators². This takes some minutes on one core.
MAX_WORK = 2**34
# A fit is exact if it leaves this share of a variance, with so many rows to spare.
EXACT, SPARE_ROWS = 1e-7, 30
# The columns of t, of z and of codes in x that are tried.
TRIED = 8


def _widest_category(data: FitData) -> tuple[str, int]:
    """Return the name of the covariate with the most indicators, and their number."""
    x = data.train.rows.x
    if not isinstance(x, Tensor) or x.ndim != 2 or x.shape[1] <= FEW_INDICATORS:
        return "", 0
    if "x" in data.encoders:
        columns = data.encoders["x"].columns
        name = max(columns, key=lambda name: len(columns[name].levels or ()))
        return f"Column {name!r}", len((columns[name].levels or [])[1:])
    binary = ((x == 0) | (x == 1)).all(0).nonzero()[:, 0].tolist()
    run = max(indicator_runs(x == 1, binary), key=len, default=[0])
    return f"x[{run[0]}:{run[-1] + 1}]", len(run)


def refuse_too_wide(data: FitData, parameters: int | None, *, absorbs: bool) -> None:
    """`parameters` are those of a parametric model. `absorbs` says that fixed effects could."""
    rows, (name, indicators) = data.train.rows, _widest_category(data)
    if indicators > FEW_INDICATORS:
        assert rows.x is not None
        if parameters is None:
            too_many = rows.x.shape[1] > MAX_COLUMNS
            cause = f"a network controls for at most {MAX_COLUMNS:,} columns"
        else:
            too_many = absorbs and data.train.total * indicators**2 > MAX_WORK
            too_many |= parameters > MAX_LEVELS
            cause = f"with {data.train.total:,} rows they would take many minutes"
        if too_many:
            raise ValueError(
                f"{name} has {indicators:,} indicators, and {cause}. Pass its labels as "
                "fixed_effects=, which absorbs any number of levels in seconds, or merge levels."
            )
    if parameters is None:
        return
    for count, kind in ((parameters, "parameters"), (rows.z[0].numel(), "instruments")):
        if count > MAX_LEVELS and (kind == "parameters" or rows.z.ndim == 2):
            raise ValueError(
                f"A linear model is solved exactly, with at most {MAX_LEVELS:,} {kind}, and this "
                f"one has {count:,}. Pass ids as fixed_effects=, use fewer columns or their "
                "leading principal components, or fit a network."
            )


def _categories(x: Tensor) -> Iterator[Tensor]:
    """Yield the rows' levels in each run of indicators, and in columns of few values."""
    is_high = x == x.amax(0)
    is_binary = (is_high | (x == x.amin(0))).all(0)
    yield from spread(x.T[~is_binary], TRIED)
    # Without any indicators, all rows are of one level.
    for run in indicator_runs(is_high, is_binary.nonzero()[:, 0].tolist()) or [[]]:
        yield is_high[:, run].to(x) @ torch.arange(1, len(run) + 1).to(x)


def _is_exact_within(levels: Tensor, t: Tensor, z: Tensor) -> Tensor:
    """Return for each column of t whether one of z gives it, by a line of its own in each level."""
    index, counts = levels.unique(return_inverse=True, return_counts=True)[1:]
    t, z = (v - (cluster_sums(v, index) / counts[:, None])[index] for v in (t, z))
    total = cluster_sums(t.square(), index)
    explained = cluster_sums(t[:, :, None] * z[:, None], index).square()
    explained = explained / cluster_sums(z.square(), index)[:, None].clamp_min(1e-12)
    spare = ((counts[:, None] - 2) * (total > 1e-12)).sum(0)
    return (explained.sum(0).amax(1) > (1 - EXACT) * total.sum(0)) & (spare >= SPARE_ROWS)


def refuse_exact_instrument(rows: Batch, units: Units) -> None:
    """Such an instrument holds each row's own confounding, as a leave-one-out mean of t does."""
    z, x = units.split(units.instruments(rows))
    panel = rows.panel
    if not (x.shape[1] or panel.codes):
        return
    t, weight = spread(units.treatments(rows).T, TRIED).T, rows.shares()

    def is_exact(t: Tensor, columns: Tensor) -> Tensor:
        return weight @ partial_out(t, with_constant(columns), weight).square() < EXACT

    spare = len(rows) - z.shape[1] - x.shape[1] - panel.freedom
    t_within, x_within = panel.within(t), panel.within(x)
    exact = is_exact(t_within, torch.cat([panel.within(z), x_within], 1)) & (spare >= SPARE_ROWS)
    for levels in (*_categories(x), *panel.index):
        exact |= _is_exact_within(levels, t, spread(z.T, TRIED).T)
    if exact.any() and (exact & ~is_exact(t, z) & ~is_exact(t_within, x_within)).any():
        raise ValueError(
            "Given the covariates, the instrument gives the treatment exactly, so the fit would be "
            "as confounded as least squares. That happens if z is a group's mean of t over its "
            "other rows, and a covariate or a fixed effect names the group: leave that one out. If "
            "t itself was randomised given x, pass t as the instrument."
        )
