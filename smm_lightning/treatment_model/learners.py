"""Fitting copies of the user's own learner of E[t | z, x]."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.folds import Sampling
from smm_lightning.data.parts import as_columns
from smm_lightning.data.units import Units
from smm_lightning.maths.linalg import flat
from smm_lightning.regression.training import BATCH, train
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
        misses = units.treatments(replace(some, t=predict(some))) - units.treatments(some)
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
