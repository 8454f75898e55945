"""Predictions and effects with intervals: by the delta method, or by a reweighted bootstrap."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from smm_lightning.data.batch import Batch
from smm_lightning.inference.distributions import critical_value
from smm_lightning.inference.refit import copy_with, fit_quietly
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.maths.derivatives import gradients
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.seeds import mix_seed
from smm_lightning.modules.base import IVModule
from smm_lightning.preparation.moment import chunk_size, parameter_jacobian
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import evaluating

# Something to know about a model, for each of some rows: shape (n, k).
Quantity = Callable[[Caller, Batch], Tensor]


@dataclass
class Estimate:
    """A value with its standard error and interval, all of one shape."""

    value: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor
    level: float

    def __str__(self) -> str:
        columns = [v.flatten().tolist() for v in (self.value, self.std_error, self.low, self.high)]
        return "\n".join(
            f"{value:.4g} (standard error {error:.3g}; {100 * self.level:g}% interval {low:.4g} "
            f"to {high:.4g})"
            for value, error, low, high in zip(*columns, strict=True)
        )


def prediction(caller: Caller, rows: Batch) -> Tensor:
    """f(t, x)."""
    return flat(caller(rows.t, rows.x))


def difference(caller: Caller, rows: Batch) -> Tensor:
    """f(t₁, x) − f(t₀, x), with the two treatments stacked on the second axis."""
    return flat(caller(rows.t[:, 1], rows.x) - caller(rows.t[:, 0], rows.x))


def derivative(caller: Caller, rows: Batch) -> Tensor:
    """∂f/∂t, outcome by outcome."""
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        t = rows.t.detach().to(caller.dtype).requires_grad_()
        outputs = flat(caller(t, rows.x)).unbind(1)
        return torch.cat(
            [flat(gradients(o, [t], create_graph=differentiable)[0]) for o in outputs], 1
        )


@torch.no_grad()
def _evaluate(quantity: Quantity, caller: Caller, rows: Batch) -> Tensor:
    with evaluating(caller.network):
        return torch.cat([quantity(caller, c) for c in rows.split(chunk_size(rows))]).double()


def _reweighted(rows: Batch, generator: torch.Generator) -> Batch:
    """Multiply each row's or cluster's weight by a standard exponential draw."""
    index = (
        torch.arange(len(rows))
        if rows.cluster is None
        else rows.cluster.unique(return_inverse=True)[1]
    )
    draws = torch.empty(int(index.max()) + 1, dtype=torch.float64).exponential_(generator=generator)
    return replace(rows, weight=rows.weights() * draws.to(rows.t.device)[index])


class _Rows(LightningDataModule):
    """Serves rows that have been through the user's hooks already."""

    def __init__(self, rows: Batch, held_out: Batch | None, batch_size: int, seed: int) -> None:
        super().__init__()
        self.rows, self.held_out, self.batch_size, self.seed = rows, held_out, batch_size, seed

    def _loader(self, rows: Batch, **options: Any) -> DataLoader:
        def take(index: list[int]) -> Batch:
            return rows[torch.tensor(index, device=rows.t.device)]

        return DataLoader(range(len(rows)), self.batch_size, collate_fn=take, **options)  # type: ignore[arg-type]

    def train_dataloader(self) -> Any:
        return self._loader(
            self.rows, shuffle=True, generator=torch.Generator().manual_seed(self.seed)
        )

    def val_dataloader(self) -> Any:
        return self._loader(self.held_out) if self.held_out else []

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return batch

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return batch

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch.to(device)


@dataclass
class Effects:
    """Turns quantities into estimates, for one fitted module and its data."""

    module: IVModule
    rows: Batch
    held_out: Batch | None
    sandwich: Sandwich | None
    draws: int
    batch_size: int | None
    trainer_options: Mapping[str, Any] | None
    progress: bool

    @cached_property
    def _refits(self) -> list[tuple[Caller, Tensor]]:
        """The bootstrap's models, each with the shares that it gave the rows."""
        refits, generator = [], torch.Generator().manual_seed(self.module.record.seed)
        for draw in tqdm(range(self.draws), "Bootstrap", unit="fit", disable=not self.progress):
            copy = copy_with(self.module, seed=mix_seed(self.module.record.seed, draw))
            copy.batch_adapter = copy.extra_loss = None
            copy.record.callables = []
            rows = _reweighted(self.rows, generator)
            held_out = self.held_out and _reweighted(self.held_out, generator)
            data = _Rows(rows, held_out, self.batch_size or 256, draw)
            fit_quietly(copy, data, self.trainer_options)
            refits.append((copy.to(self.module.device).caller(), rows.shares()))
        return refits

    def estimate(self, quantity: Quantity, rows: Batch, level: float, *, average: bool) -> Estimate:
        """Estimate a quantity for each row, or its mean over rows that are the data's own."""
        width = critical_value(level, math.inf if self.sandwich else self.draws - 1)
        caller, shares = self.module.moment().caller, self.rows.shares()
        values = _evaluate(quantity, caller, rows)
        value = shares @ values if average else values
        if self.sandwich:
            jacobian = parameter_jacobian(caller, lambda c: quantity(caller, c), rows)
            if average:
                gradient = (shares @ jacobian.flatten(1)).reshape(jacobian.shape[1:])
                error = self.sandwich.std_errors(gradient, shares[:, None] * (values - value))
            else:
                error = self.sandwich.std_errors(jacobian.flatten(0, 1)).reshape(value.shape)
        else:
            others = [(_evaluate(quantity, refit, rows), w) for refit, w in self._refits]
            # Deviations are taken from the estimate, so a refit's systematic shift counts too.
            moves = torch.stack([(w @ v if average else v) - value for v, w in others])
            error = moves.square().mean(0).sqrt()
        value, error = value.squeeze(-1), error.squeeze(-1)
        return Estimate(value, error, value - width * error, value + width * error, level)
