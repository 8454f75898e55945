"""The user's own term in the model's loss."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch
from smm_lightning.data.stream import Stream
from smm_lightning.loss_terms.base import LossTerm, TermRows
from smm_lightning.wrapping.networks import evaluating

ExtraLossFn = Callable[[nn.Module, Any], Tensor]


class ExtraLoss(LossTerm):
    """Calls `extra_loss(model, batch)` on the loader's own batches.

    Outside the game's steps, the term is taken over the first batches that hold `rows` rows.
    """

    calls_model = True

    def __init__(self, function: ExtraLossFn, model: nn.Module, stream: Stream, rows: int) -> None:
        self.function, self.model, self.batches = function, model, []
        for raw, batch in stream.as_it_comes():
            self.batches.append((raw, len(batch)))
            if (rows := rows - len(batch)) <= 0:
                break

    def _of(self, raw: Any) -> Tensor:
        value = self.function(self.model, raw)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"extra_loss must return a scalar tensor, such as a mean; got {got}.")
        return value.reshape(())

    def loss(self, part: TermRows, psi: Tensor, plain: Tensor) -> Tensor | None:
        return None if part.raw is None else self._of(part.raw).expand(len(psi))

    def own_batches(self) -> Iterator[Tensor]:
        total = sum(rows for _, rows in self.batches)
        return (self._of(raw) * (rows / total) for raw, rows in self.batches)

    @torch.no_grad()
    def score(self, rows: Batch) -> Tensor:
        with evaluating(self.model):
            return torch.stack(list(self.own_batches())).sum().double()
