"""Turns what a user asks for, such as a range or some class names, into a test of values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place, suggest
from sweep.text.numbers import number

Condition: TypeAlias = Callable[[NDArray[Any]], NDArray[np.bool_]]
_ROUNDING = 1e-9  # so that 0.3 finds a grid's 0.30000000000000004


def meanings_of(variable: xr.Variable) -> list[str] | None:
    """The names of the codes 0, 1, ..., if the variable is coded."""
    return variable.attrs["flag_meanings"].split() if "flag_meanings" in variable.attrs else None


def is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OUT"


def condition_on(name: str, variable: xr.Variable, wanted: Any, *, is_dimension: bool) -> Condition:
    """Text may be `a,b,c`, or `low:high` for numbers. Each value asked of a dimension must be in it."""
    place = Place(key=f"select {name}")
    meanings = ["false", "true"] if variable.dtype == bool else meanings_of(variable)
    if meanings or is_text(variable):
        known = meanings or ([str(label) for label in variable.values] if is_dimension else None)
        words = _words(wanted, known, place)
        allowed = [meanings.index(word) for word in words] if meanings else words
        return lambda values: np.isin(values if meanings else values.astype(object), allowed)
    if isinstance(wanted, str) and ":" in wanted:
        wanted = slice(*(end.strip() or None for end in wanted.split(":")[:3]))
    ranges = [_range(wanted, place)] if isinstance(wanted, slice) else _points(wanted, place)
    for low, high in ranges if is_dimension else ():
        if not _within(variable.values, low, high).any():
            nearest = variable.values[np.argmin(np.abs(variable.values - (low if low > -math.inf else high)))]
            cause = f"No value of {name} is {low:g}" + ("." if low == high else f" to {high:g}.")
            raise InputError(cause, f"The nearest is {nearest:.12g}. A range is written low:high.", place)
    return lambda values: np.logical_or.reduce([_within(values, low, high) for low, high in ranges])


def _listed(wanted: Any, place: Place) -> list[Any]:
    values = (
        [one.strip() for one in wanted.split(",")] if isinstance(wanted, str) else np.ravel(wanted).tolist()
    )
    if not values:
        raise InputError("No value is given.", "Give one or more.", place)
    return values


def _words(wanted: Any, known: list[str] | None, place: Place) -> list[str]:
    if isinstance(wanted, slice):
        raise InputError("These are names, which have no range.", "List the ones to keep.", place)
    if isinstance(wanted, str) and wanted in (known or ()):
        return [wanted]
    words = [str(word).lower() if isinstance(word, bool) else str(word) for word in _listed(wanted, place)]
    for word in words:
        if known is not None and word not in known:
            raise InputError(f"There is no '{word}'.", suggest(word, known), place)
    return words


def _points(wanted: Any, place: Place) -> list[tuple[float, float]]:
    return [(value := number(one, place), value) for one in _listed(wanted, place)]


def _range(wanted: slice, place: Place) -> tuple[float, float]:
    low = -math.inf if wanted.start is None else number(wanted.start, place)
    high = math.inf if wanted.stop is None else number(wanted.stop, place)
    if wanted.step is not None or low > high:
        raise InputError("This is not a range.", "Write low:high. Either end may be left out.", place)
    return low, high


def _within(values: NDArray[Any], low: float, high: float) -> NDArray[np.bool_]:
    if values.dtype.kind in "iu":
        return (values >= low) & (values <= high)
    return (values >= low - _ROUNDING * abs(low)) & (values <= high + _ROUNDING * abs(high))
