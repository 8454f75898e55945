"""The design of a fit: what turns a batch into instruments, weights and draws of t."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.clusters import cluster_labels
from smm_lightning.data.folds import (
    FOLDS,
    Sampling,
    fold_of,
    hash_columns,
    is_among,
    keys_of_occurrences,
    row_keys,
)
from smm_lightning.data.levels import LevelEffects
from smm_lightning.data.packing import Stored
from smm_lightning.data.parts import as_columns, features_of, with_features
from smm_lightning.data.ranks import Ranks, row_draws
from smm_lightning.data.units import Units
from smm_lightning.linear_iv.strength import WEAK_F
from smm_lightning.maths.linalg import with_constant
from smm_lightning.nuisance.features import FeatureMap, KernelMap
from smm_lightning.nuisance.treatment_model import Conditional, TreatmentModel


@dataclass(frozen=True)
class CovariateSpace(FeatureMap):
    """Lines and curves in x, and their orthonormal mixes: the model's `own`, and the `other`s."""

    z_width: int
    curve: KernelMap
    own: Tensor
    other: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        x = u[:, self.z_width :]
        return torch.cat([with_constant(x), self.curve(x)], 1)


class Rows(NamedTuple):
    """A batch in the fit's units: weights of mean one, u, what is partialled out, and t given u."""

    batch: Batch
    weight: Tensor
    u: Tensor
    partialled: Tensor
    conditional: Conditional | None

    @property
    def controls(self) -> Tensor:
        """The functions of x that must not identify an effect: the mean of t given x, and those."""
        if self.conditional is None:
            return self.partialled
        return torch.cat([self.conditional.usual.to(self.partialled), self.partialled], 1)


@dataclass(frozen=True)
class Design(Stored):
    """What is known of a fit's data, whatever its solver."""

    units: Units
    rows: int
    # Whether t has many directions that z does not move. It then gets no treatment model.
    high_dimensional: bool = False
    # Whether the model can shift ψ by a constant.
    intercept: bool = True
    covariates: CovariateSpace | None = None
    treatment_model: TreatmentModel | None = None
    # Whether the fit may start from the control function.
    controlled: bool = False
    # The keys of the training rows that stand in for missing validation rows.
    held_out: Tensor | None = None
    # The column of `cluster` that rows are held out by, and how many rows then count as one.
    cluster: int | None = None
    design_effect: float = 1.0
    # The fixed effects of two-stage least squares: on t, given z and x, and on y.
    levels_of_t: LevelEffects | None = None
    levels_of_y: LevelEffects | None = None

    @property
    def effective_rows(self) -> float:
        """How many independent rows would be as informative."""
        return self.rows / self.design_effect

    @property
    def identified(self) -> bool:
        """Whether z moves t in every direction, so that no slope can be traded for g."""
        if (
            self.treatment_model is None
            or self.treatment_model.explained * self.effective_rows < WEAK_F
        ):
            return False
        return 0 < self.treatment_model.directions <= self.units.z_width

    @property
    def reference(self) -> Tensor:
        """The outcome that goes with drawn treatments."""
        assert self.treatment_model is not None
        return self.treatment_model.reference

    def labels(self, batch: Batch) -> Tensor | None:
        """Return the clusters that rows are held out by, if any."""
        return cluster_labels(batch, self.cluster)

    def level_of_t(self, batch: Batch) -> Tensor | float:
        """Return the rows' fixed effects on the standardised t, which the treatment model lacks."""
        if self.levels_of_t is None:
            return 0.0
        return self.levels_of_t(batch) / self.units.t_scale.clamp_min(1e-300)

    def _raw_instruments(self, batch: Batch, u: Tensor) -> Tensor:
        """Return u with x in place of its features, whose last bits differ between calls."""
        if features_of(batch.x) is None:
            return u
        x = as_columns(with_features(batch.x, None), self.units.x_widths)
        return torch.cat([u[:, : self.units.z_width], x], 1)

    def keys(self, batch: Batch, u: Tensor) -> Tensor:
        """Return the keys by which rows are held out."""
        return row_keys(batch, self._raw_instruments(batch, u), self.labels(batch))

    def folds(self, batch: Batch, u: Tensor) -> Tensor:
        """Return those of `Sampling`. If x is read by its features, they also identify x."""
        keys = self.keys(batch, u)
        if self.labels(batch) is None:
            keys = keys_of_occurrences(keys)
        if features_of(batch.x) is None:
            return fold_of(keys)
        x_keys = hash_columns(self._raw_instruments(batch, u))
        return fold_of(keys) + FOLDS * x_keys.remainder(2**59)

    def sampling(self, batch: Batch) -> Sampling:
        """Return the rows' shares, folds and clusters."""
        folds = self.folds(batch, self.units.instruments(batch))
        clusters = self.labels(batch)
        counts = batch.frequency_weight if clusters is None else None
        return Sampling(batch.shares(), folds, clusters, counts)

    def linear_instruments(self, u: Tensor) -> Tensor:
        """Return z and x, with a constant if the model has one."""
        return with_constant(u) if self.intercept else u + self.units.u_mean / self.units.u_scale

    def partialled(self, u: Tensor) -> Tensor:
        """Return the functions of x that the model lacks, which are taken out of ψ."""
        space = self.covariates
        return space(u) @ space.other if space else u[:, :0]

    def convert(
        self, batch: Batch, dtype: torch.dtype = torch.float64, *, training: bool = True
    ) -> Rows:
        """Return a batch in the fit's units."""
        u, weight, conditional = self.units.instruments(batch), batch.weights().to(dtype), None
        if batch.weight is not None:
            weight = weight / self.units.mean_weight
        if training and self.held_out is not None:
            weight = weight.masked_fill(is_among(self.keys(batch, u), self.held_out), 0)
        if model := self.treatment_model:
            folds = self.folds(batch, u) if model.needs_folds else None
            own = weight[:, None] if training else None
            t = self.units.treatments(batch) - self.level_of_t(batch)
            conditional = model.conditional(u, t, own, folds)
        return Rows(batch, weight, u.to(dtype), self.partialled(u).to(dtype), conditional)

    def draw(self, rows: Rows, uniform: Tensor) -> Tensor:
        """Return t̃, drawn from the treatment model. It depends on z, x and `uniform` alone."""
        assert self.treatment_model is not None
        assert rows.conditional is not None
        t = self.treatment_model.draw(
            rows.conditional, uniform, self.units.t_mean, self.units.t_scale
        )
        return t.reshape(rows.batch.t.shape)

    def draw_seeded(self, rows: Rows, seed: int, ranks: Ranks) -> Tensor:
        """The same from a seed, such that a row's draw does not depend on the number of ranks."""
        assert self.treatment_model is not None
        uniforms = row_draws(seed, ranks, partial(torch.rand, dtype=torch.float64))
        return self.draw(
            rows, uniforms((len(rows.u), self.treatment_model.uniforms), rows.u.device)
        )

    def draw_evenly(self, rows: Rows, index: int, count: int) -> Tensor:
        """Return one of `count` fixed draws, whose mean stands for that of all draws."""
        assert self.treatment_model is not None
        shape = (len(rows.u), self.treatment_model.uniforms)
        generator = torch.Generator().manual_seed(index)
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64)
        if self.treatment_model.pool_means is None:
            # Even quantiles, shared by all rows, leave no noise between them.
            uniform[:, -1] = (index + 0.5) / count
        return self.draw(rows, uniform.to(rows.u.device))
