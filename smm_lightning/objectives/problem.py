"""What a solver is given."""

from dataclasses import dataclass, replace
from typing import Any

from smm_lightning.data.fit_data import FitData
from smm_lightning.data.packing import agreed
from smm_lightning.maths.kernels import SPREAD_ROWS
from smm_lightning.objectives.basis import Basis, scoring_basis
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment


@dataclass(frozen=True)
class Problem:
    """A model with its moment, and the data with its design."""

    moment: Moment
    design: Design
    data: FitData

    def with_traits(self, **findings: Any) -> "Problem":
        return replace(self, moment=self.moment.with_traits(**findings))

    def with_design(self, **findings: Any) -> "Problem":
        return replace(self, design=replace(self.design, **findings))

    def agreed(self) -> "Problem":
        """Return the same problem with rank zero's findings."""
        traits, design = agreed([self.moment.traits, self.design], self.data.ranks)
        return self.with_traits(**vars(traits)).with_design(**vars(design))

    def scoring_basis(self) -> tuple[Basis, float]:
        data, parametric = self.data, self.moment.traits.parametric
        if "scoring" not in data.cache:
            rows = data.train.rows if parametric else data.train.rows.subpanel(SPREAD_ROWS)
            data.cache["scoring"] = scoring_basis(
                self.design, rows, parametric=parametric, ranks=data.ranks
            )
        return data.cache["scoring"]
