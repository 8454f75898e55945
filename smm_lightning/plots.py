"""Pictures of a fit. They need matplotlib, which is the package's `plot` extra."""

from collections.abc import Mapping
from typing import Any

import torch

from smm_lightning.errors import check_count
from smm_lightning.inference.result import Summary
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat

__all__ = ["plot_attack_curve", "plot_fit", "plot_residuals"]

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
    return values[:, index], summary._columns[role][index] if summary._columns else default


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
    ax.set(xlabel=t_name, ylabel=y_name)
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
    ax.set(xlabel=z_name, ylabel="residual")
    ax.legend(frameon=False)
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
