"""Opening a pickled summary, also one from before its pickle had a format.

Those pickles name the classes of their release. They are read as bare attributes, which are then
put into today's format.
"""

import os
import pickle
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch.core.hooks import DataHooks

from smm_lightning.data.fit_data import FitData
from smm_lightning.data.packing import unpack
from smm_lightning.data.parts import Parts
from smm_lightning.data.ranks import ALONE
from smm_lightning.data.sample import Sample
from smm_lightning.data.stream import Reader, Stream
from smm_lightning.inference.parameters import parameters_of
from smm_lightning.inference.result import Summary
from smm_lightning.lightning import pickles, reading
from smm_lightning.maths.devices import HOST
from smm_lightning.objectives.problem import Problem
from smm_lightning.planning.migrations import migrated_options
from smm_lightning.planning.record import Record
from smm_lightning.start.equations import equations_of
from smm_lightning.wrapping.representation import represent

__all__ = ["load_summary"]

# The parts of the package whose pickled classes still work: networks, moments and rows.
WORKING = ("nets", "moments", "data", "readers")


class _Attributes(DataHooks):
    """Stands in for an earlier release's class or function. A module's hooks are Lightning's."""

    def __new__(cls, *fields: Any) -> "_Attributes":
        return super().__new__(cls)

    def __init__(self, *fields: Any) -> None:
        pass


class _Unread:
    """Stands in for a class in a pickled Trainer whose state differs between torch's releases."""

    def __setstate__(self, state: Any) -> None:
        pass


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("builtins", "getattr"):
            # A bound method is pickled as this call, and a stand-in has few methods.
            return lambda owner, method: getattr(owner, method, None)
        if module == "torch.utils._pytree":
            return _Unread
        package, _, path = module.partition(".")
        if package != "smm_lightning" or module == pickles.__name__:
            return super().find_class(module, name)
        if name == "_transfer":
            return reading.transfer
        if path.partition(".")[0] in WORKING:
            with suppress(ImportError, AttributeError):
                return super().find_class(module, name)
        return type(name, (_Attributes,), {"__module__": module})


def _packed(item: Any) -> Any:
    """Return a part of a plan as a checkpoint of its release holds it."""
    if isinstance(item, list):
        return list(map(_packed, item))
    if not type(item).__module__.startswith("smm_lightning"):
        return item
    parts = {name: _packed(part) for name, part in vars(item).items() if not name.startswith("_")}
    return {"kind": type(item).__name__, **parts}


def _fit(summary: Any) -> dict[str, Any]:
    """Return the record that a checkpoint of the summary's release would have had."""
    analysis = summary._analysis
    encoders = summary._encoders
    if not hasattr(analysis, "result"):
        plan = _packed(analysis.moment.plan)
        return {
            "format_version": 3 if "wide" in plan else 2,
            "plan": plan,
            "progress": None,
            "verdict": summary._verdict,
            "extras": {"columns": {role: encoder.levels for role, encoder in encoders.items()}},
        }
    plan = {
        "kind": "Plan",
        "design": _packed(analysis.design),
        "model": _packed(analysis.moment.traits),
        "adversary": {"kind": "AdversaryTraits"},
    }
    return {
        "format_version": 5,
        "plan": plan,
        "progress": None,
        "test_result": analysis.result.test_result,
        "extras": {"columns": {role: encoder.state() for role, encoder in encoders.items()}},
    }


def _sample(part: Any, model: dict[str, Any], fit: Record) -> Sample:
    assert fit.plan is not None
    if isinstance(part.rows.x, Parts):
        part.rows.x = Parts(**vars(part.rows.x))
    # Formats 2 and 3 had another meaning for `total`, and never pickled a stream.
    length = getattr(part, "length", part.total)
    if (old := getattr(part, "stream", None)) is None:
        return replace(Sample.of(part.rows), places=part.places, length=length)
    detector = old.reader.detector and unpack(_packed(old.reader.detector), HOST)
    reader = Reader(old.reader.transfer, old.reader.adapter, detector)
    if inputs := fit.plan.model.representations:
        caller = pickles.moment_of(model, fit.plan).caller
        reader = replace(reader, represent=partial(represent, caller, inputs))
    stream = Stream(old.loader, reader, ALONE)
    return Sample(part.rows, False, part.total, stream=stream, places=part.places, length=length)


def _sandwich(
    analysis: Any, model: dict[str, Any], fit: Record, samples: list[Sample]
) -> dict[str, Any]:
    if hasattr(analysis, "result"):
        old = analysis.sandwich
        # These hold each row's finished scores, which are its pulls on a residual of one.
        scores = analysis.result.parameters.influence
        return {
            "textbook": True,
            "pulls": scores[:, None],
            "residuals": torch.ones_like(scores[:, :1]),
            "null_space": old.unidentified,
            "scale": old.scale,
            "shift": torch.zeros_like(old.scale),
            "whole": old.influence,
        }
    # Formats 2 and 3 lack the validation rows' scores, but hold the module.
    assert fit.plan is not None
    arguments = migrated_options(pickles.arguments_of(analysis.module))
    module = pickles.module_of(model, arguments, fit)
    problem = Problem(module.moment(), fit.plan.design, FitData(samples[0], None, ALONE))
    equations = equations_of(problem, module.settings, module.adversary())
    sandwich = parameters_of(
        problem.moment, problem.design, equations, samples, [], textbook=True
    ).sandwich
    return {name: getattr(sandwich, name) for name in pickles.SANDWICH}


def _migrated(summary: Any) -> dict[str, Any]:
    analysis = summary._analysis
    defaults = {name: getattr(Summary, name, None) for name in pickles.FIGURES}
    stored = defaults | {"suspect_rows": np.zeros(0, int)} | vars(summary)
    record: dict[str, Any] = {
        "fit": _fit(summary),
        "figures": {name: stored[name] for name in pickles.FIGURES},
        "analysis": {"textbook": True, "stiff": False},
    }
    fit = Record.load(record["fit"])
    model = pickles.model_state(analysis.moment)
    samples = [_sample(part, model, fit) for part in analysis.parts]
    if table := stored.get("_table"):
        record["table"] = table[0], vars(table[1]), table[2]
    if analysis.sandwich:
        record["sandwich"] = _sandwich(analysis, model, fit, samples)
    if bootstrap := analysis.bootstrap:
        if hasattr(bootstrap, "module"):
            bootstrap.seed = bootstrap.module.record.seed
            refit = bootstrap.module, bootstrap.batch_size, bootstrap.trainer_options
        else:
            refit = bootstrap.refit.args
        model["bootstrap"] = pickles.bootstrap_state(bootstrap, *refit)
        model["bootstrap"]["arguments"] = migrated_options(model["bootstrap"]["arguments"])
    return {"record": record, "model": model, "rows": list(map(pickles.sample_state, samples))}


def load_summary(path: str | os.PathLike) -> Summary:
    """Open a summary that `pickle.dump` wrote, with this or any earlier release.

    Like any pickle, the file can run code, so open only those that you trust. The class of its
    model must be importable.
    """
    with open(path, "rb") as file:
        try:
            stored = _Unpickler(file).load()
        except (EOFError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is truncated, or is no pickle: {error}.") from error
    if type(stored).__name__ != "Summary":
        raise ValueError(f"{path} holds a {type(stored).__name__}, and not a summary.")
    return stored if isinstance(stored, Summary) else pickles.restore(_migrated(stored))
