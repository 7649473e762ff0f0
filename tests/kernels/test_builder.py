import pickle

import numpy as np
import pytest
from scipy.sparse import csr_array

from sweep_kernels.codegen.builder import Builder, Number
from sweep_kernels.numerics.linear import LU, LoopedLU
from sweep_kernels.symbolic.expr import ZERO, const, symbol, table, where
from sweep_kernels.symbolic.functions import entry, floor, interpolate

X = symbol("x")


def square_root_kernel():
    build = Builder("Square roots")
    root = build.variable("root", X)
    with build.repeat_while(lambda: abs(root.get() ** 2 - X) > 1e-6 * X, limit=50):
        root.set((root.get() + X / root.get()) / 2)
    build.output("root", [root.get()])
    return build.finish()


def test_a_lane_stops_when_its_own_condition_fails():
    x = 10.0 ** np.random.default_rng(0).uniform(-6, 6, 37)
    kernel = pickle.loads(pickle.dumps(square_root_kernel()))
    together = kernel({"x": x}, len(x))["root"][0]
    alone = [kernel({"x": value}, 1)["root"][0, 0] for value in x]
    np.testing.assert_allclose(together, np.sqrt(x), rtol=1e-6)
    assert together.tolist() == alone


def test_an_input_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="shape"):
        square_root_kernel()({"x": np.ones(3)}, 40)


def test_no_points_give_empty_outputs():
    assert square_root_kernel()({"x": np.ones(0)}, 0)["root"].shape == (1, 0)


def test_a_value_cannot_leave_its_loop():
    build = Builder("Escape")
    with build.repeat(3) as counter:
        pass
    with pytest.raises(ValueError, match="outside its block"):
        build.output("x", [counter])


def test_names_of_inputs_never_reach_the_source():
    build = Builder("Names")
    build.output("marker_out", [symbol("marker_in") * entry(table("marker_table"), 1)])
    kernel = build.finish()
    assert "marker" not in kernel.listing + repr(kernel.program)
    assert kernel({"marker_in": 3.0, "marker_table": [1, 5]}, 1)["marker_out"].tolist() == [[15]]


def test_branches_and_rows_chosen_by_each_lane():
    build = Builder("Rows")
    rows = build.output_array("rows")
    with build.repeat(symbol("rows")) as row:
        rows[row] = -1
    with build.when(X >= 0):
        rows[X] = 10 * X
    result = build.finish()({"x": np.array([2.0, -1, 0, 7]), "rows": 3}, 4, rows={"rows": 3})["rows"]
    assert result.T.tolist() == [[-1, -1, 20], [-1, -1, -1], [0, -1, -1], [-1, -1, 70]]


@pytest.mark.parametrize("knots", [1, 2, 7, 64])
def test_interpolation_matches_numpy(knots):
    rng = np.random.default_rng(knots)
    at, values = np.sort(rng.uniform(0, 10, knots)), rng.normal(size=knots)
    x = np.concatenate([rng.uniform(-1, 11, 200), at])
    build = Builder("Interpolation")
    build.output("y", [interpolate(X, at, values), interpolate(X, at, values, linear=False)])
    line, steps = build.finish()({"x": x}, len(x))["y"]
    np.testing.assert_allclose(line, np.interp(x, at, values), atol=1e-13)
    assert steps.tolist() == values[np.maximum(np.searchsorted(at, x, "right") - 1, 0)].tolist()


@pytest.mark.parametrize("looped", [False, True])
def test_linear_solves_match_lapack(looped):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(7, 7)) * (rng.random((7, 7)) < 0.4) + 6 * np.eye(7)
    right, x = rng.normal(size=7), rng.uniform(1, 2, 20)
    build = Builder("Solve")
    entries = [[X * a if a else ZERO for a in row] for row in matrix]
    factors = LoopedLU(build, entries) if looped else LU(entries)
    build.output("y", factors.solve([const(b) for b in right]))
    solved = build.finish()({"x": x}, 20)["y"]
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, right)[:, None] / x, rtol=1e-12)


@pytest.mark.parametrize("count", [1, 5, 200])
def test_lanes_take_new_points_as_they_finish(count):
    build = Builder("Steps of Collatz's map", refills=True, registers=2)
    value, steps = build.carried("value", [X]), build.carried("steps", [0], Number.WHOLE)
    rounds = build.carried("rounds", [0])
    with build.repeat_while(lambda: value[0] > 1, limit=4):
        value[0] = where(floor(value[0] / 2) < value[0] / 2, 3 * value[0] + 1, value[0] / 2)
        steps[0] = steps[0] + 1
    rounds[0] = rounds[0] + 1
    with build.when(value[0] <= 1):
        build.output("steps", [steps[0], rounds[0], symbol("shared")])
    build.release(value[0] <= 1)

    def collatz(n):
        return 0 if n == 1 else 1 + collatz(3 * n + 1 if n % 2 else n // 2)

    starts = np.arange(27, 27 + count)
    steps, rounds, shared = build.finish()({"x": starts, "shared": 7}, count)["steps"]
    assert steps.tolist() == [collatz(n) for n in starts]
    assert rounds.tolist() == np.ceil(steps / 4).tolist()
    assert (shared == 7).all()


def test_a_subroutine_multiplies_by_a_sparse_matrix():
    rng = np.random.default_rng(2)
    matrix = csr_array(rng.normal(size=(9, 9)) * (rng.random((9, 9)) < 0.3))
    build = Builder("Sparse products")
    starts, columns, entries = map(build.table, (matrix.indptr, matrix.indices, matrix.data))
    with build.subroutine("product", [Number.REAL], arrays=2) as product:
        vector, result = product.arrays
        with build.repeat(9, rolled=True) as row:
            found = build.variable("sum", 0)
            with build.repeat(starts[row + 1], start=starts[row]) as k:
                found.set(found.get() + entries[k] * vector[columns[k]])
            result[row] = product.numbers[0] * X * found.get()
    rows = build.scratch(27)
    rows.write(0, range(9))
    product([2], [rows, rows.from_row(9)])
    product([3], [rows.from_row(9), rows.from_row(18)])
    build.output("y", rows.read(18, 9))
    kernel, x = build.finish(), rng.uniform(1, 2, 11)
    expected = np.outer(6 * (matrix @ (matrix @ np.arange(9))), x * x)
    np.testing.assert_allclose(kernel({"x": x}, 11)["y"], expected, rtol=1e-12)
    assert kernel.listing.count(" in range(") == 2
