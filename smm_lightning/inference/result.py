"""What `summarize` returns."""

import math
import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, as_field
from smm_lightning.data.parts import Parts
from smm_lightning.inference import effects
from smm_lightning.inference.distributions import critical_value
from smm_lightning.inference.effects import Effects, Estimate
from smm_lightning.maths.derivatives import leaves_inference_mode
from smm_lightning.training.verdicts import VERDICTS


@dataclass(repr=False)
class Summary:
    """A fit's estimates and diagnostics. Printing it shows a table.

    Attributes:
        params: The parameters, flat, in the order of `model.parameters()`.
        std_errors: Their sandwich standard errors; None for a network.
        names: Their names; empty for a network.
        first_stage_f: The classical F statistic of the instruments, given the covariates.
        robust_first_stage_f: The same with robust or clustered errors.
        overid_pvalue: The p-value of the moment restriction; NaN if nothing is left to test.
        warnings: Reasons not to trust the fit, in plain words.
        control_function: Whether the fitted curve leans on the control function.
    """

    params: Tensor
    std_errors: Tensor | None
    names: list[str]
    first_stage_f: float
    robust_first_stage_f: float
    overid_pvalue: float
    warnings: list[str]
    control_function: bool
    _verdict: str
    _heading: str
    _columns: dict[str, list[str]]
    _effects: Effects = field(compare=False)

    def conf_int(self, level: float = 0.95) -> Tensor:
        """Return the parameters' intervals, of shape (p, 2)."""
        if self.std_errors is None:
            raise ValueError(
                "A network's weights have no meaningful intervals. Use predict, effect or "
                "average_derivative."
            )
        width = critical_value(level) * self.std_errors
        return torch.stack([self.params - width, self.params + width], 1)

    def _like(self, name: str, value: Any) -> Any:
        """Read one row or several of t or x."""
        known = getattr(self._effects.rows, name)
        if known is None:
            raise ValueError("The model was fitted without covariates, so x must be None.")
        if isinstance(known, Parts):
            return as_field("x", value).to(self._effects.rows.t.device)
        rows = torch.as_tensor(value, dtype=torch.float64, device=known.device).detach()
        shape, size = known.shape[1:], known[0].numel()
        single = rows.numel() == size or (size == 1 and rows.ndim == 1)
        if not single and rows.shape[1:] != shape:
            raise ValueError(f"Rows of {name} need shape {tuple(shape)}, got {tuple(rows.shape)}.")
        return rows.reshape(-1, *shape)

    def _at(self, quantity: effects.Quantity, t: Tensor, x: Any, level: float) -> Estimate:
        data = self._effects.rows
        if x is None and data.x is not None:
            repeated = (replace(data, t=row.expand(len(data), *row.shape)) for row in t)
            parts = [
                self._effects.estimate(quantity, rows, level, average=True) for rows in repeated
            ]
            columns = zip(*((e.value, e.std_error, e.low, e.high) for e in parts), strict=True)
            value, error, low, high = map(torch.stack, columns)
            return Estimate(value, error, low, high, level)
        if x is not None:
            t, x = _same_rows(t, self._like("x", x))
        return self._effects.estimate(quantity, Batch(t, t, t, x), level, average=False)

    @leaves_inference_mode
    def predict(self, t: Any, x: Any = None, *, level: float = 0.95) -> Estimate:
        """Return f(t, x) for each row of t. Without x, it is averaged over the data's x."""
        return self._at(effects.prediction, self._like("t", t), x, level)

    @leaves_inference_mode
    def effect(self, t0: Any, t1: Any, x: Any = None, *, level: float = 0.95) -> Estimate:
        """Return f(t₁, x) − f(t₀, x) for each row. Without x, it is averaged as in `predict`."""
        pairs = torch.stack(_same_rows(self._like("t", t0), self._like("t", t1)), 1)
        return self._at(effects.difference, pairs, x, level)

    @leaves_inference_mode
    def average_derivative(self, *, level: float = 0.95) -> Estimate:
        """Return the mean of ∂f/∂t over the training rows, for each outcome and treatment."""
        return self._effects.estimate(effects.derivative, self._effects.rows, level, average=True)

    def __repr__(self) -> str:
        lines = [self._heading, ""]
        if self.std_errors is not None:
            width = max(map(len, self.names))
            lines.append(f"{'':{width}} {'estimate':>11} {'std. err.':>11} {'95% interval':>23}")
            table = torch.cat([self.params[:, None], self.std_errors[:, None], self.conf_int()], 1)
            for name, row in zip(self.names, table.tolist(), strict=True):
                lines.append(f"{name:{width}}" + "".join(f" {value:>11.4g}" for value in row))
            lines.append("")
        lines.append(
            f"First-stage F: {self.first_stage_f:.1f} (robust {self.robust_first_stage_f:.1f})"
        )
        untestable = math.isnan(self.overid_pvalue)
        test = "exactly identified, not testable" if untestable else f"p = {self.overid_pvalue:.3f}"
        lines.append(f"Moment restriction: {test}")
        if self.std_errors is None:
            lines.append(textwrap.fill(f"Control function: {VERDICTS[self._verdict]}", 88))
        lines += [textwrap.fill(f"Warning: {warning}", 88) for warning in self.warnings]
        return "\n".join(lines)


def _same_rows(a: Tensor, b: Any) -> tuple[Tensor, Any]:
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise ValueError(f"Give one row or the same number of rows, not {len(a)} and {len(b)}.")
    index = torch.arange(max(len(a), len(b)), device=a.device)
    return a[index % len(a)], b[index % len(b)]
