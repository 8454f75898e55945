"""Pictures of a fit. They need matplotlib, which is the package's `plot` extra."""

from smm_lightning.inference.plots import (
    plot_attack_curve,
    plot_effects,
    plot_fit,
    plot_policy,
    plot_residuals,
    plot_sensitivity,
    plot_targeting,
)

__all__ = [
    "plot_attack_curve",
    "plot_effects",
    "plot_fit",
    "plot_policy",
    "plot_residuals",
    "plot_sensitivity",
    "plot_targeting",
]
