"""A summary as one page that needs no other file."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch

from smm_lightning.errors import FitWarning
from smm_lightning.inference import plots
from smm_lightning.inference.estimate import Estimate, paragraph
from smm_lightning.inference.printing import diagnostics_of, notes_of, table_of, warnings_of

if TYPE_CHECKING:
    from smm_lightning.inference.result import Summary

# So many covariates get a picture: those with which the effect varies most clearly.
MAX_PICTURED = 2
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: white; margin: 0 auto;
  max-width: 52rem; padding: 1rem 1.25rem 3rem; overflow-wrap: anywhere }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d5d9e0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block;
  overflow-x: auto; overflow-wrap: normal }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #e6e9ee; text-align: right }
th:first-child { text-align: left; padding-left: 0 }
figure { margin: 1.2rem 0 } img { max-width: 100%; width: 36rem } figcaption { color: #545e70 }
.warnings { background: #fff6e5; border-left: 4px solid #d98a00; padding: .1rem 1rem }
"""


def _section(title: str, parts: list[str]) -> str:
    return f"<h2>{html.escape(title)}</h2>{''.join(parts)}" if parts else ""


def _picture(draw: Callable[..., Any], caption: str) -> str:
    from matplotlib.figure import Figure

    figure, file = Figure((6, 3.8), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(file, format="png", dpi=150)
    source, text = base64.b64encode(file.getvalue()).decode(), html.escape(caption)
    return (
        f'<figure><img alt="{text}" src="data:image/png;base64,{source}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def _if_possible(*makers: Callable[[], str]) -> list[str]:
    """A summary refuses a question that does not apply to its fit, which the page leaves out."""
    parts = []
    for make in makers:
        with suppress(ValueError):
            parts.append(make())
    return list(filter(None, parts))


def _comparison(summary: "Summary") -> str:
    names, found, _ = summary._comparison()
    about = "Least squares ignores confounding. Both linear estimates control for x by a line."
    return found.as_html(names) + paragraph(about)


def _pictured_covariates(summary: "Summary") -> list[str | int]:
    covariates, scores = summary._covariates(), summary._scores(None, None)
    columns, values = covariates.values[scores.picks], scores.of_sample()[:, :1]
    strength = torch.cat([values, columns], 1).T.corrcoef()[0, 1:].nan_to_num().abs()
    encoder = summary._encoders.get("x")
    names: list[Any] = list(encoder.columns if encoder else range(columns.shape[1]))
    names.sort(key=lambda name: -sum(strength[covariates.find(name)].square().tolist()))
    return names[:MAX_PICTURED]


def _variation(summary: "Summary") -> Iterator[Callable[[], str]]:
    def by_covariates() -> str:
        return "".join(
            _picture(partial(plots.plot_effects, summary, name), f"The mean effect, by {name}.")
            for name in _pictured_covariates(summary)
        )

    def ranking() -> str:
        found = summary.targeting()
        table = Estimate.joined([found.rate, found.calibration])
        return paragraph(repr(found).splitlines()[0]) + table.as_html(
            ["rank-weighted average effect", "calibration"]
        )

    yield ranking
    if find_spec("matplotlib"):
        caption = "The gain from treating the rows that the fit ranks highest, on held-out rows."
        yield partial(_picture, partial(plots.plot_targeting, summary), caption)
        yield by_covariates


def _curves(summary: "Summary") -> list[Callable[[], str]]:
    rows = summary._analysis.rows
    if not find_spec("matplotlib"):
        return [partial(paragraph, "Install matplotlib to get the pictures.")]
    if not isinstance(rows.t, torch.Tensor) or rows.t[0].numel() > 1 or len(rows.t.unique()) < 3:
        return []
    caption = "The mean outcome if everyone got each treatment."
    return [partial(_picture, partial(plots.plot_fit, summary), caption)]


def _residuals(summary: "Summary") -> str:
    caption = "If the instrument is valid and the model right, these means are zero."
    has_pictures = find_spec("matplotlib")
    return _picture(partial(plots.plot_residuals, summary), caption) if has_pictures else ""


def _sending(summary: "Summary") -> str:
    if not summary._has_offer:
        return ""
    return "".join(_if_possible(*_variation(summary.intention_to_treat())))


def page(summary: "Summary") -> str:
    """Warnings come first, with those that the page's own questions have raised."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", FitWarning)
        summary._table_at(0.95)
        names, found, folded = table_of(summary)
        effects = [found.as_html(names), *map(paragraph, folded), *_if_possible(*_curves(summary))]
        diagnostics = list(map(paragraph, diagnostics_of(summary) + notes_of(summary)))
        sections = [
            _section("Effects", effects),
            _section("Beside linear estimates", _if_possible(partial(_comparison, summary))),
            _section("Whose outcome the treatment moves", _if_possible(*_variation(summary))),
            _section("Whom to send the offer to", _if_possible(partial(_sending, summary))),
            _section("Diagnostics", diagnostics + _if_possible(partial(_residuals, summary))),
        ]
    messages = [str(own.message) for own in raised if own.category is FitWarning]
    messages = list(dict.fromkeys(warnings_of(summary) + messages))
    alert = f'<div class="warnings">{"".join(map(paragraph, messages))}</div>'
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Causal effects</title><style>{_STYLE}</style><h1>Causal effects</h1>"
        f"{paragraph(summary._heading)}{_section('Warnings', [alert] * bool(messages))}"
        f"{''.join(sections)}</html>\n"
    )
