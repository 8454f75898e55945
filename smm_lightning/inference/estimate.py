"""A value with its interval."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# A notebook shows this many values.
SHOWN = 60
# Notebooks would read a name with dollar signs as a formula.
_PLAIN = 'class="tex2jax_ignore mathjax_ignore"'


def paragraph(text: str) -> str:
    """Return HTML that shows just this text."""
    return f"<p {_PLAIN}>{html.escape(text)}</p>"


@dataclass
class Estimate:
    """A value with its standard error and interval, all of one shape."""

    value: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor
    level: float

    def map(self, function: Callable[[Tensor], Tensor]) -> "Estimate":
        """Return the estimate with each of its four tensors indexed or reshaped alike."""
        value, error, low, high = map(function, (self.value, self.std_error, self.low, self.high))
        return Estimate(value, error, low, high, self.level)

    @staticmethod
    def stacked(estimates: Sequence["Estimate"]) -> "Estimate":
        """Return the points of several, one after the other."""
        if len(estimates) == 1:
            return estimates[0]
        figures = zip(*((e.value, e.std_error, e.low, e.high) for e in estimates), strict=True)
        value, error, low, high = map(torch.cat, figures)
        return Estimate(value, error, low, high, estimates[0].level)

    @staticmethod
    def joined(estimates: Sequence["Estimate"]) -> "Estimate":
        """Return the flat values of several, one after the other."""
        return Estimate.stacked([estimate.map(torch.flatten) for estimate in estimates])

    def pick(self, places: list[int] | int) -> "Estimate":
        """Return some of the flat values."""
        return self.map(lambda figure: figure.flatten()[places])

    def _rows(self) -> Tensor:
        return torch.stack(
            [v.flatten() for v in (self.value, self.std_error, self.low, self.high)], 1
        )

    def to_frame(self, index: Any = None) -> Any:
        """Return a pandas frame with the columns estimate, std_error, low and high."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        return pandas.DataFrame(
            self._rows().tolist(), index, ["estimate", "std_error", "low", "high"]
        )

    def as_table(self, names: list[str]) -> list[str]:
        """Return a heading, and a line for each value."""
        width, interval = max(map(len, names)), f"{100 * self.level:g}% interval"
        lines = [f"{'':{width}} {'estimate':>11} {'std. err.':>11} {interval:>23}"]
        for name, row in zip(names, self._rows().tolist(), strict=True):
            lines.append(f"{name:{width}}" + "".join(f" {value:>11.4g}" for value in row))
        return lines

    def as_html(self, names: Sequence[str]) -> str:
        """Return a table with a row for each of these names."""
        interval = f'<th colspan="2">{100 * self.level:g}% interval</th>'
        lines = [f"<th></th><th>estimate</th><th>std. err.</th>{interval}"]
        for name, row in zip(names, self._rows().tolist(), strict=False):
            lines.append(
                f"<th>{html.escape(name)}</th>" + "".join(f"<td>{v:.4g}</td>" for v in row)
            )
        return f"<table {_PLAIN}>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"

    def _repr_html_(self) -> str:
        count = self.value.numel()
        rest = paragraph(f"{count:,} values in all; to_frame has them.") if count > SHOWN else ""
        return self.as_html([str(row) * (count > 1) for row in range(min(count, SHOWN))]) + rest

    def __str__(self) -> str:
        return "\n".join(
            f"{value:.4g} (standard error {error:.3g}; {100 * self.level:g}% interval {low:.4g} "
            f"to {high:.4g})"
            for value, error, low, high in self._rows().tolist()
        )
