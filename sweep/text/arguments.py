"""Values that are given in Python, where nothing has checked their kind."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping

import numpy as np

from sweep.errors import InputError, Place


def true_or_false(name: str, value: object) -> bool:
    """The value of a switch. Text is refused, since Python takes even "no" as true."""
    if value is None or (isinstance(value, int | np.bool_ | np.integer) and value in (0, 1)):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {reprlib.repr(value)}.", "Write it without quotes.")


def refuse_masked(value: object, key: str = "", depth: int = 0) -> None:
    """Refuses a masked entry anywhere in nested tables and lists: NumPy would use the number beneath it."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.flatten_mask(np.ma.getmaskarray(value)).any():
        fix = "Leave the masked entries out with .compressed(), or give them values with .filled(...)."
        raise InputError("A value here is masked.", fix, Place(key=key or None))
    if depth > 20:  # deeper than any setting, so its reader will refuse it
        return
    if isinstance(value, Mapping):
        for name, entry in value.items():
            refuse_masked(entry, f"{key}.{name}" if key else str(name), depth + 1)
    elif isinstance(value, list | tuple):
        for entry in value:
            if not isinstance(entry, float | int | str):
                refuse_masked(entry, key, depth + 1)
