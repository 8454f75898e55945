"""What a printed summary says."""

import math
import textwrap
from typing import TYPE_CHECKING

from smm_lightning.inference.estimate import Estimate, paragraph
from smm_lightning.inference.headline import of_outcome
from smm_lightning.linear_iv.anderson_rubin import in_words
from smm_lightning.readers.encoding import Encoders
from smm_lightning.training.state import TEST_RESULTS

if TYPE_CHECKING:
    from smm_lightning.inference.result import Summary

# A covariate with more indicators than this is printed as one line.
MAX_PRINTED = 8
NO_TABLE = "The effects take a bootstrap: call to_frame."


def _folded(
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


def table_of(summary: "Summary") -> tuple[list[str], Estimate, list[str]]:
    """Return the `_folded` table, with any effect of sending."""
    assert summary._table is not None
    names, estimate, _ = summary._table
    if summary._has_offer:
        labels, sent = summary._effect_of_sending
        names = names + labels
        estimate = Estimate.joined([estimate, sent])
    return _folded(names, estimate, summary._encoders)


def diagnostics_of(summary: "Summary") -> list[str]:
    if summary._uptake:
        return []
    lines = [
        f"First-stage F: {summary.first_stage_f:.1f} (robust {summary.robust_first_stage_f:.1f})"
    ]
    if summary._is_weak:
        lines.append(f"Effective F: {summary.effective_f:.1f}")
    if summary._weak_iv_set is not None:
        lines[-1] += f"; 95% Anderson–Rubin set: {in_words(summary._weak_iv_set)}"
    rows = summary._analysis.rows
    if not math.isnan(summary.overid_pvalue):
        test = f"p = {summary.overid_pvalue:.3f}"
    elif rows.cluster is None and rows.time is None:
        test = "exactly identified, not testable"
    else:
        test = "exactly identified or too few clusters, not testable"
    lines.append(f"Moment restriction: {test}")
    if summary.std_errors is None:
        lines.append(f"Control function: {TEST_RESULTS[summary._test_result]}")
    return lines


def notes_of(summary: "Summary") -> list[str]:
    if not (summary._has_offer and summary._table):
        return summary.notes
    method = "" if summary.std_errors is None else ", by least squares"
    return [
        f"The effect of sending is that of the instrument itself{method}, whoever takes up the "
        "treatment. The other effects are those of taking it up. To decide whom to send an "
        "offer, use intention_to_treat().",
        *summary.notes,
    ]


def warnings_of(summary: "Summary") -> list[str]:
    return summary.warnings + (summary._table[2] if summary._table else [])


def _below_table(summary: "Summary") -> list[str]:
    return [
        *diagnostics_of(summary),
        *(f"Note: {note}" for note in notes_of(summary)),
        *(f"Warning: {message}" for message in warnings_of(summary)),
    ]


def as_text(summary: "Summary") -> str:
    table = [NO_TABLE]
    if summary._table:
        names, estimate, folded = table_of(summary)
        table = estimate.as_table(names) + folded
    paragraphs = [textwrap.fill(text, 88) for text in _below_table(summary)]
    return "\n".join([summary._heading, "", *table, "", *paragraphs])


def as_html(summary: "Summary") -> str:
    table = [paragraph(NO_TABLE)]
    if summary._table:
        names, estimate, folded = table_of(summary)
        table = [estimate.as_html(names), *map(paragraph, folded)]
    return "".join([paragraph(summary._heading), *table, *map(paragraph, _below_table(summary))])
