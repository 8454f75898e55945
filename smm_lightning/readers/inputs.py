"""Encoding the frames, series and labels that a fitted module or a summary is asked about."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from smm_lightning.readers.encoding import Column, ColumnEncoder, Encoders
from smm_lightning.readers.series import as_frame, as_labels, is_frame


def _is_series(value: Any) -> bool:
    return isinstance(nw.from_native(value, pass_through=True, allow_series=True), nw.Series)


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        return value.detach().cpu().double().numpy()
    return np.asarray(
        nw.from_native(value, series_only=True).to_list() if _is_series(value) else value
    )


def _could_be_indicators(rows: np.ndarray, width: int) -> bool:
    if rows.dtype.kind not in "biuf" or (width > 1 and rows.shape[-1:] != (width,)):
        return False
    return bool((rows >= 0).all() and (rows.reshape(-1, width).sum(1) <= 1 + 1e-6).all())


def _encode_labels(name: Any, column: Column, points: Sequence[Any]) -> list[Any]:
    """Read values for one categorical column as its labels, unless they are its indicators.

    Zeros and ones can be both. They are indicators in a tensor, in two axes, or as one whole row
    of several. The points are judged together: with levels 1 and 2, the pair 0 and 1 are no labels.
    """
    width = len(column.names(name))
    if width != 1 and all(isinstance(p, Tensor) and p.shape[1:] == (width,) for p in points):
        return list(points)
    arrays = list(map(_as_array, points))
    labels = [as_labels(array.ravel().tolist()) for array in arrays]
    known = all(set(own.labels) <= set(column.levels or ()) for own in labels)
    tensors, rows = all(isinstance(p, Tensor) for p in points), all(a.ndim > 1 for a in arrays)
    if all(_could_be_indicators(array, width) for array in arrays):
        if not known or tensors or rows or (width > 1 and not any(map(_is_series, points))):
            return [a if _is_series(p) else p for p, a in zip(points, arrays, strict=True)]
    elif rows and not (known and arrays[0].shape[-1] == 1):
        return list(points)
    return [torch.from_numpy(column.expand(column.code(name, own))) for own in labels]


def _filled(encoder: ColumnEncoder, x: Any) -> Any:
    """Impute an array of covariates, unless it has its indicators already."""
    rows = np.asarray(x, np.float64) if is_frame(x) else _as_array(x).astype(np.float64)
    rows = rows.reshape(-1, encoder.coded_width) if rows.ndim < 2 else rows
    unchanged = len(encoder.names) == encoder.coded_width and np.isfinite(rows).all()
    if rows.shape[1] != encoder.coded_width or (unchanged and not is_frame(x)):
        return x
    return torch.from_numpy(encoder.expand(rows))


def _encode_role(encoders: Encoders, role: str, points: Sequence[Any]) -> list[Any]:
    encoder = encoders.get(role)
    if encoder and "t" not in encoders:
        return [_filled(encoder, point) for point in points]
    plain = [point for point in points if not is_frame(point)]
    (name, column), *others = encoder.columns.items() if encoder else [("", Column())]
    if plain and column.levels and not others:
        plain = _encode_labels(name, column, plain)
    found: list[Any] = []
    for point in points:
        if is_frame(point):
            frame = as_frame(point)
            own = encoder or ColumnEncoder(dict.fromkeys(frame.columns, Column()))
            found.append(own.encode(frame, role))
        else:
            found.append(_as_array(value) if _is_series(value := plain.pop(0)) else value)
    return found


def encode_inputs(encoders: Encoders, points: Sequence[Any], x: Any) -> tuple[list[Any], Any]:
    """Encode one treatment or the two of an effect, and x. A frame for t may hold x too."""
    names = encoders["x"].columns.keys() if "x" in encoders else set()
    holders = [t for t in points if is_frame(t) and names & set(as_frame(t).columns)]
    given = holders if x is None else [x]
    covariates: list[Any] = _encode_role(encoders, "x", given) if given else [None]
    first, *others = covariates
    for other in others:
        if (
            not (len(first) == len(other) or 1 in (len(first), len(other)))
            or (first != other).any()
        ):
            raise ValueError(
                "The two frames differ in their covariates, and the instrument identifies only an "
                "effect of the treatment. Give both the same covariates. For the difference of two "
                "predictions, which is no causal effect, call predict on each."
            )
    return _encode_role(encoders, "t", points), first
