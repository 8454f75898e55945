"""Turning the columns of a pandas or polars frame into numbers."""

import difflib
import functools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from smm_lightning.data.values import non_finite_error
from smm_lightning.errors import FitWarning

# Digits with signs, separators, a currency or a percent sign: "1,5", "1 200", "$3", "(4.5)", "7%".
_NUMBER = re.compile(r"[-+−(<>$€£¥\s]*[.,]?\d[\d.,'’_\s]*([eE][-+]?\d+)?[-)%$€£¥\s]*")


def as_frame(df: Any) -> Any:
    """Wrap any frame that narwhals knows, and collect a lazy one."""
    frame = nw.from_native(df)
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def column(frame: Any, name: str) -> Any:
    """Return a column, or say which one was probably meant."""
    if name not in frame.columns:
        names = [str(known) for known in frame.columns]
        close = difflib.get_close_matches(str(name), names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {names[:30]}."
        raise ValueError(f"Column {name!r} is missing from the data frame. {hint}")
    return frame.get_column(name)


def _label(value: Any) -> str:
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return unicodedata.normalize("NFC", text).strip()


def labels(series: Any) -> np.ndarray:
    """Return a column's values as text, with None where one is missing or blank."""
    label = functools.lru_cache(maxsize=None, typed=True)(_label)
    pairs = zip(series.to_list(), series.is_null().to_list(), strict=True)
    texts = [None if null or v != v else label(v) or None for v, null in pairs]
    return np.array(texts, dtype=object)


def _is_numeric(series: Any) -> bool:
    if series.dtype == nw.Object:
        values = series.drop_nulls().to_list()
        return not any(isinstance(v, str | bytes) or not hasattr(v, "__float__") for v in values)
    return bool(series.dtype.is_numeric() or series.dtype == nw.Boolean)


def numbers(series: Any) -> np.ndarray:
    if series.dtype == nw.Object:
        present = ~series.is_null().to_numpy()
        values = np.full(len(series), np.nan)
        values[present] = [float(value) for value in series.drop_nulls().to_list()]
        return values
    return np.asarray(series.cast(nw.Float64).to_numpy(), dtype=np.float64)


def _text_error(name: str, values: Iterable[str | None]) -> ValueError:
    """Show the value that kept the column from being read as numbers, if there is one."""
    texts = [text for text in values if text is not None]
    odd = (text for text in texts if not re.fullmatch(r"-?[0-9]*\.?[0-9]+", text))
    example = next(odd, texts[0] if texts else None)
    return ValueError(
        f"Column {name!r} holds numbers stored as text, such as {example!r}. Convert it to a "
        "numeric type (check the file's decimal mark and missing-value code), or name it in "
        "categorical= if the values are labels."
    )


def is_missing(series: Any) -> np.ndarray:
    return ~np.isfinite(numbers(series)) if _is_numeric(series) else labels(series) == None  # noqa: E711


def _warn_of_near_twins(name: Any, levels: list[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        key = re.sub(r"[\s_.,;:'’\"()/-]", "", unicodedata.normalize("NFKC", level).casefold())
        if not _NUMBER.fullmatch(level) and key and (twin := seen.setdefault(key, level)) != level:
            warnings.warn(
                f"Column {name!r} has the labels {twin!r} and {level!r}, which differ only in "
                "case or punctuation. They count as two; if they are one, spell them alike.",
                FitWarning,
                stacklevel=2,
            )
            return


class Levels:
    """Finds a column's categories, in one frame or in the parts of a table."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.declared = self.numeric = self.labelled = False

    def update(self, name: Any, series: Any, kept: np.ndarray, declared: bool) -> "Levels":
        if _is_numeric(series) and not declared:
            self.numeric = True
            return self
        self.declared |= declared or series.dtype in (nw.Categorical, nw.Enum)
        if not self.declared and series.dtype not in (nw.String, nw.Object):
            raise ValueError(f"Column {name!r} has type {series.dtype}. Convert it to numbers.")
        self.labelled = True
        self.counts.update(labels(series)[kept].tolist())
        del self.counts[None]
        return self

    def result(self, name: Any) -> list[str] | None:
        """Return the categories in the kept rows, or None if the column is numeric."""
        if not self.labelled:
            return None
        if self.numeric:
            raise ValueError(
                f"Column {name!r} holds numbers in some files and text in others. Give it one "
                "type, or name it in categorical=."
            )
        levels, rows = sorted(self.counts), self.counts.total()
        numeric = [] if self.declared else [level for level in levels if _NUMBER.fullmatch(level)]
        numeric_rows = sum(self.counts[level] for level in numeric)
        if numeric and (2 * len(numeric) >= len(levels) or 2 * numeric_rows >= rows):
            raise _text_error(name, self.counts)
        if not self.declared and len(levels) > max(20, rows // 2):
            raise ValueError(
                f"Column {name!r} has {len(levels)} different labels in {rows} rows, such as "
                f"{levels[0]!r}, so it looks like an identifier, a date or numbers stored as text. "
                "Convert it to numbers, name it in categorical=, or leave it out."
            )
        _warn_of_near_twins(name, levels)
        return levels


class ColumnEncoder:
    """Encodes named columns in the order given, the same way for every frame.

    Numbers stay as they are, and booleans become 0 and 1. Categories become one indicator per
    level except the first in sorted order. Missing values become NaN.
    """

    def __init__(self, levels: dict[Any, list[str] | None]) -> None:
        self.levels = levels

    @property
    def names(self) -> list[str]:
        """The encoded columns' names."""
        return [
            label
            for name, levels in self.levels.items()
            for label in ([str(name)] if levels is None else [f"{name}={v}" for v in levels[1:]])
        ]

    def blocks(self, frame: Any, kept: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return the encoded columns of each name. Rows that are not kept may have any label."""
        return {name: self._encode(name, column(frame, name), kept) for name in self.levels}

    def coded(self, frame: Any, kept: np.ndarray) -> np.ndarray:
        """Return the kept rows with one column for each name, which for a category holds codes."""
        return np.stack(
            [self._code(name, column(frame, name), kept)[kept] for name in self.levels], 1
        )

    def expand(self, coded: np.ndarray) -> np.ndarray:
        """Turn what `coded` returned into the encoded columns."""
        if not any(self.levels.values()):
            return coded
        pairs = zip(self.levels, coded.T, strict=True)
        return np.concatenate([self._expand(name, values) for name, values in pairs], 1)

    def _encode(self, name: str, series: Any, kept: np.ndarray | None) -> np.ndarray:
        return self._expand(name, self._code(name, series, kept))

    def indicators(self, name: Any, values: np.ndarray) -> np.ndarray:
        return self._expand(name, self._label_codes(name, values))

    def _code(self, name: str, series: Any, kept: np.ndarray | None) -> np.ndarray:
        if self.levels[name] is None:
            if not _is_numeric(series):
                raise _text_error(name, labels(series))
            return numbers(series)
        values = labels(series)
        if kept is not None:
            values[~kept] = None
        return self._label_codes(name, values)

    def _label_codes(self, name: Any, values: np.ndarray) -> np.ndarray:
        levels = self.levels[name] or []
        if unseen := sorted(set(values) - {None, *levels}):
            raise ValueError(
                f"Column {name!r} has categories that the training data lacks: {unseen[:5]}. "
                f"The known ones are {levels[:20]}."
            )
        places = {level: index for index, level in enumerate(levels)}
        return np.array([places.get(value, np.nan) for value in values], dtype=np.float64)

    def _expand(self, name: Any, values: np.ndarray) -> np.ndarray:
        if (levels := self.levels[name]) is None:
            return values[:, None]
        indicators = (values[:, None] == np.arange(1, len(levels))).astype(values.dtype)
        indicators[np.isnan(values)] = np.nan
        return indicators


def encode(
    encoders: dict[str, ColumnEncoder],
    frame: Any,
    where: str | None,
    kept: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Encode each role. If `where` is given, missing values are refused by column name."""
    blocks = {role: encoder.blocks(frame, kept) for role, encoder in encoders.items()}
    missing = {
        f"column {name!r}": rows
        for columns in blocks.values()
        for name, block in columns.items()
        if (rows := int((~np.isfinite(block)).any(1).sum()))
    }
    if missing and where:
        raise non_finite_error(missing, where)
    return {role: np.concatenate(list(columns.values()), 1) for role, columns in blocks.items()}


def _is_frame(value: Any) -> bool:
    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


def _encode_input(encoders: dict[str, ColumnEncoder], role: str, value: Any) -> Any:
    encoder = encoders.get(role)
    if _is_frame(value):
        frame = as_frame(value)
        encoder = encoder or ColumnEncoder(dict.fromkeys(frame.columns))
        return torch.from_numpy(encode({role: encoder}, frame, "the new rows")[role])
    if isinstance(nw.from_native(value, pass_through=True, allow_series=True), nw.Series):
        value = value.to_list()
    texts = [value] if isinstance(value, str) else value
    if (
        encoder
        and len(encoder.levels) == 1
        and isinstance(texts, list)
        and texts
        and isinstance(texts[0], str)
    ):
        (name,) = encoder.levels
        return torch.from_numpy(
            encoder.indicators(name, np.array([_label(v) for v in texts], dtype=object))
        )
    return value


def encode_inputs(encoders: dict[str, ColumnEncoder], t: Any, x: Any) -> tuple[Any, Any]:
    """Encode frames, series and labels given for t and x. A frame for t may hold x too."""
    if isinstance(t, Tensor) and (x is None or isinstance(x, Tensor)):
        return t, x
    if (
        x is None
        and "x" in encoders
        and _is_frame(t)
        and set(encoders["x"].levels) & set(as_frame(t).columns)
    ):
        x = t
    return _encode_input(encoders, "t", t), _encode_input(encoders, "x", x)


def encode_new_rows(encoders: dict[str, ColumnEncoder], df: Any) -> dict[str, Tensor]:
    """Return a frame's t and any x, in the default floating-point type."""
    inputs = {role: encoder for role, encoder in encoders.items() if role in ("t", "x")}
    encoded = encode(inputs, as_frame(df), "the new rows")
    return {role: torch.tensor(v, dtype=torch.get_default_dtype()) for role, v in encoded.items()}
