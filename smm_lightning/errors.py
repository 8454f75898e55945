"""The package's warning and error classes, checks of arguments, and parts of messages."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any


class FitWarning(UserWarning):
    """The fit ran, but there is a reason not to trust it."""


class DivergenceError(FloatingPointError, RuntimeError):
    """The loss turned non-finite. The model holds the last good weights."""


def check_number(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> None:
    """Require a positive finite number; `zero` and `infinite` admit those two ends."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and (value >= 0 if zero else value > 0) and (infinite or value < math.inf)):
        kind = ("a number >= 0" if zero else "a number > 0") + (" or inf" if infinite else "")
        raise ValueError(f"{name} must be {kind}, got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def listed(items: Sequence[Any], most: int, separator: str = ", ") -> str:
    """Name the first few items in a message, and count the others."""
    text = separator.join(map(str, items[:most]))
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def missing_column(name: Any, columns: Iterable[Any], where: str) -> ValueError:
    """Return an error that says which column may be meant."""
    names = list(map(str, columns))
    close = difflib.get_close_matches(str(name), names, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Its columns seem to be {names[:30]}."
    return ValueError(f"Column {name!r} is missing from {where}. {hint}")
