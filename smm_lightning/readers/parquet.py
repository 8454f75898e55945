"""Reading named columns of Parquet files, whole or a part at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from smm_lightning.readers.containers import require
from smm_lightning.readers.header import positions

PART_VALUES = 2**21


def _folder_columns(path: str) -> dict[str, Any]:
    """Return the columns that a partitioned data set keeps in its folders' names."""
    pairs = (unquote(part).partition("=") for part in Path(path).parent.parts if "=" in part)
    texts = {
        name: None if text == "__HIVE_DEFAULT_PARTITION__" else text for name, _, text in pairs
    }
    return {name: _number_or_text(text) for name, text in texts.items()}


def _number_or_text(text: str | None) -> Any:
    try:
        return (
            text
            if text is None or text not in (str(float(text)), f"{float(text):.0f}")
            else float(text)
        )
    except ValueError:
        return text


class ParquetFile:
    """The named columns of one file. Names match in any case."""

    def __init__(self, path: str, names: Sequence[str]) -> None:
        self.path, self.names = path, list(names)
        with require("pyarrow.parquet").ParquetFile(path) as file:
            self.rows, schema = file.metadata.num_rows, file.schema_arrow
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        # pandas does not store an index that only counts.
        self.ranges = {i["name"]: i for i in indexes if isinstance(i, dict) and i["name"]}
        self.constants = {k: v for k, v in _folder_columns(path).items() if k not in schema.names}
        header = [*schema.names, *self.ranges, *self.constants]
        self.columns = [header[place] for place in positions(header, names, path)]
        self.stored = [name for name in self.columns if name in schema.names]

    def _named(self, frame: Any, start: int) -> Any:
        frame = frame.reset_index(drop=not set(frame.index.names) & set(self.stored))
        for name, index in self.ranges.items():
            frame[name] = index["start"] + index["step"] * (start + frame.index)
        return frame.assign(**self.constants)[self.columns].set_axis(self.names, axis=1)

    def whole(self) -> Any:
        """Return a pandas frame."""
        with open(self.path, "rb") as file:
            return self._named(require("pandas").read_parquet(file, columns=self.stored), 0)

    def parts(self) -> Iterator[Any]:
        """Yield pandas frames of a bounded size, however large the row groups are."""
        start, size = 0, max(PART_VALUES // len(self.names), 1)
        options = {"pre_buffer": False, "buffer_size": 2**16}
        with require("pyarrow.parquet").ParquetFile(self.path, **options) as file:
            for batch in file.iter_batches(size, columns=self.stored, use_threads=False):
                yield self._named(batch.to_pandas(ignore_metadata=True, use_threads=False), start)
                start += len(batch)
