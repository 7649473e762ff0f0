"""What each operation of an expression means, in NumPy. Kernels must agree with this table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args).astype(np.float64)


def _entry(table: Any, index: Any) -> Any:
    return np.asarray(table)[np.clip(np.nan_to_num(index), 0, len(table) - 1).astype(np.intp)]


def _rank(table: Any, x: Any) -> Any:
    return np.where(np.isnan(x), 0.0, np.searchsorted(table, x, side="right"))[()]


NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.true_divide,
    "neg": np.negative,
    "pow": np.power,
    "mod": np.mod,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "atan": np.arctan,
    "lt": _as_number(np.less),
    "le": _as_number(np.less_equal),
    "eq": _as_number(np.equal),
    "ne": _as_number(np.not_equal),
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
    "not": _as_number(np.logical_not),
    "where": lambda condition, yes, no: np.asarray(np.where(condition != 0, yes, no))[()],
    "entry": _entry,
    "rank": _rank,
}

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
CONDITIONS = COMPARISONS | {"and", "or", "not"}
# Operations whose value is constant between jumps.
STEPWISE = CONDITIONS | {"floor", "entry", "rank"}
NONSMOOTH = STEPWISE | {"abs", "min", "max", "mod"}  # with a jump or a kink
WITH_A_DOMAIN = frozenset({"sqrt", "log", "log10", "pow"})  # undefined for some operands
