"""What the sparse IV regression sees of the effects, and a model has been too stiff to follow."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.packing import on_device
from smm_lightning.data.sample import SAMPLE_ROWS
from smm_lightning.maths.devices import HOST
from smm_lightning.maths.linalg import flat, median
from smm_lightning.objectives.design import Design
from smm_lightning.objectives.moment import Moment
from smm_lightning.start.search import Regression
from smm_lightning.start.sparse_iv import fit_sparse_iv
from smm_lightning.start.terms import Dictionary, has_role

# A model is stiff if its start missed the regression's effects by this share of mean ψ². Without
# covariates, bands are finer and the regression is cheap.
STIFF, STIFF_WITHOUT_X = 0.02, 0.005


def is_stiff(misfit: float, rows: Batch) -> bool:
    return misfit >= (STIFF_WITHOUT_X if rows.x is None else STIFF)


@dataclass(frozen=True)
class Missed:
    """The regression's change with t less the model's, from a typical treatment on."""

    moment: Moment
    regression: Regression
    typical: Batch

    @classmethod
    def of(cls, moment: Moment, design: Design, rows: Batch) -> "Missed":
        typical = replace(rows[:1], t=median(flat(rows.t)).view_as(rows.t[:1]))
        design, rows = on_device(design, HOST), rows.subpanel(SAMPLE_ROWS).to(HOST)
        y = flat(rows.y).double() / moment.traits.moment_scale.to(HOST)
        found = fit_sparse_iv(
            Dictionary(design, design.convert(rows), y), controlled=design.controlled
        )
        return cls(moment, found.only(lambda term: has_role(term, "t")), typical)

    def __call__(self, t: Tensor, x: Any) -> Tensor:
        z = self.typical.z.expand(len(t), *self.typical.z.shape[1:])
        pair = [Batch(own, z, z, x) for own in (t, self.typical.t.expand(t.shape))]
        dictionary, scale = self.regression.dictionary, self.moment.traits.moment_scale
        inputs = dictionary.inputs(pair[0].to(HOST))
        theirs = [self.regression(dictionary.with_treatment(inputs, b.to(HOST))) for b in pair]
        ours = torch.stack([flat(self.moment.predict(rows)) for rows in pair])
        return (theirs[0] - theirs[1]).to(scale) * scale - (ours[0] - ours[1])
