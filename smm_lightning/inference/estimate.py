"""A value with its interval."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass
class Estimate:
    """A value with its standard error and interval, all of one shape."""

    value: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor
    level: float

    def to_frame(self, index: Any = None) -> Any:
        """Return a pandas frame with the columns estimate, std_error, low and high."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        values = {
            "estimate": self.value,
            "std_error": self.std_error,
            "low": self.low,
            "high": self.high,
        }
        return pandas.DataFrame({k: v.flatten().tolist() for k, v in values.items()}, index=index)

    def as_table(self, names: list[str]) -> list[str]:
        """Return a heading, and a line for each value."""
        width, interval = max(map(len, names)), f"{100 * self.level:g}% interval"
        rows = torch.stack([self.value, self.std_error, self.low, self.high], 1).tolist()
        lines = [f"{'':{width}} {'estimate':>11} {'std. err.':>11} {interval:>23}"]
        for name, row in zip(names, rows, strict=True):
            lines.append(f"{name:{width}}" + "".join(f" {value:>11.4g}" for value in row))
        return lines

    def __str__(self) -> str:
        columns = [v.flatten().tolist() for v in (self.value, self.std_error, self.low, self.high)]
        return "\n".join(
            f"{value:.4g} (standard error {error:.3g}; {100 * self.level:g}% interval {low:.4g} "
            f"to {high:.4g})"
            for value, error, low, high in zip(*columns, strict=True)
        )
