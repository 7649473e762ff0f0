"""Expressions evaluated many times at one point each, where a kernel would not repay its compilation."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.symbolic.calculus import without_overflow
from sweep_kernels.symbolic.expr import Expr
from sweep_kernels.symbolic.graph import Interpreter
from sweep_kernels.symbolic.operations import NUMPY

# On NumPy scalars an operator gives what its ufunc gives, ten times sooner.
_OPERATIONS: dict[str, Callable[..., Any]] = NUMPY | {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}


class Tape:
    """A function from one NumPy scalar for each of `symbols` to the array of the values of `roots`."""

    def __init__(self, roots: Sequence[Expr], symbols: Sequence[Expr]) -> None:
        self._interpreter = Interpreter(without_overflow(roots), symbols, _OPERATIONS)

    def __call__(self, *arguments: Iterable[Any]) -> NDArray[Any]:
        return np.array(self._interpreter(itertools.chain(*arguments)))
