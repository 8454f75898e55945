"""Showing what to write, when a user's function asks the tensor x for a column by its name."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch import Tensor


class _AskedByName(BaseException):
    """Passes through a function's own handlers, with the name that it asked for."""


class _Listener:
    def __getitem__(self, key: Any) -> None:
        names = [own for own in (key if isinstance(key, tuple | list) else [key]) if own is not ...]
        if names := [name for name in names if isinstance(name, str)]:
            raise _AskedByName(names[0])

    def __getattr__(self, name: str) -> None:
        raise (AttributeError if hasattr(Tensor, name) else _AskedByName)(name)


def _advice(name: str, columns: list[str]) -> str:
    if name in columns:
        return f"For {name!r}, write x[:, {columns.index(name)}]."
    if levels := [own for own in columns if own.startswith(f"{name}=")]:
        return (
            f"{name!r} has an indicator for each level but its first. For {levels[0]}, write "
            f"x[:, {columns.index(levels[0])}] == 1."
        )
    return "Take a column by its place, as in x[:, 0]."


def explaining_names(function: Callable[[Any], Any], x: Any, columns: list[str]) -> Any:
    """Return function(x), where x has these columns."""
    try:
        return function(x)
    except (TypeError, IndexError, AttributeError) as error:
        try:
            with suppress(Exception):
                function(_Listener() if isinstance(x, Tensor) else None)
        except _AskedByName as asked:
            listed = f" with the columns {columns[:20]}" if columns else ""
            message = f"x is a tensor{listed}, and no frame. {_advice(str(asked), columns)}"
            raise ValueError(message) from error
        raise
