"""Reading named columns of any number of files, as the parts of one table."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from smm_lightning.errors import check_choice
from smm_lightning.readers import cells, containers
from smm_lightning.readers.cells import Cells
from smm_lightning.readers.containers import require
from smm_lightning.readers.header import plain_name
from smm_lightning.readers.parquet import ParquetTable
from smm_lightning.readers.paths import File, find_files
from smm_lightning.readers.stata import StataTable, labelled
from smm_lightning.readers.text import TextTable

log = logging.getLogger("lightning.pytorch.smm_lightning")

# More files than this are not kept open.
MAX_HELD = 64


@dataclass
class Format:
    """What overrides the detection. `usual_decimal` is the mark that files have proven so far."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    usual_decimal: str | None = None


class Kinds(NamedTuple):
    """The columns that are categories, those that are if they look so, and those of dates."""

    labels: Collection[str] = ()
    maybe_codes: Collection[str] = ()
    dates: Collection[str] = ()


def _open(file: File, names: Sequence[str], form: Format, *, held: bool) -> Any:
    request = names, file.partitions()
    if file.is_parquet():
        return ParquetTable(file, *request, held=held)
    with file.open() as handle:
        raw = containers.unpacked(handle.read(), file.name)
    if containers.is_workbook(raw):
        return TextTable.of_workbook(raw, file.name, *request)
    if containers.is_stata(raw):
        return StataTable(raw, file.name, *request)
    return TextTable(raw, file.name, *request, form.separator, form.encoding)


def _decimals(tables: list[TextTable], numeric: list[str], form: Format) -> list[str]:
    if form.decimal is not None:
        check_choice("decimal", form.decimal, cells.MARKS)
        return [form.decimal] * len(tables)
    proven = [table.proven_decimal(numeric) for table in tables]
    marks = set(filter(None, [*proven, form.usual_decimal]))
    form.usual_decimal = marks.pop() if len(marks) == 1 else None
    pairs = zip(proven, tables, strict=True)
    return [mark or table.likely_decimal(numeric, form.usual_decimal) for mark, table in pairs]


def _typed_text(tables: list[TextTable], kinds: Kinds, form: Format) -> dict[Any, dict[str, Any]]:
    """Return each text file's Arrow columns, and log how it was read."""
    names = dict.fromkeys(name for table in tables for name in table.cells)
    columns = {name: [t.cells[name] for t in tables if name in t.cells] for name in names}
    free = [name for name in names if name not in kinds.labels]
    codes = [name for name in free if name in kinds.maybe_codes and cells.has_codes(columns[name])]
    numeric = [n for n in free if n not in codes and cells.are_numbers(columns[n], form.decimal)]
    others = {
        name: iter(cells.other_values(columns[name], dated=name in kinds.dates))
        for name in free
        if name not in (*codes, *numeric)
    }
    found: dict[Any, dict[str, Any]] = {table: {} for table in tables}
    for table, decimal in zip(tables, _decimals(tables, numeric, form), strict=True):
        for name, own in table.cells.items():
            if name in numeric:
                found[table][name] = own.numbers(decimal)
            else:
                found[table][name] = (
                    next(others[name]) if name in others else own.labels().dictionary_encode()
                )
        coded = f"; categories, for their leading zeros: {', '.join(codes)}" * bool(codes)
        log.info("%s: %s, decimal mark %r%s.", table.path, table, decimal, coded)
    return found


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
    texts = Cells(require("pyarrow").array([own.get(plain_name(name), "") for own in folders]))
    if name in kinds.labels:
        return texts.labels()
    if cells.are_numbers([texts], "."):
        return texts.numbers(".")
    return cells.other_values([texts], dated=name in kinds.dates)[0]


class Files:
    """The named columns of the files at some paths. All but Parquet files are held in memory."""

    def __init__(self, paths: Any, names: Sequence[str], form: Format) -> None:
        self.files, self.names, self.form = find_files(paths), list(names), form
        held = len(self.files) <= MAX_HELD
        self.tables = [_open(file, self.names, form, held=held) for file in self.files]
        self.rows, count = sum(table.rows for table in self.tables), len(self.files)
        log.info("Read %s rows of %s file%s.", f"{self.rows:,}", f"{count:,}", "s" * (count != 1))

    def _of_type(self, kind: type) -> list[Any]:
        return [table for table in self.tables if isinstance(table, kind)]

    def parquet_values(self) -> int:
        """Return how many values there are if all files are Parquet, and else zero."""
        tables = self._of_type(ParquetTable)
        return sum(table.rows * table.width for table in tables) * (tables == self.tables)

    def parts(self, kinds: Kinds) -> Iterator[tuple[str, Any]]:
        """Yield Arrow tables, each with the name of its file."""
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
