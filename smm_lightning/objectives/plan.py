"""What a fit learns from the data before it starts. A checkpoint stores all of it."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.clusters import cluster_labels
from smm_lightning.data.holdout import is_among, row_keys
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.units import Units
from smm_lightning.linear_iv.strength import WEAK_F
from smm_lightning.maths.kernels import KernelMap
from smm_lightning.maths.linalg import with_constant
from smm_lightning.outliers.detector import Band, OutlierDetector
from smm_lightning.outliers.gross import Cutoffs
from smm_lightning.regression.additive import AdditiveFit, Levels
from smm_lightning.regression.robust import Features, RobustFit
from smm_lightning.regression.smooth_terms import SmoothTerms
from smm_lightning.treatment_model.model import Conditional, TreatmentModel, Whitening

T = TypeVar("T")


@dataclass(frozen=True)
class CovariateSpace:
    """Orthonormal functions of x: the model's `own`, and the `other` ones that it lacks."""

    z_width: int
    curve: KernelMap
    own: Tensor
    other: Tensor

    def dictionary(self, u: Tensor) -> Tensor:
        x = u[:, self.z_width :]
        return torch.cat([with_constant(x), self.curve(x)], 1)


class Rows(NamedTuple):
    """A batch in the fit's units: with weights of mean one, its u, controls and treatment model."""

    batch: Batch
    weight: Tensor
    u: Tensor
    partialled: Tensor
    conditional: Conditional | None


@dataclass(frozen=True)
class Plan:
    """Units, what the networks can do, and the controls that are taken out of the moment."""

    units: Units
    moment_scale: Tensor
    rows: int
    forms: tuple[str, str]
    laplacian: str = "none"
    stochastic: bool = False
    parametric: bool = False
    # Whether the fit runs on float64 master weights.
    precise: bool = False
    # The most rows in one call of the model, and of the adversary, unless it is small.
    max_rows: int | None = None
    adversary_max_rows: int | None = None
    covariates: CovariateSpace | None = None
    treatment_model: TreatmentModel | None = None
    # Whether the fit may start from the control function.
    controlled: bool = False
    # The keys of the training rows that stand in for missing validation rows.
    held_out: Tensor | None = None
    # The column of `cluster` that rows are held out by, and how many rows then count as one.
    cluster: int | None = None
    design_effect: float = 1.0
    # Whether t is high-dimensional, whose treatment model is too rich to learn.
    high_dimensional: bool = False
    # Whether ψ is linear in the parameters, and if so whether it can shift by a constant.
    linear: bool = False
    intercept: bool = True
    # P in θ = Pu, if columns far from zero make θ itself ill-conditioned. Jacobians are in u.
    axes: Tensor | None = None
    # The inverse covariance of a parametric estimate of u, roughly.
    precision: Tensor | None = None
    jackknife_share: float = 1.0
    adversary_forms: tuple[str, str] = ("float", "float")
    adversary_laplacian: str = "none"
    adversary_parametric: bool = False
    # Whether the adversary gets z, and x, as they are, because it looks them up in a table.
    raw_inputs: tuple[bool, bool] = (False, False)
    # What rejects the rows that do not belong, if some may be wrong.
    detector: OutlierDetector | None = None

    @property
    def effective_rows(self) -> float:
        """How many independent rows would be as informative."""
        return self.rows / self.design_effect

    @property
    def identified(self) -> bool:
        """Whether z moves t in every direction, so that no slope can be traded for a control."""
        if (
            self.treatment_model is None
            or self.treatment_model.explained * self.effective_rows < WEAK_F
        ):
            return False
        return 0 < self.treatment_model.residuals.axes.shape[1] <= self.units.z_width

    def keys(self, batch: Batch, u: Tensor) -> Tensor:
        """Return the keys by which rows are held out."""
        return row_keys(batch, u, cluster_labels(batch, self.cluster))

    def to_parameters(self, moves: Tensor) -> Tensor:
        """Turn moves of u, as columns, into moves of θ."""
        return moves if self.axes is None else self.axes @ moves

    def linear_instruments(self, u: Tensor) -> Tensor:
        """Return z and x, with a constant if the model has one."""
        return with_constant(u) if self.intercept else u + self.units.u_mean / self.units.u_scale

    def partialled(self, u: Tensor) -> Tensor:
        """Return the functions of x that the model lacks, which are taken out of ψ."""
        space = self.covariates
        return space.dictionary(u) @ space.other if space else u[:, :0]

    def convert(
        self, batch: Batch, dtype: torch.dtype = torch.float64, *, training: bool = True
    ) -> Rows:
        """Return a batch in the fit's units."""
        u, weight, conditional = self.units.instruments(batch), batch.weights().to(dtype), None
        if batch.weight is not None:
            weight = weight / self.units.mean_weight
        if training and self.held_out is not None:
            weight = weight.masked_fill(is_among(self.keys(batch, u), self.held_out), 0)
        if self.treatment_model:
            conditional = self.treatment_model.conditional(
                u, self.units.treatments(batch), weight[:, None] if training else None, dtype
            )
        return Rows(batch, weight, u.to(dtype), self.partialled(u).to(dtype), conditional)

    def draw(self, rows: Rows, uniform: Tensor) -> Tensor:
        """Return t̃, drawn from the treatment model. It depends on z, x and `uniform` alone."""
        assert self.treatment_model is not None
        assert rows.conditional is not None
        t = self.treatment_model.draw(
            rows.conditional, uniform, self.units.t_mean, self.units.t_scale
        )
        return t.reshape(rows.batch.t.shape)


_STORED: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(
            Plan,
            Units,
            CovariateSpace,
            KernelMap,
            TreatmentModel,
            Whitening,
            AdditiveFit,
            Levels,
            SmoothTerms,
        ),
        *(OutlierDetector, Band, Cutoffs, RobustFit, Features),
    )
}


def pack(item: Any) -> Any:
    """Turn a plan into dictionaries and tensors, which load with `weights_only=True`."""
    if is_dataclass(item):
        return {
            "kind": type(item).__name__,
            **{f.name: pack(getattr(item, f.name)) for f in fields(item)},
        }
    if isinstance(item, list):
        return [pack(part) for part in item]
    return item.clone() if isinstance(item, Tensor) else item


def unpack(item: Any, device: torch.device) -> Any:
    """Undo `pack`."""
    if isinstance(item, dict):
        values = {name: unpack(value, device) for name, value in item.items() if name != "kind"}
        return _STORED[item["kind"]](**values)
    if isinstance(item, list):
        return [unpack(part, device) for part in item]
    return item.to(device) if isinstance(item, Tensor) else item


def agreed(item: T, ranks: Ranks) -> T:
    """Return rank zero's plan, or part of one. On other hardware, a rank might find another."""
    return item if ranks.size == 1 else unpack(ranks.first_object(pack(item)), ranks.device)
