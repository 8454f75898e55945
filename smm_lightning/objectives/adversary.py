"""The instrument network, and what it is shown."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import Stored
from smm_lightning.data.units import Units
from smm_lightning.maths.derivatives import Signs, Smoothed, smooth
from smm_lightning.maths.linalg import flat
from smm_lightning.nets import DefaultAdversary
from smm_lightning.objectives.design import Rows
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.jacobian import parameter_jacobian


@dataclass(frozen=True)
class AdversaryTraits(Stored):
    """What running the instrument network has shown. The fields are those of a model's traits."""

    forms: tuple[str, str] = ("float", "float")
    laplacian: str = "none"
    stochastic: bool = False
    parametric: bool = False
    linear: bool = False
    max_rows: int | None = None
    # Whether it gets z, and x, as they are, because it looks them up in a table.
    raw_inputs: tuple[bool, bool] = (False, False)
    # If the fit reads x by its features, a user's network still gets x itself, in these units.
    units: Units | None = None


class Adversary:
    """Evaluates h on standardised instruments. `step` is that of the transport in z, if any."""

    def __init__(
        self,
        caller: Caller,
        traits: AdversaryTraits,
        units: Units,
        step: float | None,
        num_probes: int,
    ) -> None:
        self.caller, self.traits, self.units = caller, traits, units
        self.step, self.num_probes = step, num_probes

    def inputs(self, rows: Batch, u: Tensor) -> tuple[Tensor, Any]:
        """Return z and x as the network takes them."""
        if self.traits.units:
            u = self.traits.units.instruments(rows := rows.without_features())
        u, width = u.to(self.caller.dtype), self.units.z_width
        z, x = (u, None) if rows.x is None else (u[:, :width], u[:, width:])
        if isinstance(self.caller.network, DefaultAdversary):
            return z, x
        raw_z, raw_x = self.traits.raw_inputs
        if x is not None:
            # Covariates in parts, or padded by batch, go to a network that takes them as they are.
            whole = isinstance(rows.x, Tensor) and rows.x.shape[1:].numel() == x.shape[1]
            if raw_x or not (whole or self.caller.joins(rows.x)):
                x = rows.x
            elif whole:
                x = x.reshape(rows.x.shape)
        return rows.z if raw_z else z.reshape(rows.z.shape), x

    def __call__(self, z: Tensor, x: Any) -> Tensor:
        return flat(self.caller(z, x))

    def smoothed(self, rows: Rows, signs: Signs) -> Smoothed:
        """Return h + (ε/2) Δh/γ_z."""
        inputs, traits = self.inputs(rows.batch, rows.u), self.traits
        options: dict[str, Any] = {"num_probes": self.num_probes, "stochastic": traits.stochastic}
        return smooth(self, inputs, [self.step, None], traits.laplacian, signs=signs, **options)

    def _outputs(self, rows: Batch) -> Tensor:
        return self(*self.inputs(rows, self.units.instruments(rows)))

    def _jacobian(self, rows: Batch) -> Tensor:
        return parameter_jacobian(self.caller, self._outputs, rows)

    def features(self, rows: Batch) -> Tensor:
        """Return ∂h/∂ω: the functions that a parametric adversary can move along."""
        return self._jacobian(rows).flatten(1)
