import json
import pickle
import random

import numpy as np
import pytest

from sweep_kernels.symbolic.enclosures import enclosures
from sweep_kernels.symbolic.expr import apply, const, dump, load, symbol
from sweep_kernels.symbolic.graph import evaluate
from sweep_kernels.symbolic.regrouping import add_scaled, equal_forms, fused_count, regroup

STATES = [symbol(name) for name in "xyz"]
PARAMETERS = [symbol(name) for name in "abc"]
VALUES = dict(zip("xyzabc", np.random.default_rng(0).uniform(0.5, 2, (6, 9)), strict=True))


def random_roots(seed, functions=("neg", "sin", "tanh")):
    """Three expressions that share parts, as rates do."""
    rng = random.Random(seed)
    pool = [*STATES, *STATES, *PARAMETERS, const(2), const(1)]
    for _ in range(25):
        op = rng.choice(["add", "sub", "mul", "mul", "mul", "div", rng.choice(functions)])
        operands = [rng.choice(pool[-5:])] + [rng.choice(pool)] * (op not in functions)
        pool.append(apply(op, *rng.sample(operands, len(operands))))
    return pool[-3:]


def values_of(roots, **changes):
    return np.array([np.broadcast_to(value, 9) for value in evaluate(roots, VALUES | changes)])


@pytest.mark.slow
def test_every_form_has_the_same_values():
    compared = 0
    for seed in range(300):
        roots = random_roots(seed)
        truth = values_of(roots)
        nudged = values_of(roots, **{name: value * (1 + 1e-14) for name, value in VALUES.items()})
        if not (np.isfinite(truth).all() and np.allclose(truth, nudged, rtol=1e-11, atol=1e-11)):
            continue
        compared += 1
        for form in equal_forms(roots, STATES):
            np.testing.assert_allclose(values_of(form), truth, rtol=1e-8, atol=1e-8, err_msg=f"seed {seed}")
            moved = add_scaled(STATES, PARAMETERS[0], form, STATES)
            np.testing.assert_allclose(
                values_of(moved), values_of(STATES) + VALUES["a"] * truth, rtol=1e-8, atol=1e-8
            )
    assert compared > 200


def test_work_on_parameters_leaves_the_loop():
    (x, y, _), (a, b, c) = STATES, PARAMETERS
    assert fused_count(regroup([x * a * y * b / c - a * x - x / b], STATES), STATES) == 2


def test_intervals_hold_every_value():
    x = STATES[0]
    for seed in range(100):
        root = random_roots(seed, ("neg", "sin", "cos", "tan", "exp", "atan"))[-1] ** (2 + seed % 2)
        width = 10.0 ** -(seed % 3)
        low, high = values_of(enclosures([root], {x: (x, x + width)})[root])
        for share in np.linspace(0, 1, 7):
            inside = values_of([root], x=VALUES["x"] + share * width)[0]
            slack = 1e-9 * abs(inside) + 1e-12
            with np.errstate(invalid="ignore"):
                assert not ((inside < low - slack) | (inside > high + slack)).any(), seed


@pytest.mark.slow
def test_a_deep_graph_survives_pickle_and_json():
    deep = STATES[0]
    for i in range(5000):
        deep = deep * PARAMETERS[0] + i
    assert pickle.loads(pickle.dumps(deep)) is deep
    assert load(json.loads(json.dumps(dump([deep]))))[0] is deep


def test_an_expression_has_no_truth_value():
    with pytest.raises(TypeError, match="where"):
        bool(STATES[0] > 0)
