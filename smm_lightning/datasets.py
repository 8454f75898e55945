"""Seeded simulations with a known causal function, for demos and benchmarks.

Each generator returns a mapping with `"t"`, `"y"`, `"z"`, the noise-free `"f_true"`, and `"x"`
where the design has covariates, so `IVDataModule(**network_iv(1000))` is ready to fit.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

__all__ = [
    "adversarial_iv",
    "demand",
    "demand_grid",
    "digit_iv",
    "heteroskedastic_iv",
    "network_iv",
    "simple_iv",
]

_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sin": torch.sin,
    "abs": torch.abs,
    "step": lambda t: (t >= 0).to(t.dtype),
    "linear": torch.clone,
}


class _Draws:
    def __init__(self, n: int, seed: int) -> None:
        if n < 1:
            raise ValueError(f"n must be at least 1, got {n}.")
        self.n, self.generator = n, torch.Generator().manual_seed(seed)

    def normal(self, width: int = 1) -> Tensor:
        return torch.randn(self.n, width, generator=self.generator)

    def uniform(self, low: float, high: float, width: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.n, width, generator=self.generator)


def network_iv(
    n: int, *, function: str = "sin", irrelevant_instrument: bool = False, seed: int = 0
) -> dict[str, Tensor]:
    """NetworkIV (Bennett et al., 2019): t = z + U + noise, y = f₀(t) + U + noise.

    Args:
        n: Number of rows.
        function: f₀, one of "sin", "abs", "step" and "linear".
        irrelevant_instrument: Add a second instrument that does not move t.
        seed: Seed of the draws.
    """
    if function not in _FUNCTIONS:
        raise ValueError(f"function must be one of {list(_FUNCTIONS)}, got {function!r}.")
    draw = _Draws(n, seed)
    z, confounder = draw.uniform(-3, 3, 2), draw.normal()
    t = z[:, :1] + confounder + 0.1 * draw.normal()
    truth = _FUNCTIONS[function](t)
    y = truth + confounder + 0.1 * draw.normal()
    return {"t": t, "y": y, "z": z if irrelevant_instrument else z[:, :1].clone(), "f_true": truth}


def simple_iv(n: int, *, corrupted: float = 0.0, seed: int = 0) -> dict[str, Tensor]:
    """SimpleIV (Bennett and Kallus, 2020), with f₀ = 0.5 + 3t − 0.5t².

    A share `corrupted` of the treatments is replaced by uniform draws after y was generated.
    """
    if not 0 <= corrupted <= 1:
        raise ValueError(f"corrupted is a share and must lie in [0, 1], got {corrupted}.")
    draw = _Draws(n, seed)
    source, confounder = draw.uniform(-5, 5), draw.normal()
    t = -0.75 * source - 0.6 + 3.5 * confounder + 0.14 * draw.normal()

    def truth(t: Tensor) -> Tensor:
        return 0.5 + 3 * t - 0.5 * t**2

    y = truth(t) - 10 * confounder + 0.1 * draw.normal()
    rows = torch.randperm(n, generator=draw.generator)[: round(corrupted * n)]
    t[rows] = draw.uniform(float(t.min()), float(t.max()))[rows]
    return {"t": t, "y": y, "z": torch.sin(math.pi * source / 10), "f_true": truth(t)}


def adversarial_iv(
    n: int, *, shared_noise: bool = True, design_seed: int = 0, seed: int = 0
) -> dict[str, Tensor]:
    """Five treatments and one instrument (Kremer and Schölkopf, 2024).

    Args:
        n: Number of rows.
        shared_noise: Whether the treatments share one noise term or have one each.
        design_seed: Seed of the coefficients A and B, and so of f₀.
        seed: Seed of the rows.
    """
    design, draw = _Draws(1, 7919 + design_seed), _Draws(n, seed)
    a, b = design.uniform(-1.5, 1.5, 5), design.uniform(0.1, 0.3, 5)
    z, confounder = draw.uniform(-3, 3), draw.normal()
    t = b * z + 0.2 * confounder + 0.1 * draw.normal(1 if shared_noise else 5)
    truth = 1.5 * torch.cos(t @ a.T) + 0.1 * t @ a.T
    return {"t": t, "y": truth + confounder + 0.1 * draw.normal(), "z": z, "f_true": truth}


def heteroskedastic_iv(n: int, *, seed: int = 0) -> dict[str, Tensor]:
    """HeteroskedasticIV (Bennett and Kallus, 2020): a smooth hinge, two instruments."""
    draw = _Draws(n, seed)
    z, confounder = draw.uniform(-5, 5, 2), draw.normal()
    signal = z[:, :1] + z[:, 1:].abs()
    t = 0.75 * signal + 1.25 * confounder + 0.05 * draw.normal()
    truth = 3 - 0.5 * (t - 2) + 1.75 * softplus(2 * (t - 2))
    y = truth + 5 * confounder + 0.1 * draw.normal() * softplus(signal)
    return {"t": t, "y": y, "z": z, "f_true": truth}


def _season(time: Tensor) -> Tensor:
    return 2 * ((time - 5) ** 4 / 600 + torch.exp(-4 * (time - 5) ** 2) + time / 10 - 2)


def _sales(price: Tensor, x: Tensor) -> Tensor:
    return ((10 + price) * x[:, 1:] * _season(x[:, :1]) - 2 * price + 292.1) / 158


def demand(n: int, *, rho: float = 0.9, seed: int = 0) -> dict[str, Tensor]:
    """Demand (Hartford et al., 2017): t is price, z cost, and x time and customer type."""
    if not -1 <= rho <= 1:
        raise ValueError(f"rho is a correlation and must lie in [-1, 1], got {rho}.")
    draw = _Draws(n, seed)
    x = torch.cat([draw.uniform(0, 10), draw.uniform(1, 8).floor().clamp_max(7)], 1)
    cost, shock = draw.normal(), draw.normal()
    price = 25 + (cost + 3) * _season(x[:, :1]) + shock
    truth = _sales(price, x)
    y = truth + rho * shock + math.sqrt(1 - rho**2) * draw.normal()
    return {"t": price, "y": y, "z": cost, "x": x, "f_true": truth}


def demand_grid() -> dict[str, Tensor]:
    """The 20 prices × 20 times × 7 types on which Demand is scored."""
    grid = torch.cartesian_prod(
        torch.linspace(10, 25, 20), torch.linspace(0, 10, 20), torch.arange(1.0, 8.0)
    )
    return {"t": grid[:, :1], "x": grid[:, 1:], "f_true": _sales(grid[:, :1], grid[:, 1:])}


def digit_iv(
    n: int, images: Tensor, labels: Tensor, *, pictured: str = "t", seed: int = 0
) -> dict[str, Tensor]:
    """NetworkIV with f₀ = abs, where t, z or both are shown as a picture of a digit.

    A value v becomes the digit round(clip(1.5v + 5, 0, 9)). A pictured treatment acts through the
    value that its digit stands for.

    Args:
        n: Number of rows.
        images: Pictures to draw from, of any trailing shape.
        labels: The digit in each picture.
        pictured: "t", "z" or "tz".
        seed: Seed of the draws.
    """
    if pictured not in ("t", "z", "tz"):
        raise ValueError(f"pictured must be 't', 'z' or 'tz', got {pictured!r}.")
    images, labels = torch.as_tensor(images).float(), torch.as_tensor(labels).long()
    counts, by_digit = labels.bincount(minlength=10), labels.argsort(stable=True)
    if len(counts) != 10 or not counts.all():
        raise ValueError("labels must hold each of the digits 0 to 9, and no other value.")
    data, draw = network_iv(n, function="abs", seed=seed), _Draws(n, seed + 104729)
    for name in pictured:
        digit = (1.5 * data[name][:, 0] + 5).clamp(0, 9).round().long()
        offset = (draw.uniform(0, 1)[:, 0].double() * counts[digit]).long()
        data[name] = images[by_digit[(counts.cumsum(0) - counts)[digit] + offset]]
        if name == "t":
            truth = ((digit[:, None] - 5) / 1.5).abs()
            data["y"], data["f_true"] = data["y"] - data["f_true"] + truth, truth
    return data
