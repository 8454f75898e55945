"""The user's own term in the model's loss."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.data.stream import Stream
from smm_lightning.wrapping.networks import evaluating

ExtraLossFn = Callable[[nn.Module, Any], Tensor]


class ExtraLoss:
    """Calls `extra_loss(model, batch)` on the loader's own batches.

    Outside the game's steps, the term is taken over the first batches that hold `rows` rows.
    """

    def __init__(self, function: ExtraLossFn, model: nn.Module, stream: Stream, rows: int) -> None:
        self.function, self.model, self.batches = function, model, []
        for raw, batch in stream.as_it_comes():
            self.batches.append((raw, len(batch)))
            if (rows := rows - len(batch)) <= 0:
                break

    def __call__(self, raw: Any) -> Tensor:
        value = self.function(self.model, raw)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"extra_loss must return a scalar tensor, such as a mean; got {got}.")
        return value.reshape(())

    def parts(self) -> Iterator[Tensor]:
        """Yield each kept batch's share of the mean."""
        total = sum(rows for _, rows in self.batches)
        return (self(raw) * (rows / total) for raw, rows in self.batches)

    @torch.no_grad()
    def score(self) -> Tensor:
        """Return the term on the scale of a score, which is twice the loss."""
        with evaluating(self.model):
            return 2 * torch.stack(list(self.parts())).sum().double()
