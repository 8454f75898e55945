"""The effect of setting the instrument: of sending an offer, whoever then takes it up.

That is a fit of its own, in which z is both the treatment and the instrument. Its model is
E[f(t, x) | z, x] under the treatment model, and its errors are those of any network's score.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch, as_field
from smm_lightning.data.sample import Sample
from smm_lightning.data.units import Units
from smm_lightning.inference.analysis import Analysis
from smm_lightning.maths.kernels import spread
from smm_lightning.maths.linalg import flat
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import ModelTraits, Moment, Transport
from smm_lightning.wrapping.calling import Caller, Inputs
from smm_lightning.wrapping.networks import evaluating

# The residuals over which a treatment of many values is averaged.
DRAWS = 8


class MeanResponse(nn.Module):
    """E[f(t, x) | z, x]. The fit's own model is no submodule, as it may be on another device."""

    def __init__(self, caller: Caller, design: Design) -> None:
        super().__init__()
        assert design.treatment_model is not None
        self.caller, self.units, self.treatment_model = caller, design.units, design.treatment_model
        # This gives the module a type and a device.
        self.zero = nn.Parameter(design.units.t_mean.new_zeros(()))

    def _treatments(self, rows: Batch) -> list[tuple[Tensor, Tensor | float]]:
        """Return values of t, each with its chance."""
        units, model = self.units, self.treatment_model
        centre = units.t_mean.expand(len(rows), -1)
        given = model.conditional(units.instruments(rows), 0 * centre, None, None)
        if len(model.support) == 1 and len(values := model.support.unique()) == 2:
            chance = (centre + units.t_scale * given.mean - values[0]) / values.diff()
            chances = 1 - chance.clamp(0, 1), chance.clamp(0, 1)
            return [(v.expand_as(centre), own) for v, own in zip(values, chances, strict=True)]
        residuals = spread(model.pool, 2 * DRAWS + 1)[1::2]
        lowest, highest = model.support.aminmax(dim=1)
        drawn = (centre + units.t_scale * (given.mean + given.scale * v) for v in residuals)
        drawn = (t.clamp(lowest, highest) for t in drawn)
        is_code = "long" in self.caller.forms[0]
        return [(t.round() if is_code else t, 1 / len(residuals)) for t in drawn]

    def forward(self, z: Tensor, x: Any = None) -> Tensor:
        rows = Batch(z, z, z, x if x is None else as_field("x", x))
        total: Tensor = self.zero
        with evaluating(self.caller.network):
            for t, chance in self._treatments(rows):
                total = total + chance * flat(self.caller(t, rows.x))
        return total


def mean_response(moment: Moment, design: Design, *, has_covariates: bool) -> Moment:
    """Return the moment of that model. The design must have a treatment model."""
    if moment.traits.representations or moment.moment_fn is not None:
        raise ValueError(
            "The effect of sending needs covariates that are a table, and no moment_fn. Fit the "
            "instrument as the treatment instead, with itself as the instrument."
        )
    network = MeanResponse(moment.caller, design).eval()
    inputs = Inputs(2, True, ("z", "x")) if has_covariates else Inputs()
    caller = Caller(network, torch.float64, inputs, max_rows=moment.caller.max_rows)
    traits = ModelTraits(moment.traits.moment_scale, caller.forms, max_rows=caller.max_rows)
    return Moment(caller, None, traits, moment.estimator, Transport(0.0, [None, None], 1))


def _sent(rows: Batch) -> Batch:
    return replace(rows, t=rows.z)


def _parts(analysis: Analysis) -> list[Sample]:
    """Rows that the fit set aside are known by their t, so here they become a part of their own."""
    train = analysis.parts[0]
    if not (aside := analysis.design.convert(train.rows).weight == 0).any():
        return [
            replace(
                part,
                rows=_sent(part.rows),
                stream=part.stream and part.stream.read_with(represent=_sent),
            )
            for part in analysis.parts
        ]
    halves = [
        replace(
            Sample.of(train.rows[picks]),
            places=None if train.places is None else train.places[picks],
            length=train.length,
        )
        for picks in (~aside, aside)
    ]
    # Validation rows beside those share their clusters with the training rows.
    return [replace(part, rows=_sent(part.rows)) for part in halves]


def sending(analysis: Analysis) -> Analysis:
    """Return the analysis of setting z."""
    analysis.require_scores()
    design, parts = analysis.debiased.design, _parts(analysis)
    moment = mean_response(analysis.moment, design, has_covariates=analysis.rows.x is not None)
    design = Design(
        Units.of(parts[0].rows, standardize=True),
        design.rows,
        cluster=design.cluster,
        design_effect=design.design_effect,
    )
    return Analysis(moment, design, parts, None, textbook=analysis.textbook, stiff=False)
