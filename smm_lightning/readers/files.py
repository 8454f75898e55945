"""Reading named columns of any number of files, as the parts of one table."""

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from smm_lightning.errors import check_choice, counted
from smm_lightning.readers import containers
from smm_lightning.readers.cells import (
    MARKS,
    MISSING,
    MISSING_LABELS,
    Format,
    all_match,
    as_numbers,
    first_with,
    other_than_numbers,
    without,
)
from smm_lightning.readers.containers import require
from smm_lightning.readers.credentials import hiding_credentials
from smm_lightning.readers.parquet import ParquetTable
from smm_lightning.readers.paths import File, as_places, find_files
from smm_lightning.readers.roles import plain_name
from smm_lightning.readers.stata import StataTable, labelled
from smm_lightning.readers.text import TextTable, decode, sheet_with

log = logging.getLogger("lightning.pytorch.smm_lightning")

# More files than this are not kept open.
MAX_HELD = 64


class Kinds(NamedTuple):
    """What is known of the columns.

    Attributes:
        labels: Those that are categories.
        maybe_codes: Those that are if they look so.
        dates: Those of dates.
        assigned: The treatments and instruments. There, "NA" is R's missing value and no label.
    """

    labels: Collection[str] = ()
    maybe_codes: Collection[str] = ()
    dates: Collection[str] = ()
    assigned: Collection[str] = ()


def _open(file: File, names: Sequence[str], form: Format, *, held: bool) -> Any:
    request = names, file.partitions()
    if file.is_parquet():
        return ParquetTable(file, *request, held=held)
    with file.open() as handle:
        raw = containers.unpacked(handle.read(), file.name)
    if containers.is_stata(raw):
        return StataTable(raw, file.name, *request)
    if containers.is_workbook(raw):
        return TextTable(sheet_with(names, raw, file.name, form.decimal), file.name, *request, ",")
    text, encoding = decode(raw, form.encoding, file.name)
    table = TextTable(text, file.name, *request, form.separator)
    header = table.header
    log.info(
        "%s: %s, separator %r, header in line %d.",
        file.name,
        encoding,
        header.separator,
        header.line,
    )
    return table


# The columns of a text file that are numbers, each under the decimal marks that can read it.
Readings = dict[str, dict[str, Any]]


def _example(table: TextTable, names: Iterable[str], pattern: str) -> str | None:
    for name in names:
        if (row := first_with(table.cells[name], pattern)) >= 0:
            return f"{table.cells[name][row].as_py()!r} in column {name!r}, line {table.lines[row]}"
    return None


def _possible_marks(table: TextTable, readings: Readings) -> set[str]:
    marks = set(MARKS).intersection(*readings.values())
    if not marks:
        point = _example(table, [name for name in readings if "." in readings[name]], r"\.")
        comma = _example(table, [name for name in readings if "," in readings[name]], ",")
        raise ValueError(f"{table.path} mixes decimal marks: {point}, but {comma}. Use only one.")
    return marks


def _decimal_marks(readings: dict[TextTable, Readings], form: Format) -> dict[TextTable, str]:
    """Return each file's mark. One that proves none has that of the others."""
    possible = {table: _possible_marks(table, own) for table, own in readings.items()}
    marks = {table: min(own) for table, own in possible.items() if len(own) == 1}
    proven = set(filter(None, [*marks.values(), form.usual_decimal]))
    form.usual_decimal = proven.pop() if len(proven) == 1 else None
    for table in (table for table in readings if table not in marks):
        usual = (
            form.decimal or form.usual_decimal or ("." if table.header.separator == "," else None)
        )
        doubtful = _example(table, readings[table], "," if usual else r"\d[.,]")
        if doubtful and usual != ",":
            raise ValueError(
                f"{table.path} has {doubtful}, which may be a fraction or thousands. Set decimal."
            )
        marks[table] = usual or "."
    return marks


def _readings(cells: Any, form: Format) -> dict[str, Any]:
    present = without(cells, MISSING)
    readings = {mark: as_numbers(present, mark) for mark in form.decimal or MARKS}
    return {mark: numbers for mark, numbers in readings.items() if numbers is not None}


def _are_codes(cells: Any) -> bool:
    """Whole numbers with leading zeros are no quantity."""
    present = without(cells, MISSING)
    return all_match(present, r"\d+") and first_with(present, r"^0\d") >= 0


def _other_values(cells: Any, name: str, kinds: Kinds, form: Format) -> Any:
    values = other_than_numbers(without(cells, MISSING), name, form, dated=name in kinds.dates)
    if values is not None:
        return values
    labels = without(cells, MISSING_LABELS)
    compute = require("pyarrow.compute")
    return (
        compute.if_else(compute.equal(labels, "NA"), None, labels)
        if name in kinds.assigned
        else labels
    )


def _typed_text(tables: list[TextTable], kinds: Kinds, form: Format) -> dict[Any, dict[str, Any]]:
    """Return each text file's Arrow columns."""
    typed: dict[Any, dict[str, Any]] = {table: {} for table in tables}
    readings: dict[TextTable, Readings] = {table: {} for table in tables}
    for name in dict.fromkeys(name for table in tables for name in table.cells):
        having = [table for table in tables if name in table.cells]
        chunks = [chunk for table in having for chunk in table.cells[name].chunks]
        cells = require("pyarrow").chunked_array(chunks, "string")
        if name in kinds.labels or (name in kinds.maybe_codes and _are_codes(cells)):
            values = without(cells, MISSING_LABELS).dictionary_encode()
        elif all(own := [_readings(table.cells[name], form) for table in having]):
            for table, reading in zip(having, own, strict=True):
                readings[table][name] = reading
            continue
        else:
            values = _other_values(cells, name, kinds, form)
        for table in having:
            typed[table][name] = values[: table.rows]
            values = values[table.rows :]
    for table, mark in _decimal_marks(readings, form).items():
        typed[table] |= {name: own[mark] for name, own in readings[table].items()}
    return typed


def _typed_stata(tables: list[StataTable], kinds: Kinds) -> dict[Any, dict[str, Any]]:
    """Value labels are categories where a column may be one, and all values of a file have one."""
    found = {table: dict(table.values) for table in tables}
    for name in {*kinds.labels, *kinds.maybe_codes}:
        having = [table for table in tables if name in table.values]
        needed = name in kinds.labels and any(table.labels[name] for table in having)
        if needed or any(table.is_labelled(name) for table in having):
            for table, values in zip(having, labelled(having, name), strict=True):
                found[table][name] = values
    return found


def _partition_values(files: list[File], name: str, kinds: Kinds) -> Any:
    """Return each file's value of a column that the folders' names hold."""
    folders = [{plain_name(k): text for k, text in file.partitions().items()} for file in files]
    cells = require("pyarrow").array([own.get(plain_name(name), "") for own in folders])
    if name in kinds.labels:
        return without(cells, MISSING_LABELS)
    numbers = as_numbers(without(cells, MISSING), ".")
    return _other_values(cells, name, kinds, Format()) if numbers is None else numbers


class Files:
    """The named columns of the files at some paths. All but Parquet files are held in memory."""

    def __init__(self, paths: Any, names: Sequence[str], form: Format) -> None:
        if form.decimal is not None:
            check_choice("decimal", form.decimal, MARKS)
        self.places = as_places(paths)
        self.names = list(names)
        self.form = form
        with hiding_credentials(self.places):
            self.files = find_files(self.places)
            held = len(self.files) <= MAX_HELD
            self.tables = [_open(file, self.names, form, held=held) for file in self.files]
        self.rows = sum(table.rows for table in self.tables)
        log.info("Read %s of %s.", counted(self.rows, "row"), counted(len(self.files), "file"))

    def _of_type(self, kind: type) -> list[Any]:
        return [table for table in self.tables if isinstance(table, kind)]

    def parquet_values(self) -> int:
        """Return how many values there are if all files are Parquet, and else zero."""
        tables = self._of_type(ParquetTable)
        return sum(table.rows * table.width for table in tables) * (tables == self.tables)

    def parts(self, kinds: Kinds) -> Iterator[tuple[str, Any]]:
        """Yield Arrow tables, each with the name of its file."""
        with hiding_credentials(self.places):
            yield from self._parts(kinds)

    def _parts(self, kinds: Kinds) -> Iterator[tuple[str, Any]]:
        arrow = require("pyarrow")
        whole = _typed_text(self._of_type(TextTable), kinds, self.form)
        whole |= _typed_stata(self._of_type(StataTable), kinds)
        partitions: dict[str, Any] = {}
        for index, (file, table) in enumerate(zip(self.files, self.tables, strict=True)):
            for columns in [whole[table]] if table in whole else table.parts():
                part = arrow.table({str(name): values for name, values in columns.items()})
                for name in (name for name in self.names if name not in columns):
                    if name not in partitions:
                        partitions[name] = _partition_values(self.files, name, kinds)
                    part = part.append_column(
                        name, arrow.repeat(partitions[name][index], len(part))
                    )
                yield file.name, part
