"""Pictures of a summary, which `smm_lightning.plots` makes public."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch

from smm_lightning.errors import FitWarning, check_count
from smm_lightning.inference.projection import effect_curve
from smm_lightning.inference.reward import RewardFn
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat
from smm_lightning.readers.series import label_of

if TYPE_CHECKING:
    from smm_lightning.inference.result import Summary

_POINTS = 2000


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    return pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def _column(summary: Summary, role: str, index: int) -> tuple[torch.Tensor, str]:
    """Return one column of the training data, and its name."""
    values = flat(getattr(summary._analysis.rows, role)).double()
    if not 0 <= index < values.shape[1]:
        raise ValueError(f"{role} has {values.shape[1]} columns, so there is no column {index}.")
    default = role if values.shape[1] == 1 else f"{role}[{index}]"
    return values[:, index], summary._columns[role][index] if role in summary._columns else default


def _name_axes(ax: Any, across: Any, up: str) -> None:
    """Matplotlib would read what stands between two dollar signs of a user's text as a formula."""
    ax.set(xlabel=across, ylabel=up)
    for text in (ax.xaxis.label, ax.yaxis.label):
        text.set_parse_math(False)


def _scatter(ax: Any, a: torch.Tensor, b: torch.Tensor) -> None:
    a, b = spread(a, _POINTS).cpu(), spread(b, _POINTS).cpu()
    ax.scatter(a, b, s=6, color="0.6", alpha=0.4, linewidths=0, label="data")


def plot_fit(
    summary: Summary,
    *,
    treatment: int = 0,
    outcome: int = 0,
    x: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw the fitted curve with its uniform band over the data, and return the axes.

    Other treatments are held at their means. Covariates are held at `x`, or averaged over.
    """
    (t, t_name), (y, y_name) = _column(summary, "t", treatment), _column(summary, "y", outcome)
    rows, ax = summary._analysis.rows, _axes(ax)
    low, high = spread(t, 2**20).quantile(t.new_tensor([0.005, 0.995])).tolist()
    grid = torch.linspace(low, high, 60).to(t)
    points = (rows.shares() @ flat(rows.t).double()).repeat(len(grid), 1)
    points[:, treatment] = grid
    fit = summary.band(points.reshape(-1, *rows.t.shape[1:]), x, level)
    value, below, above = (flat(v)[:, outcome].cpu() for v in (fit.value, fit.low, fit.high))
    _scatter(ax, t, y)
    ax.fill_between(
        grid.cpu(), below, above, alpha=0.3, linewidth=0, label=f"{100 * level:g}% band"
    )
    ax.plot(grid.cpu(), value, label="causal fit")
    _name_axes(ax, t_name, y_name)
    ax.legend(frameon=False)
    return ax


def plot_residuals(
    summary: Summary, *, instrument: int = 0, outcome: int = 0, bins: int = 10, ax: Any = None
) -> Any:
    """Draw the moment ψ against an instrument, and return the axes.

    If the restriction holds, the bins' means are zero up to their error bars.
    """
    check_count("bins", bins)
    (z, z_name), rows = _column(summary, "z", instrument), summary._analysis.rows
    moment, weight, ax = summary._analysis.moment, rows.shares(), _axes(ax)
    psi = (moment.evaluate(rows) * moment.scale)[:, outcome]
    edges = z.unique()
    if len(edges) > bins:
        edges = spread(z, 2**20).quantile(torch.linspace(0, 1, bins + 1).to(z)[1:-1]).unique()
    index, points = torch.bucketize(z, edges), []
    for inside in (index == label for label in index.unique()):
        share = weight[inside] / weight[inside].sum()
        mean = share @ psi[inside]
        points.append([share @ z[inside], mean, 1.96 * (share * (psi[inside] - mean)).norm()])
    centre, means, errors = torch.tensor(points).T
    _scatter(ax, z, psi)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.errorbar(centre, means, errors, fmt="o", capsize=3, label="mean, with 95% interval")
    _name_axes(ax, z_name, "residual")
    ax.legend(frameon=False)
    return ax


def plot_effects(
    summary: Summary,
    column: str | int,
    *,
    t0: Any = None,
    t1: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw the mean effect at each value of one covariate, with a uniform band. Return the axes.

    The effect is that of `Summary.scores`. A covariate of few values gets a bar for each.
    """
    covariates, scores = summary._covariates(), summary._scores(t0, t1)
    places, rows = covariates.find(column), scores.rows
    if len(scores.names) > 1:
        raise ValueError(f"There are several effects, {scores.names}. Pick one with t0 and t1.")
    for message in scores.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    values, encoder = covariates.values[scores.picks][:, places], summary._encoders.get("x")
    labels = encoder.columns[column].levels if encoder and column in encoder.columns else None
    if labels:
        values = values @ torch.arange(1, len(labels)).to(values)[:, None]
    textbook = summary._analysis.textbook
    curve = effect_curve(
        scores.of_sample(), values[:, 0], rows, level, levels=bool(labels), textbook=textbook
    )
    grid, value, width = (part.cpu() for part in curve[:3])
    ax, label = _axes(ax), f"{100 * level:g}% band"
    if curve.smooth:
        ax.fill_between(grid, value - width, value + width, alpha=0.3, linewidth=0, label=label)
        ax.plot(grid, value, label="effect")
    else:
        ax.errorbar(grid, value, width, fmt="o", capsize=3, label=f"effect, with {label}")
        ax.set_xticks(grid)
        if labels:
            ax.set_xticklabels([labels[int(code)] for code in grid], parse_math=False)
    ax.axhline(float(scores.estimate.value), color="0.4", linestyle="--", label="average")
    _name_axes(ax, column if labels else covariates.names[places[0]], scores.names[0])
    ax.legend(frameon=False)
    return ax


def _mean_rewards(
    summary: Summary, candidates: torch.Tensor, function: RewardFn | None, level: float
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, float]:
    """Return each candidate's with its band, and that in the data.

    The rows' outcomes under a candidate are shifted together, to each end of their mean's band.
    """
    moment, rows = summary._analysis.moment, summary._analysis.all_rows.some(2**14)
    reward, band = summary._reward(function), summary.band(candidates, level=level)
    y, shares = flat(rows.y).double(), rows.shares()
    residuals, found = y - flat(moment.predict(rows)), []
    for point, *means in zip(candidates, band.value, band.low, band.high, strict=True):
        t = point.expand(len(rows), *point.shape)
        outcomes = flat(moment.predict(replace(rows, t=t))) + residuals
        outcomes = outcomes - shares @ outcomes
        found.append(torch.stack([shares @ reward(t, outcomes + mean, rows.x) for mean in means]))
    values = torch.stack(found).cpu()
    return values[:, 0], values.amin(1), values.amax(1), float(shares @ reward(rows.t, y, rows.x))


def plot_targeting(summary: Summary, *, ax: Any = None) -> Any:
    """Draw the Qini curve of `Summary.targeting` with its uniform band, and return the axes."""
    found, ax = summary.targeting(), _axes(ax)
    figures = found.shares, found.qini.value, found.qini.low, found.qini.high
    shares, gain, low, high = ([0.0, *own.tolist()] for own in figures)
    ax.fill_between(shares, low, high, alpha=0.3, linewidth=0, label="95% band")
    ax.plot(shares, gain, label="by the fit's ranking")
    ax.plot([0, 1], [0, gain[-1]], color="0.4", linestyle="--", label="at random")
    _name_axes(ax, "share of the rows that is treated", f"gain for each row, by {found.name}")
    ax.legend(frameon=False)
    return ax


def plot_policy(
    summary: Summary,
    candidates: Any,
    reward: RewardFn | None = None,
    *,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw the mean reward if everyone gets each candidate, with a uniform band. Return the axes.

    `reward` is that of `Summary.best_treatment`. Grey bars show how the data's treatments lie.
    """
    rows, encoder = summary._analysis.all_rows, summary._encoders.get("t")
    t = summary._points.candidates(candidates, None)[0]
    if not isinstance(t, torch.Tensor) or rows.y[0].numel() > 1:
        raise ValueError("plot_policy needs one outcome, and a treatment of numbers or labels.")
    value, low, high, observed = _mean_rewards(summary, t, reward, level)
    t, seen, shares = (v.double().cpu() for v in (flat(t), flat(rows.t), rows.shares()))
    columns = (
        encoder.decode(t)
        if encoder
        else {f"t[{i}]" if i else "t": v.numpy() for i, v in enumerate(t.T)}
    )
    ax, label = _axes(ax), f"{100 * level:g}% band"
    support, grey = ax.twinx(), {"color": "0.85", "zorder": 0}
    if t.shape[1] == 1 and len(seen.unique()) > 2:
        grid, order = t[:, 0].sort()
        ax.fill_between(
            grid,
            low[order],
            high[order],
            alpha=0.3,
            linewidth=0,
            label=label,
        )
        ax.plot(grid, value[order], label="value")
        support.hist(seen[:, 0].numpy(), 40, weights=shares.numpy(), **grey)
    else:
        places = range(len(t))
        ax.errorbar(
            places,
            value,
            torch.stack([value - low, high - value]).numpy(),
            fmt="o",
            capsize=3,
            label=f"value, with {label}",
        )
        ticks = [", ".join(label_of(v[i]) for v in columns.values()) for i in places]
        ax.set_xticks(places, ticks, parse_math=False)
        support.bar(places, [float(shares @ (seen == own).all(1).double()) for own in t], **grey)
    ax.axhline(observed, color="0.4", linestyle="--", label="in the data")
    support.set(ylim=(0, 4 * support.get_ylim()[1]), yticks=[], zorder=-1)
    ax.set(facecolor="none")
    _name_axes(ax, ", ".join(columns), "mean reward")
    ax.legend(frameon=False)
    return ax


def plot_sensitivity(
    summary: Summary, *, columns: Sequence[str | int] = (), level: float = 0.95, ax: Any = None
) -> Any:
    """Draw the interval's limit toward zero, over a hidden variable's strength. Return the axes.

    Each covariate in `columns` is marked where a hidden variable as strong as it would be.
    """
    found, ax = summary.sensitivity(level=level), _axes(ax)
    marks = {str(column): found.strength_of(column) for column in columns}
    marks["robustness value"] = found.robustness_value, found.robustness_value
    ends = (torch.tensor(list(marks.values())).amax(0) * 1.2).clamp_min(3 * found.robustness_value)
    across, up = (torch.linspace(0, end, 50).tolist() for end in ends.clamp(0.01, 0.95).tolist())
    side, name = (0, "lower") if found.estimate >= 0 else (-1, "upper")
    limits = torch.tensor([[found.interval(a, b)[side][side] for a in across] for b in up])
    margin = (limits / (found.estimate or 1.0)).clamp(-1, 1)
    ax.contourf(across, up, margin, [-2, 0], colors="tab:red", alpha=0.12)
    if len(finite := limits[limits.isfinite()]) > 10:
        from matplotlib.ticker import MaxNLocator

        steps = MaxNLocator(7).tick_values(
            finite.quantile(0.15).item(), finite.quantile(0.85).item()
        )
        colours = [
            "tab:red" if abs(step) < 1e-9 * (steps[1] - steps[0]) else "0.4" for step in steps
        ]
        ax.clabel(ax.contour(across, up, limits, steps, colors=colours, linewidths=0.8), fmt="%g")
    for label, point in marks.items():
        ax.plot(*point, "o", color="black", clip_on=False)
        ax.annotate(label, point, xytext=(5, 5), textcoords="offset points", parse_math=False)
    ax.set(
        xlabel="share of the instrument that a hidden variable explains",
        ylabel="share of the outcome that it explains",
        title=f"The {100 * level:g}% interval's {name} limit; shaded where it includes zero",
    )
    return ax


def plot_attack_curve(
    results: Mapping[float, float], *, label: str | None = None, ax: Any = None
) -> Any:
    """Draw `FGSMRobustness.results`, and return the axes."""
    if not results:
        raise ValueError("There are no results yet. Run trainer.validate or trainer.test first.")
    ax, strengths = _axes(ax), sorted(results)
    ax.plot(strengths, [results[strength] for strength in strengths], marker="o", label=label)
    ax.set(xlabel="attack strength, in units of t", ylabel="mean squared error")
    if label:
        ax.legend(frameon=False)
    return ax
