"""The names of a summary's rows, and which of them are printed."""

import itertools
from collections.abc import Mapping

from torch import nn

from smm_lightning.data.batch import Batch
from smm_lightning.inference.estimate import Estimate
from smm_lightning.readers.encoding import Encoders

# A covariate with more indicators than this is printed as one line.
MAX_PRINTED = 8


def of_outcome(name: str, outcome: int, outcomes: int, columns: Mapping[str, list[str]]) -> str:
    """Put the outcome before a name, if there are several."""
    if outcomes == 1:
        return name
    known = columns.get("y", [])
    return f"{known[outcome] if len(known) == outcomes else f'y[{outcome}]'}: {name}"


def parameter_names(model: nn.Module, columns: Mapping[str, list[str]], rows: Batch) -> list[str]:
    """Name a linear model's weights after their columns, and other entries by their index."""
    if type(model) is nn.Linear:
        outcomes, width = model.weight.shape
        inputs = columns.get("t", []) + columns.get("x", [])
        if outcomes > 1 and "t" not in columns:
            treatments = rows.t[0].numel()
            inputs = [f"t[{place}]" for place in range(treatments)]
            inputs += [f"x[{place}]" for place in range(width - treatments)]
        if len(inputs) == width:
            pairs = [(name, outcome) for outcome in range(outcomes) for name in inputs]
            pairs += [("constant", own) for own in range(outcomes) if model.bias is not None]
            return [of_outcome(*pair, outcomes, columns) for pair in pairs]
    return [
        f"{name}[{', '.join(map(str, index))}]" if p.numel() > 1 else name
        for name, p in model.named_parameters()
        for index in itertools.product(*map(range, p.shape))
    ]


def printed(
    names: list[str], found: Estimate, encoders: Encoders
) -> tuple[list[str], Estimate, list[str]]:
    """Return the rows to print, with treatments first, and a line for each run that is left out."""
    columns = {role: encoder.names for role, encoder in encoders.items()}
    outcomes = max(len(columns.get("y", [])), 1)

    def places(inputs: list[str]) -> list[int]:
        labels = {of_outcome(n, own, outcomes, columns) for n in inputs for own in range(outcomes)}
        return [place for place, name in enumerate(names) if name in labels]

    sending = [f"sending[{name}]" for name in columns.get("z", [])]
    first, folded, lines = places(columns.get("t", []) + sending), set[int](), []
    for name, column in encoders["x"].columns.items() if "x" in encoders else ():
        indicators = column.names(name) if column.levels else []
        if len(indicators) > MAX_PRINTED and (run := places(indicators)):
            folded.update(run)
            least, most = found.value[run].aminmax()
            lines.append(
                f"{name}: {len(indicators):,} indicators, from {least:.4g} to {most:.4g} "
                "(to_frame has each)"
            )
    # A network's effects are not named after a column, and lead as they stand.
    first = first if places(columns.get("t", [])) else []
    shown = [place for place in dict.fromkeys([*first, *range(len(names))]) if place not in folded]
    return [names[place] for place in shown], found.pick(shown), lines
