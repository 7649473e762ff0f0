"""The one interpreter of graphs, and substitution."""

import numpy as np
import pytest

from sweep_kernels.symbolic.expr import symbol
from sweep_kernels.symbolic.graph import Interpreter, evaluate, substitute

X, Y = symbol("x"), symbol("y")


def test_a_slot_is_used_again_only_after_its_last_use():
    square = X * X
    roots = [(square + Y) * (square - Y) + square, X, square, Y / Y]
    interpreter = Interpreter(roots, [X, Y])
    assert interpreter([3.0, 2.0]) == [86, 3, 9, 1]
    assert interpreter([1.0, 5.0]) == evaluate(roots, {"x": 1.0, "y": 5.0}) == [-23, 1, 1, 1]


def test_an_input_that_is_left_out_is_named():
    with pytest.raises(ValueError, match="no value for y"):
        Interpreter([X + Y], [X])


def test_substitution_never_reads_through_its_map():
    class Endless(dict):
        def __iter__(self):
            raise AssertionError("the cost would follow the size of the map")

        items = keys = values = __iter__

    (swapped,) = substitute([X - 2 * Y], Endless({X: Y, Y: X, symbol("unused"): np.nan}))
    assert swapped is Y - 2 * X
