"""Ready-made networks."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smm_lightning.errors import check_count
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat, mean_and_scale

__all__ = ["StandardizedMLP", "TabularMLP"]

# Of all columns together. A wide table gets fewer for each.
MAX_BINS = 4096
# A sharp step rises by this height, at about this slope in standard deviations of t.
STEP_HEIGHT, STEP_SLOPE = 2.0, 10.0


def perceptron(widths: Sequence[int], activation: type[nn.Module]) -> nn.Sequential:
    """Return linear layers of these widths, with the activation between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


class StandardizedMLP(nn.Module):
    """A multilayer perceptron for raw columns: it standardises its own inputs and output.

    The first fit sets the means and scales from the training data. They are buffers, so they
    travel with the `state_dict`.

    Args:
        in_features: Number of treatment columns plus covariate columns. By default the first
            call, or a loaded state, sets it.
        out_features: Number of outcomes.
        hidden: Widths of the hidden layers.
        activation: Their activation.
    """

    input_mean: Tensor
    input_scale: Tensor
    output_mean: Tensor
    output_scale: Tensor
    calibrated: Tensor

    def __init__(
        self,
        in_features: int | None = None,
        out_features: int = 1,
        *,
        hidden: Sequence[int] = (64, 64),
        activation: type[nn.Module] = nn.SiLU,
    ) -> None:
        super().__init__()
        widths = (1 if in_features is None else in_features, *hidden, out_features)
        for width in widths:
            check_count("Each layer's width", width)
        self.layers = perceptron(widths, activation)
        for side, width in (("input", in_features or 0), ("output", out_features)):
            self.register_buffer(f"{side}_mean", torch.zeros(width))
            self.register_buffer(f"{side}_scale", torch.ones(width))
        self.register_buffer("calibrated", torch.tensor(False))

    def _set_width(self, width: int) -> None:
        if width and not len(self.input_mean):
            first: Any = self.layers[0]
            first.in_features = width
            first.weight.data = first.weight.new_empty(len(first.weight), width)
            first.reset_parameters()
            self.input_mean = self.input_mean.new_zeros(width)
            self.input_scale = self.input_scale.new_ones(width)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._set_width(len(state_dict.get(prefix + "input_mean", ())))
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def calibrate(self, inputs: Tensor, outputs: Tensor | None, weight: Tensor) -> None:
        """Set the means and scales from rows whose weights sum to one."""
        for side, rows in (("input", inputs), ("output", outputs)):
            if rows is not None and rows[0].numel() == len(getattr(self, f"{side}_mean")):
                mean, scale = mean_and_scale(rows, weight)
                getattr(self, f"{side}_mean").copy_(mean)
                getattr(self, f"{side}_scale").copy_(scale)
        self.calibrated.fill_(True)

    @torch.no_grad()
    def sharpen(self, t: Tensor) -> None:
        """Turn each pair of first units into a step in one treatment, at one of these values.

        Fresh units are too smooth for gradients to find a curve with many turns.
        """
        first, *others = (layer for layer in self.layers if isinstance(layer, nn.Linear))
        pairs = len(first.weight) // 2
        if not (others and pairs):
            return
        units = torch.arange(pairs)
        columns = units % t.shape[1]
        values = t[torch.randint(len(t), (pairs,)), columns].to(first.bias)
        centres = (values - self.input_mean[columns]) / self.input_scale[columns]
        slopes = (STEP_SLOPE * (0.5 + torch.rand(pairs)) * torch.randn(pairs).sign()).to(first.bias)
        first.weight[units, columns] = slopes
        first.bias[:pairs] = -slopes * centres
        first.weight[pairs : 2 * pairs] = first.weight[:pairs]
        first.bias[pairs : 2 * pairs] = first.bias[:pairs] - STEP_HEIGHT
        others[0].weight[:, pairs : 2 * pairs] = -others[0].weight[:, :pairs]

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = flat(inputs)
        self._set_width(inputs.shape[1])
        output = self._on_standardized((inputs - self.input_mean) / self.input_scale)
        return torch.addcmul(self.output_mean, output.to(self.output_scale), self.output_scale)

    def _on_standardized(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)


class TabularMLP(StandardizedMLP):
    """A `StandardizedMLP` that can also follow steps, skewed columns and sharp curves.

    Its first layer reads how far a value has come through each of its column's quantile bins
    (Gorishniy, Rubachev and Babenko, 2022). The first fit sets the bins, whose weights start at
    zero.

    Args:
        bins: The most bins for a column. The other arguments are those of `StandardizedMLP`.
    """

    bin_columns: Tensor
    bin_centres: Tensor
    bin_widths: Tensor

    def __init__(
        self,
        in_features: int | None = None,
        out_features: int = 1,
        *,
        hidden: Sequence[int] = (64, 64),
        activation: type[nn.Module] = nn.SiLU,
        bins: int = 64,
    ) -> None:
        super().__init__(in_features, out_features, hidden=hidden, activation=activation)
        check_count("bins", bins)
        self.bins = bins
        self.bin_weight = nn.Parameter(torch.zeros((*hidden, out_features)[0], 0))
        self.register_buffer("bin_columns", torch.zeros(0, dtype=torch.long))
        self.register_buffer("bin_centres", torch.zeros(0))
        self.register_buffer("bin_widths", torch.zeros(0))

    def _set_bins(self, count: int) -> None:
        if count != len(self.bin_columns):
            self.bin_weight.data = self.bin_weight.new_zeros(len(self.bin_weight), count)
            for name in ("bin_columns", "bin_centres", "bin_widths"):
                setattr(self, name, getattr(self, name).new_zeros(count))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._set_bins(len(state_dict.get(prefix + "bin_columns", self.bin_columns)))
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def calibrate(self, inputs: Tensor, outputs: Tensor | None, weight: Tensor) -> None:
        """Set the means and scales, and then the bins."""
        super().calibrate(inputs, outputs, weight)
        ordered = (
            ((flat(inputs).to(self.input_mean.device) - self.input_mean) / self.input_scale)
            .sort(0)
            .values
        )
        bins = min(self.bins, max(MAX_BINS // ordered.shape[1], 1))
        edges = spread(ordered, bins + 1).T
        real = (widths := edges.diff()) > 1e-4
        self._set_bins(int(real.sum()))
        self.bin_columns.copy_(real.nonzero()[:, 0])
        self.bin_centres.copy_((edges[:, :-1] + widths / 2)[real])
        self.bin_widths.copy_(widths[real])

    def _on_standardized(self, inputs: Tensor) -> Tensor:
        first, *others = self.layers
        through = (inputs.index_select(1, self.bin_columns) - self.bin_centres) / self.bin_widths
        hidden = first(inputs) + F.linear(through.clamp(-0.5, 0.5), self.bin_weight)
        for layer in others:
            hidden = layer(hidden)
        return hidden


class DefaultAdversary(nn.Module):
    """The instrument network that `SMMLitModule` builds when it is given none."""

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.sizes = [in_features, out_features]
        self.layers = perceptron((in_features, 64, 64, out_features), nn.LeakyReLU)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)
