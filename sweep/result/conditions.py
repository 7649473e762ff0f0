"""Turns what a user asks for, such as a range or some class names, into a test of values."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place, SweepWarning, suggest
from sweep.result.outputs import label_key, split_outside_brackets
from sweep.text.numbers import number

Condition: TypeAlias = Callable[[NDArray[Any]], NDArray[np.bool_]]
_ROUNDING = 1e-9  # so that 0.3 finds a grid's 0.30000000000000004
_AS_TYPED = 1e-3  # a value this close to one of a dimension's is that one, typed to a few digits


def meanings_of(variable: xr.Variable) -> list[str] | None:
    """The names of the codes 0, 1, ..., if the variable is coded."""
    return variable.attrs["flag_meanings"].split() if "flag_meanings" in variable.attrs else None


def is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OUT"


def condition_on(name: str, variable: xr.Variable, wanted: Any, *, is_dimension: bool) -> Condition:
    """The test for one entry of `select`. Text may be `a,b,c`, or `low:high` for numbers.

    Along a dimension, a number means the nearest value, and an array's name all its elements.
    """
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
    if is_dimension:
        ranges = [_along(name, variable, low, high, place) for low, high in ranges]
    return lambda values: np.logical_or.reduce([_within(values, low, high) for low, high in ranges])


def labels_meant(word: str, known: Sequence[str]) -> list[str]:
    """The labels that a word stands for: itself, however it is spaced, or the elements of that array."""
    if word in known:
        return [word]
    key = label_key(word)
    return [label for label in known if label_key(label) == key or label.startswith(f"{key}[")]


def nearest(variable: xr.Variable, value: float) -> int:
    """The position along a dimension that is closest to a value, on the dimension's own scale."""
    is_log = variable.attrs.get("scale") == "log" and value > 0
    return int(np.abs(np.log(variable.values / value) if is_log else variable.values - value).argmin())


def _along(name: str, variable: xr.Variable, low: float, high: float, place: Place) -> tuple[float, float]:
    """A range that holds some of a dimension's values."""
    values = variable.values
    if _within(values, low, high).any():
        return low, high
    found = float(values[nearest(variable, low if low > -math.inf else high)])
    if low < high:
        raise InputError(
            f"No value of {name} is {low:g} to {high:g}.", f"The nearest is {found:.12g}.", place
        )
    if abs(found - low) > _AS_TYPED * abs(found):
        if not values.min() < low < values.max():
            fix = f"Choose from {values.min():g} to {values.max():g}."
            raise InputError(f"{name} = {low:g} is outside this result.", fix, place)
        message = f"No value of {name} is {low:g}. The nearest is {found:.12g}, which is used."
        warnings.warn(message, SweepWarning, stacklevel=2)
    return found, found


def _listed(wanted: Any, place: Place) -> list[Any]:
    values = split_outside_brackets(wanted) if isinstance(wanted, str) else np.ravel(wanted).tolist()
    if not values:
        raise InputError("No value is given.", "Give one or more.", place)
    return values


def _words(wanted: Any, known: list[str] | None, place: Place) -> list[str]:
    if isinstance(wanted, slice):
        raise InputError("These are names, which have no range.", "List the ones to keep.", place)
    if isinstance(wanted, str) and wanted in (known or ()):
        return [wanted]
    words = [str(word).lower() if isinstance(word, bool) else str(word) for word in _listed(wanted, place)]
    if known is None:
        return words
    meant = {word: labels_meant(word, known) for word in words}
    for word in (word for word in words if not meant[word]):
        raise InputError(f"There is no '{word}'.", suggest(word, known), place)
    return [label for labels in meant.values() for label in labels]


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
