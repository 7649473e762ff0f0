"""Numbers as users give them: plain, from NumPy, or as text such as "1e-3" and "1/365"."""

from __future__ import annotations

import datetime
import math
import reprlib
from decimal import Decimal
from numbers import Integral, Real

import numpy as np

from sweep.errors import InputError, Place
from sweep.text.grammar import parse_tokens
from sweep.text.scope import Scope
from sweep.text.tokens import tokenize


def number(value: object, place: Place, *, infinite: bool = False) -> float:
    """A finite number, or with `infinite` any but NaN."""
    result = as_float(value, place)
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(
            f"A finite number is needed here, not {result}.", "Give a number below 1e308.", place
        )
    return result


def as_float(value: object, place: Place) -> float:
    if isinstance(value, str):
        return float(parse_tokens(tokenize(value, place), Scope(), place).value)
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, datetime.date):
        raise InputError("A date cannot stand here.", "Write a number in the model's unit of time.", place)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        cause = f"A number is needed here, not {reprlib.repr(value)}."
        raise InputError(cause, 'Write one number, such as 0.5, 1e-3 or "1/365".', place)
    try:
        return float(value)
    except OverflowError:
        raise InputError("This number is too large.", "Give a number below 1e308.", place) from None


def whole_number(value: object, place: Place) -> int:
    """An integer, which may be written as 1e6 or "2^16"."""
    result = number(value, place)
    if isinstance(value, Integral) or (isinstance(value, str) and value.isdecimal() and len(value) < 40):
        return int(value)  # exact beyond 2^53, as a seed must be
    if not result.is_integer():
        raise InputError(f"A whole number is needed here, not {result}.", f"Write {round(result)}.", place)
    return int(result)
