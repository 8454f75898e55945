"""The pickle of a summary: a versioned record in plain values, the model, and the rows."""

import copyreg
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from smm_lightning.data.batch import Batch
from smm_lightning.data.parts import Parts
from smm_lightning.data.ranks import Ranks, moved
from smm_lightning.data.sample import Sample
from smm_lightning.data.stream import Reader, Stream
from smm_lightning.inference.analysis import Analysis
from smm_lightning.inference.bootstrap import Bootstrap
from smm_lightning.inference.estimate import Estimate
from smm_lightning.inference.influence import Linearisation
from smm_lightning.inference.result import Summary
from smm_lightning.inference.sandwich import Sandwich
from smm_lightning.lightning.kernel import KernelSMMLitModule
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.neural import SMMLitModule
from smm_lightning.lightning.refit import Refit
from smm_lightning.maths.devices import HOST
from smm_lightning.objectives.adversary import AdversaryTraits
from smm_lightning.objectives.estimators import ESTIMATORS
from smm_lightning.objectives.moment import Moment, Transport
from smm_lightning.planning.record import Plan, Record
from smm_lightning.readers.encoding import ColumnEncoder
from smm_lightning.wrapping.calling import Caller
from smm_lightning.wrapping.networks import clone, device_of

# The fields of a summary that are stored as they are.
FIGURES = [
    field.name
    for field in fields(Summary)
    if field.name not in ("_test_result", "_encoders", "_analysis", "_table", "_uptake")
]
SANDWICH = [field.name for field in fields(Sandwich) if field.name not in ("moment", "samples")]


def _same(batch: Batch) -> Batch:
    return batch


class _StoredStream(Stream):
    """All rows of a summary that holds only a sample, as batches with their places."""

    def __init__(self, blocks: list[tuple[Batch, Tensor]]) -> None:
        super().__init__(blocks, Reader(_same, None, represent=_same), Ranks())

    def placed(self) -> Iterator[tuple[Batch, Tensor]]:
        return ((self.reader.represent(batch), places) for batch, places in self.loader)

    def __iter__(self) -> Iterator[Batch]:
        return (batch for batch, _ in self.placed())


def _columns_of(rows: Batch) -> dict[str, Any]:
    """Return rows as tensors in plain containers."""
    columns = rows.columns()
    return {name: vars(v) if isinstance(v, Parts) else v for name, v in columns.items()}


def _batch(columns: Mapping[str, Any]) -> Batch:
    parts: dict[str, Any] = {
        name: Parts(**v) if isinstance(v, dict) else v for name, v in columns.items()
    }
    return Batch(**parts)


def sample_state(sample: Sample) -> dict[str, Any]:
    blocks = None
    if sample.stream is not None:
        blocks = [(_columns_of(batch), places) for batch, places in sample.stream.placed()]
    return {
        "columns": _columns_of(sample.rows),
        "total": sample.total,
        "places": sample.places,
        "length": sample.length,
        "blocks": blocks,
    }


def _sample(state: Mapping[str, Any]) -> Sample:
    stream = None
    if state["blocks"] is not None:
        stream = _StoredStream([(_batch(columns), places) for columns, places in state["blocks"]])
    return Sample(
        _batch(state["columns"]),
        complete=stream is None,
        total=state["total"],
        stream=stream,
        places=state["places"],
        length=state["length"],
    )


def arguments_of(module: Any) -> dict[str, Any]:
    """Return what a module's constructor needs, besides the model and its two functions."""
    attributes = vars(module)
    arguments = vars(attributes["settings"]) | attributes.get("_factories", {})
    if "kernel" not in arguments:
        arguments["instrument_net"] = attributes["_modules"].get("instrument_net")
    return arguments | {"treatment_model": attributes.get("_learner", [None])[0]}


def bootstrap_state(bootstrap: Any, module: Any, batch_size: Any, options: Any) -> dict[str, Any]:
    """Return how the refits are run, and any that have been."""
    refits = vars(bootstrap).get("refits", [])
    return {
        "arguments": arguments_of(module),
        "training_layers": vars(module).get("_training_layers", []),
        "batch_size": batch_size,
        "trainer_options": options,
        "draws": bootstrap.draws,
        "seed": bootstrap.seed,
        "progress": bootstrap.progress,
        "refits": [(caller.network, shares) for caller, shares in refits],
    }


def _on_host(network: Any) -> Any:
    return network if device_of(network) == HOST else clone(network).to(HOST)


def model_state(moment: Any) -> dict[str, Any]:
    caller = moment.caller
    return {
        "network": _on_host(caller.network),
        "moment_fn": moment.moment_fn,
        "output_adapter": caller.adapter,
        "link": caller.link,
        "autocast": caller.autocast,
    }


def _state(summary: Summary) -> dict[str, Any]:
    analysis = summary._analysis
    linearisation = analysis.linearisation
    plan = Plan(analysis.design, analysis.moment.traits, AdversaryTraits())
    columns = {role: encoder.state() for role, encoder in summary._encoders.items()}
    fit = Record(plan, extras={"columns": columns}, test_result=summary._test_result)
    record: dict[str, Any] = {
        "fit": fit.dump(),
        "figures": {name: getattr(summary, name) for name in FIGURES},
        "analysis": {"textbook": analysis.textbook, "stiff": analysis.score.stiff},
    }
    model = model_state(analysis.moment)
    if summary._table:
        names, estimate, warnings = summary._table
        record["table"] = names, vars(estimate), warnings
    if isinstance(linearisation, Sandwich):
        record["sandwich"] = {name: getattr(linearisation, name) for name in SANDWICH}
    if isinstance(linearisation, Bootstrap):
        model["bootstrap"] = bootstrap_state(linearisation, *vars(linearisation.refit).values())
    rows = list(map(sample_state, analysis.parts))
    return {"record": moved(record, HOST), "model": model, "rows": moved(rows, HOST)}


def module_of(model: Mapping[str, Any], arguments: Mapping[str, Any], fit: Record) -> IVModule:
    """Return a module that holds a copy of a stored model."""
    kind = KernelSMMLitModule if "kernel" in arguments else SMMLitModule
    functions = {name: model[name] for name in ("moment_fn", "output_adapter")}
    module = kind(clone(model["network"]), **functions, **arguments)
    module.record = fit
    return module


def moment_of(model: Mapping[str, Any], plan: Plan) -> Moment:
    """Return a stored model's moment. No question to a summary needs its transport."""
    traits = plan.model
    caller = replace(
        Caller.of(model["network"].to(HOST), traits.forms, model["output_adapter"]),
        link=model["link"],
        autocast=model["autocast"],
        max_rows=traits.max_rows,
        backbone=traits.backbone,
    )
    transport = Transport(0.0, [None, None], 1)
    return Moment(caller, model["moment_fn"], traits, ESTIMATORS["smm"], transport)


def _bootstrap(
    model: Mapping[str, Any], fit: Record, caller: Caller, samples: Sequence[Sample]
) -> Bootstrap:
    state = model["bootstrap"]
    module = module_of(model, state["arguments"], replace(fit, seed=state["seed"])).to(HOST)
    module._training_layers = state["training_layers"]
    refit = Refit(module, state["batch_size"], state["trainer_options"])
    bootstrap = Bootstrap(refit, caller, samples, state["draws"], state["seed"], state["progress"])
    if state["refits"]:
        bootstrap.refits = [
            (replace(caller, network=network.to(HOST)), shares.to(HOST))
            for network, shares in state["refits"]
        ]
    return bootstrap


def restore(state: Mapping[str, Any]) -> Summary:
    """Return a stored summary, on the host. Pickles name this function, so it must stay here."""
    record = state["record"]
    fit = Record.load(record["fit"])
    assert fit.plan is not None
    moment = moment_of(state["model"], fit.plan)
    samples = list(map(_sample, state["rows"]))
    linearisation: Linearisation | None = None
    if "sandwich" in record:
        linearisation = Sandwich(moment, samples[:1], **record["sandwich"])
    if "bootstrap" in state["model"]:
        linearisation = _bootstrap(state["model"], fit, moment.caller, samples)
    columns = fit.extras.get("columns", {})
    summary = Summary(
        **record["figures"],
        _test_result=fit.test_result,
        _encoders={role: ColumnEncoder.of(encoding) for role, encoding in columns.items()},
        _analysis=Analysis(moment, fit.plan.design, samples, linearisation, **record["analysis"]),
    )
    if "table" in record:
        names, estimate, warnings = record["table"]
        summary._table = names, Estimate(**estimate), warnings
    summary._prepare_printing()
    return summary


def restore_sending(uptake: Summary) -> Summary:
    """Pickles name this function too."""
    return uptake.intention_to_treat()


def _reduced(summary: Summary) -> tuple[Any, tuple[Any]]:
    """That of sending is made anew from the one that it came from."""
    if summary._uptake:
        return restore_sending, (summary._uptake,)
    return restore, (_state(summary),)


copyreg.pickle(Summary, _reduced)
