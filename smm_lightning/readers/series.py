"""Reading a column of a pandas, polars or Arrow frame as numbers or as labels."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from smm_lightning.data.table import first_places
from smm_lightning.errors import missing_column

# However few the rows, this many different texts may be categories.
FEW_LABELS = 20
# A day, a month and a year in some order, and perhaps a time. The month may have a name.
DATE = (
    r"(?:[A-Za-z]+,? )?(?:\d{1,4}[-./ ]+(?:\d\d?|[A-Za-z]{3,9})|[A-Za-z]{3,9}\.? \d\d?)"
    r"[-./, ]+\d{1,4}(?:[T, ]+\d\d?:\d\d.*)?"
)
_DAY = np.timedelta64(1, "D")


class Values(NamedTuple):
    """A column's values.

    Attributes:
        kind: "numbers", "dates", "lists", "text", "categories", or "nothing" if all are missing.
        numbers: Rows of float64, with NaN where missing. Dates are days since 1970, and labels are
            their places in `labels`.
        labels: The labels that occur.
        order: The levels of an ordered categorical.
    """

    kind: str
    numbers: np.ndarray
    labels: Sequence[str] = ()
    order: Sequence[str] = ()

    @property
    def missing(self) -> np.ndarray:
        return ~np.isfinite(self.numbers).all(1)

    def texts(self) -> np.ndarray:
        """Return each row's label, or None."""
        return np.array([*self.labels, None])[np.nan_to_num(self.numbers[:, 0], nan=-1).astype(int)]


def as_frame(df: Any) -> Any:
    """Wrap any frame that narwhals knows, and collect a lazy one."""
    frame = nw.from_native(df)
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def is_frame(value: Any) -> bool:
    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


def label_of(value: Any) -> str:
    """A whole number has one label, whether it is kept as an integer, a float or text."""
    if isinstance(value, int):
        return str(value)
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", unicodedata.normalize("NFC", text).strip())


def as_labels(values: Sequence[Any], kind: str = "categories") -> Values:
    """Read plain values, of which None, NaN and blank ones are missing."""
    distinct, index = first_places(values)
    texts = ["" if value is None or value != value else label_of(value) for value in distinct]
    places = {text: place for place, text in enumerate(dict.fromkeys(filter(None, texts)))}
    codes = np.array([places.get(text, np.nan) for text in texts], dtype=np.float64)
    return Values(kind if places else "nothing", codes[index, None], list(places))


def _order(series: Any) -> list[str]:
    """Return the levels of an ordered categorical. Each library keeps them in its own way."""
    native, levels = series.to_native(), []
    if nw.dependencies.is_pyarrow_chunked_array(native):
        if getattr(native.type, "ordered", False):
            levels = native.combine_chunks().dictionary.to_pylist()
    elif nw.dependencies.is_polars_series(native):
        levels = getattr(native.dtype, "categories", []) if series.dtype == nw.Enum else []
    elif getattr(native.dtype, "ordered", False):
        levels = native.dtype.categories.tolist()
    return list(dict.fromkeys(map(label_of, levels)))


def _days(values: np.ndarray) -> np.ndarray:
    if isinstance(values[0], datetime.time):
        values = np.array([f"1970-01-01T{value.replace(tzinfo=None)}" for value in values])
    if isinstance(values[0], datetime.timedelta | np.timedelta64):
        return values.astype("timedelta64[us]") / _DAY
    return (values.astype("datetime64[us]") - np.datetime64(0, "D")) / _DAY


def _lists(name: Any, values: np.ndarray) -> np.ndarray:
    if len(lengths := sorted(set(map(len, values)))) > 1:
        raise ValueError(
            f"Column {name!r} holds lists of {lengths[0]} to {lengths[-1]} values. Pad them to one "
            "length, or serve them from a DataLoader."
        )
    try:
        return np.array(list(values), dtype=np.float64).reshape(len(values), lengths[0])
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {name!r} holds lists of other values than numbers.") from error


def _present_values(name: Any, present: Any, declared: bool) -> Values:
    """Read a column without nulls, whose type may show only in its values."""
    dtype = present.dtype
    if declared or dtype in (nw.Categorical, nw.Enum):
        return as_labels(present.to_list())._replace(order=_order(present))
    first = (values := present.to_numpy())[0]
    if isinstance(first, np.ndarray | list | tuple):
        return Values("lists", _lists(name, values))
    times = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
    if isinstance(first, times):
        return Values("dates", _days(values)[:, None])
    if any(isinstance(value, str | bytes) for value in values):
        return as_labels(values.tolist(), "text")
    try:
        return Values("numbers", values.astype(np.float64)[:, None])
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {name!r} has type {dtype}. Convert it to numbers.") from error


def read_column(frame: Any, name: Any, *, declared: bool = False) -> Values:
    """Return a column, as categories if it is `declared` so, or say which one may be meant."""
    if name not in frame.columns:
        raise missing_column(name, frame.columns, "the data frame")
    series = frame.get_column(name)
    if (nulls := series.null_count()) == len(series):
        return Values("nothing", np.full((len(series), 1), np.nan))
    present = series.drop_nulls() if nulls else series
    if not declared and (series.dtype.is_numeric() or series.dtype == nw.Boolean):
        found = Values("numbers", np.asarray(present.to_numpy(), np.float64)[:, None])
    else:
        found = _present_values(name, present, declared)
    if not nulls:
        return found
    numbers = np.full((len(series), found.numbers.shape[1]), np.nan)
    numbers[~series.is_null().to_numpy()] = found.numbers
    return found._replace(numbers=numbers)
