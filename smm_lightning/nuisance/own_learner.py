"""The user's own learner of E[t | z, x]: cross-fitted copies, and a table of their predictions."""

import copy
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.folds import FOLDS, Sampling, hash_columns
from smm_lightning.data.parts import as_columns, features_of
from smm_lightning.data.units import MAX_COLUMNS, Units, narrowed
from smm_lightning.maths.linalg import flat, regress, with_constant
from smm_lightning.nuisance.network import BATCH, train
from smm_lightning.nuisance.regressor import Predictor, Regressor
from smm_lightning.wrapping.calibration import calibrate
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import clone, trainable
from smm_lightning.wrapping.probing import find_forms

# Maps rows to E[t | z, x], in t's own units.
Fitted = Callable[[Batch], Tensor]

UNUSED_LEARNER = (
    "treatment_model was not used. A treatment model serves only a network that is fitted by SMM, "
    "on at least 50 rows, with a treatment that is not high-dimensional and an adversary that is "
    "not linear."
)


def check_learner(learner: Any) -> None:
    """Refuse an object that cannot be a `treatment_model`."""
    if learner is None or isinstance(learner, nn.Module):
        return
    # Some of scikit-learn's estimators hide `predict` until they are fitted.
    predicts = {"predict", "predict_proba"} & {*dir(learner), *dir(type(learner))}
    if isinstance(learner, type) or not (predicts and hasattr(learner, "fit")):
        raise TypeError(
            "treatment_model must be an nn.Module, or an instance with scikit-learn's fit and "
            f"predict or predict_proba; got {learner!r}."
        )


def _weight_keyword(estimator: Any) -> str | None:
    """Return the keyword under which `fit` takes weights. A pipeline's go to its last step."""
    if steps := getattr(estimator, "steps", None):
        name, last = steps[-1]
        keyword = _weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    takes_weights = "sample_weight" in inspect.signature(estimator.fit).parameters
    return "sample_weight" if takes_weights else None


def _fit_network(network: nn.Module, kept: Batch, held: Batch, units: Units) -> Fitted:
    """Train on the `kept` rows, until the `held` ones stop gaining."""
    network = clone(network).to(kept.t.device).eval()
    caller = replace(Caller.of(network), max_rows=4 * BATCH)
    caller.forms = find_forms(caller, kept.z, kept.x, "treatment_model")
    calibrate(network, lambda: caller(kept.z, kept.x), kept.shares(), kept.t)
    rows = concatenate([kept, held])
    weight = rows.shares() * len(rows)

    def predict(rows: Batch) -> Tensor:
        return _checked(caller(rows.z, rows.x), rows)

    def losses(indices: Tensor) -> Tensor:
        some = rows[indices]
        misses = units.standardised(predict(some)) - units.treatments(some)
        return weight[indices] * misses.square().mean(1)

    if parameters := trainable(network):
        indices = torch.arange(len(rows), device=rows.t.device)
        train(losses, parameters, indices[: len(kept)], indices[len(kept) :])
    return predict


def _fit_estimator(estimator: Any, rows: Batch, units: Units) -> Fitted:
    """Each column of t gets a copy. A classifier's prediction is the mean of its classes."""

    def columns(rows: Batch) -> np.ndarray:
        x = [] if rows.x is None else [as_columns(rows.x, units.x_widths)]
        return torch.cat([flat(rows.z).double(), *x], 1).cpu().numpy()

    weight = rows.weights().double()
    options = {}
    if weight.min() < weight.max():
        if keyword := _weight_keyword(estimator):
            options[keyword] = (weight / weight.mean()).cpu().numpy()
        else:
            # Drawing rows in proportion to their weights fits the same mean.
            rows = rows[torch.multinomial(weight.cpu(), len(rows), True).to(weight.device)]
    inputs, copies = columns(rows), []
    for target in flat(rows.t).double().cpu().numpy().T:
        own, values = copy.deepcopy(estimator), None
        if hasattr(estimator, "predict_proba"):
            values, target = np.unique(target, return_inverse=True)
            if len(values) > len(target) / 4:
                raise ValueError("it is a classifier, and t is continuous. Pass a regressor")
        with torch.enable_grad():
            own.fit(inputs, target, **options)
        copies.append((own, values))

    def predict(rows: Batch) -> Tensor:
        inputs = columns(rows)
        found = [
            own.predict(inputs) if values is None else own.predict_proba(inputs) @ values
            for own, values in copies
        ]
        return _checked(
            torch.cat([flat(torch.tensor(np.asarray(v, float))) for v in found], 1), rows
        )

    return predict


def _checked(prediction: Tensor, rows: Batch) -> Tensor:
    if (shape := flat(prediction).shape) != flat(rows.t).shape:
        raise ValueError(f"it predicts shape {tuple(shape)} for t of {tuple(flat(rows.t).shape)}")
    if not prediction.isfinite().all():
        raise ValueError("it predicts NaN or infinity")
    return flat(prediction).double().to(rows.t.device)


def fit_copy(learner: Any, rows: Batch, sampling: Sampling, fold: int, units: Units) -> Fitted:
    """Fit a copy of the learner without one fold."""
    held = sampling.in_fold(fold)
    kept = replace(rows, weight=rows.weights() * sampling.other_units.where(held, 1.0)).counted()
    if isinstance(learner, nn.Module):
        return _fit_network(learner, kept, rows[held], units)
    # An estimator without a seed of its own draws from NumPy's, which the ranks must share.
    state = np.random.get_state()
    np.random.seed(int(torch.randint(2**31, ())))
    try:
        return _fit_estimator(learner, kept, units)
    finally:
        np.random.set_state(state)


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
            fixed, own = (units.standardised(predict(v)) for v in versions)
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
