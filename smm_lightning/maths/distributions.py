"""The two reference distributions that intervals and tests need."""

import math

import torch


def chi_square_tail(statistic: float, freedom: int) -> float:
    """Return P(χ² > statistic)."""
    half = torch.tensor([freedom, max(statistic, 0.0)], dtype=torch.float64) / 2
    return float(torch.special.gammaincc(*half))


def critical_value(level: float, freedom: float = math.inf) -> float:
    """Return the two-sided quantile of Student's t, by its expansion around the normal one."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, got {level!r}.")
    z = float(torch.special.ndtri(torch.tensor((1 + level) / 2, dtype=torch.float64)))
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return sum(term / freedom**power for power, term in enumerate(terms))


def chi_square_z_score(statistic: float, freedom: int) -> float:
    """Return the normal quantile of the same tail, as the cube root of a χ² is nearly normal."""
    return ((statistic / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) * (4.5 * freedom) ** 0.5
