"""What a summary keeps in order to answer questions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.debiased import Debiased, supports
from smm_lightning.inference.distributions import critical_value
from smm_lightning.inference.effects import (
    Query,
    as_estimate,
    by_bootstrap,
    by_debiased_score,
    by_delta_method,
    evaluate,
)
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.pointwise import PointwiseSieve
from smm_lightning.inference.sample import Part, subgroup
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.inference.weak import anderson_rubin
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat, orthonormal, partial_out, with_constant
from smm_lightning.modules.base import IVModule
from smm_lightning.preparation.law import narrowed
from smm_lightning.preparation.moment import ModelMoment

# With more instruments than this, or with this much evidence (n·R²) that z moves t, a network's
# Anderson–Rubin set uses the law's mean as its one instrument.
MAX_INSTRUMENTS, STRONG = 100, 50


@dataclass
class Analysis:
    """A fitted module with its training rows, and then any validation rows that count."""

    module: IVModule
    moment: ModelMoment
    parts: list[Part]
    sandwich: Sandwich | None
    bootstrap: Bootstrap | None

    @property
    def rows(self) -> Batch:
        return self.parts[0].rows

    @cached_property
    def debiased(self) -> Debiased:
        return Debiased(self.moment, self.parts)

    @cached_property
    def pointwise(self) -> Debiased:
        return Debiased(self.moment, self.parts, PointwiseSieve)

    def picks(self, mask: Any) -> Tensor:
        """Return which rows an average is over."""
        parts = self.parts[:1] if self.sandwich or self.bootstrap else self.parts
        if mask is not None:
            return subgroup(parts, mask)
        return torch.ones(
            sum(len(p.rows) for p in parts), dtype=torch.bool, device=self.rows.t.device
        )

    def estimate(self, query: Query, level: float) -> Estimate:
        critical_value(level)
        if self.sandwich:
            found = by_delta_method(query, self.moment.caller, self.sandwich)
        elif self.bootstrap:
            found = by_bootstrap(query, self.moment.caller, self.bootstrap)
        else:
            debiased = self.debiased if query.x is None else self.pointwise
            found = by_debiased_score(query, self.moment.caller, debiased)
        return as_estimate(query, found, level)

    def _mean_slope(self, rows: Batch) -> float:
        """Return the model's average derivative, or for a binary t its mean effect per unit."""
        query, values, span = Query(None), spread(rows.t, 4096).unique().double(), 1.0
        if len(values) == 2:
            t = values.view(1, 2, *[1] * (rows.t.ndim - 1))
            query, span = Query(t, (-1.0, 1.0), picks=rows.shares()), float(values.diff())
        return (
            float(rows.shares() @ evaluate(query, self.moment.caller, query.batches(rows)[0]))
            / span
        )

    def weak_iv_set(self, level: float) -> list[tuple[float, float]]:
        critical_value(level)
        rows, plan = self.rows, self.moment.plan
        if rows.t[0].numel() != 1 or len(self.moment.scale) != 1 or self.moment.moment_fn:
            raise ValueError("weak_iv_set needs one treatment and one outcome, and no moment_fn.")
        u, weight, width = plan.units.instruments(rows), rows.shares(), plan.units.z_width
        z, x = u[:, :width], with_constant(narrowed(u[:, width:], 0))
        if not plan.parametric and supports(self.moment, rows):
            debiased = self.debiased
            if debiased.covariates is not None:
                x = torch.cat([x, debiased.covariates[: len(rows), :1]], 1)
            law = debiased.plan.law
            if law and (law.explained * len(rows) >= STRONG or width > MAX_INSTRUMENTS):
                z = debiased.means[: len(rows)]
        elif plan.covariates:
            x = torch.cat([x, plan.covariates.dictionary(u)], 1)
        psi = flat(rows.y).double() - flat(self.moment.predict(rows)).double()
        centred = flat(rows.t).double() - plan.units.t_mean
        rest = partial_out(torch.cat([psi, centred, z], 1), orthonormal(x, weight), weight)
        z, slope = orthonormal(rest[:, 2:], weight, 1e-12), self._mean_slope(rows)
        found = anderson_rubin(rest[:, :1], rest[:, 1:2], z, rows, level)
        return [(slope + low, slope + high) for low, high in found]
