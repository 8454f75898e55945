"""Reading named columns of a CSV, Parquet, Excel or Stata file."""

import io
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from smm_lightning.errors import check_choice
from smm_lightning.readers import cells, containers, header
from smm_lightning.readers.containers import require
from smm_lightning.readers.header import Layout, find_header, positions, records
from smm_lightning.readers.parquet import ParquetFile
from smm_lightning.readers.quick_csv import read_like

log = logging.getLogger("lightning.pytorch.smm_lightning")


@dataclass
class _Request:
    """The arguments of `read_table`."""

    path: str
    names: list[str]
    labels: Sequence[str]
    maybe_codes: Sequence[str]
    decimal: str | None
    usual_decimal: str | None


def _read_cells(text: str, layout: Layout, request: _Request) -> tuple[dict[str, Any], list[int]]:
    """Return each column's cells by line number, and the lines of closing remarks."""
    titles, remarks = layout.header, []
    places = positions(titles, request.names, request.path)
    body = [
        (line, fields)
        for line, fields in records(text, layout.separator)
        if line > layout.line and fields != titles
    ]
    while (
        len(titles) > 2
        and body
        and not "".join(body[-1][1][1:]).strip()
        and re.search(r"[^\W\d]{2}", body[-1][1][0])
    ):
        remarks.append(body.pop()[0])
    for line, fields in body:
        if "".join(fields[len(titles) :]).strip():
            raise ValueError(
                f"Line {line} of {request.path} has more fields than its header. Look for unquoted "
                "decimal commas, or a separator inside a label."
            )
    series, lines = require("pandas").Series, [line for line, _ in body]
    columns = [[fields[i] if i < len(fields) else "" for _, fields in body] for i in places]
    tidy = (cells.tidy(series(values, lines, dtype=object)) for values in columns)
    return dict(zip(request.names, tidy, strict=True)), remarks


def _cell_by_cell(text: str, layout: Layout, request: _Request) -> Any:
    """Return the frame, with what was found about it in its `attrs`."""
    columns, remarks = _read_cells(text, layout, request)
    labels = request.labels
    decimal = request.decimal
    codes = [
        name
        for name in request.maybe_codes
        if name not in labels and cells.has_codes(columns[name])
    ]
    fits = {
        name: fit
        for name, values in columns.items()
        if name not in (*labels, *codes) and (fit := cells.readings(values))
    }
    if decimal is None:
        usual = request.usual_decimal or ("." if layout.separator == "," else None)
        decimal = cells.find_decimal(columns, fits, usual, request.path)
    check_choice("decimal", decimal, cells.MARKS)
    frame = require("pandas").DataFrame(index=next(iter(columns.values())).index)
    numeric = [name for name in fits if fits[name][decimal].all()]
    for name, values in columns.items():
        if name in numeric:
            frame[name] = cells.as_numbers(values, decimal)
        elif name in (*labels, *codes):
            frame[name] = cells.as_labels(values, booleans=False).astype("category")
        else:
            frame[name] = cells.as_labels(values, booleans=True)
    frame.attrs.update(decimal=decimal, numeric=numeric, codes=codes, remarks=remarks)
    return frame.reset_index(drop=True)


def _by_library(raw: bytes, text: str, layout: Layout, request: _Request) -> Any | None:
    """Return the frame of a long file, if its first lines show how to parse the rest."""
    if len(text) <= header.HEAD:
        return None
    with suppress(ValueError):
        head = _cell_by_cell(text[: text.rfind("\n", 0, header.HEAD) + 1], layout, request)
        places = positions(layout.header, request.names, request.path)
        sure = bool(request.decimal or request.usual_decimal) or layout.separator == ","
        if len(head) and not head.attrs["remarks"]:
            return read_like(head, raw, layout, places, set(request.maybe_codes), sure)
    return None


def _read_text(raw: bytes, request: _Request, separator: str | None, encoding: str | None) -> Any:
    text, layout = find_header(raw, request.path, request.names, separator, encoding)
    frame = _by_library(raw, text, layout, request)
    if frame is None:
        frame = _cell_by_cell(text, layout, request)
    found = str(layout) + "".join(f", a remark in line {line}" for line in frame.attrs["remarks"])
    found += f", decimal mark {frame.attrs['decimal']!r}"
    if codes := frame.attrs["codes"]:
        found += f"; categories, for their leading zeros: {', '.join(codes)}"
    log.info("Read %d rows of %s: %s.", len(frame), request.path, found)
    return frame


def _read_workbook(raw: bytes, request: _Request) -> Any:
    """Read the one sheet that has the names, by the rules for a CSV file."""
    sheets = {name: text for name, text in containers.sheets_as_text(raw) if text.strip(b',"\r\n')}
    if not sheets:
        raise ValueError(f"{request.path} is empty.")
    matches = {
        name: find_header(text, request.path, request.names, ",", "utf-8")[1].matches
        for name, text in sheets.items()
    }
    if len(complete := [name for name in sheets if matches[name] == len(request.names)]) > 1:
        raise ValueError(
            f"The sheets {complete} of {request.path} all have these columns. Keep one."
        )
    return _read_text(sheets[max(matches, key=matches.__getitem__)], request, ",", "utf-8")


def _read_stata(raw: bytes, request: _Request) -> Any:
    """Take value labels for categories where a column may be one, and all its values have one."""
    pandas, names = require("pandas"), request.names
    with pandas.read_stata(io.BytesIO(raw), iterator=True) as reader:
        titles = list(reader.variable_labels())
    columns = [titles[place] for place in positions(titles, names, request.path)]
    frame = pandas.read_stata(io.BytesIO(raw), columns=columns, convert_categoricals=False)
    wanted = {*request.labels, *request.maybe_codes}
    if candidates := [own for own, name in zip(columns, names, strict=True) if name in wanted]:
        labelled = pandas.read_stata(io.BytesIO(raw), columns=candidates)
        for own, values in labelled.items():
            if values.dtype == "category" and values.cat.categories.inferred_type == "string":
                frame[own] = values
    return frame[columns].set_axis(names, axis=1).reset_index(drop=True)


def read_table(
    path: str,
    names: Sequence[str],
    *,
    labels: Sequence[str] = (),
    maybe_codes: Sequence[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    usual_decimal: str | None = None,
) -> Any:
    """Return a pandas frame of these columns, and log how the file was read.

    Columns in `labels` are categories, and so are those in `maybe_codes` that have leading zeros.
    The next three options override what is detected. `usual_decimal` settles a doubt about the
    decimal mark, and the frame's `attrs["decimal"]` holds the one that was used.
    """
    request = _Request(
        path, list(dict.fromkeys(names)), labels, maybe_codes, decimal, usual_decimal
    )
    if containers.is_parquet(path):
        return ParquetFile(path, request.names).whole()
    raw = containers.content_of(path)
    if containers.is_workbook(raw):
        return _read_workbook(raw, request)
    if containers.is_stata(raw):
        return _read_stata(raw, request)
    return _read_text(raw, request, separator, encoding)
