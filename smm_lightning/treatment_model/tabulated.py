"""The cross-fitted predictions of the user's learner, as a table for a step to look rows up in."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.folds import FOLDS, Sampling
from smm_lightning.data.holdout import hash_columns
from smm_lightning.data.parts import features_of
from smm_lightning.data.units import MAX_COLUMNS, Units, narrowed
from smm_lightning.maths.linalg import regress, with_constant
from smm_lightning.regression.regressor import Predictor, Regressor
from smm_lightning.treatment_model.learners import Fitted, fit_copy


def _keys(inputs: Tensor, folds: Tensor, width: int | None) -> Tensor:
    return hash_columns(inputs[:, :width]) + folds


@dataclass(frozen=True)
class Tabulated(Predictor):
    """μ and its shift side by side, under the sorted keys of rows' inputs and folds.

    Other rows get the `likeness`, a regression on those `values`. If the folds identify x, only
    the first `key_width` inputs, which are z, go into a key.
    """

    keys: Tensor
    values: Tensor
    likeness: Predictor
    key_width: int | None = None

    def __call__(self, inputs: Tensor, folds: Tensor | None = None) -> Tensor:
        return self.with_shift(inputs, folds, 0)[0]

    def with_shift(
        self, inputs: Tensor, folds: Tensor | None, instruments: int
    ) -> tuple[Tensor, Tensor]:
        both = self.likeness(inputs, folds)
        if folds is not None:
            keys = _keys(inputs, folds, self.key_width)
            places = torch.searchsorted(self.keys, keys).clamp_max_(len(self.keys) - 1)
            both = self.values[places].to(both).where((self.keys[places] == keys)[:, None], both)
        mean, shift = both.tensor_split(2, 1)
        return mean, shift

    @property
    def is_smooth(self) -> bool:
        return False


def _out_of_fold(
    copies: list[Fitted], rows: Batch, folds: Tensor, z: Tensor, units: Units
) -> Tensor:
    """Return the predictions with one fixed `z`, and the rows' own shifts from there."""
    found = units.t_mean.new_zeros(len(rows), 2, len(units.t_mean))
    for fold, predict in enumerate(copies):
        held = folds % FOLDS == fold
        if len(some := rows[held]):
            versions = replace(some, z=z.expand(some.z.shape).contiguous()), some
            fixed, own = (units.treatments(replace(some, t=predict(v))) for v in versions)
            found[held] = torch.stack([fixed, own - fixed], 1)
    return found


@torch.no_grad()
def tabulate(
    own: Any,
    rows: Batch,
    sampling: Sampling,
    units: Units,
    everything: Iterable[tuple[Batch, Tensor]],
    learner: Regressor,
) -> Tabulated:
    """Cross-fit the user's `own` learner on the rows, and tabulate them and `everything` else.

    Its predictions are calibrated, as the control function needs a residual that they do not
    predict.
    """
    try:
        copies = [fit_copy(own, rows, sampling, fold, units) for fold in range(FOLDS)]
        z = rows.z[units.instruments(rows)[:, : units.z_width].norm(dim=1).argmin()]
        parts = [(rows, sampling.folds), *everything]
        found = torch.cat([_out_of_fold(copies, *part, z, units) for part in parts])
    except Exception as error:
        raise ValueError(
            f"treatment_model, a {type(own).__name__}, cannot serve: {error}"
        ) from error
    values, t = torch.zeros_like(found), units.treatments(rows)
    for column, both in enumerate(found.unbind(2)):
        line = regress(t[:, column, None], with_constant(both[: len(rows)]), sampling.weight)[:, 0]
        values[:, 0, column] = with_constant(both) @ line
        values[:, 1, column] = both[:, 1] * line[2]
    inputs = [narrowed(units.instruments(batch), units.z_width) for batch, _ in parts]
    learner = replace(learner, instruments=min(units.z_width, MAX_COLUMNS), more_rows=None)
    likeness = learner.fit(inputs[0], values[: len(rows)].flatten(1), sampling)[0]
    width = None if features_of(rows.x) is None else learner.instruments
    keys = _keys(torch.cat(inputs), torch.cat([folds for _, folds in parts]), width)
    values = values.flatten(1).float()
    keys, order = keys.sort(stable=True)
    first = torch.cat([keys[:1] == keys[:1], keys[1:] != keys[:-1]])
    return Tabulated(keys[first], values[order[first]], likeness, width)
