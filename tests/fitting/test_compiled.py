"""`Study.compile`: a study as a function."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fitting.outbreaks import DECAY

import sweep

RANGES = {"rate": {"from": 0.1, "to": 1}, "y": {"from": 1, "to": 100}}


@pytest.fixture(scope="module")
def f():
    return sweep.Study(DECAY, vary=RANGES, record="final", solver={"t_end": 2}).compile()


def test_values_are_broadcast_and_points_come_first(f):
    rates, starts = np.linspace(0.1, 1, 5)[:, None], [1, 10, 100]
    result = f(rate=rates, y=starts)
    assert (f.names, f.coords, result["status"].shape) == (("rate", "y"), {"state": ("y",)}, (5, 3))
    np.testing.assert_allclose(result["final"][..., 0], starts * np.exp(-2 * rates), rtol=1e-4)
    assert f(rate=1, y=100.0)["final"].tolist() == result["final"][-1, -1].tolist()
    assert f(rate=[], y=1)["final"].shape == (0, 1)


def test_a_point_far_outside_the_ranges_is_still_right_or_flagged(f):
    result = f(rate=[8, np.nan], y=1)
    assert result["status"].tolist() == [2, 6]
    assert result["final"][0, 0] == pytest.approx(np.exp(-16), abs=1e-9)


def test_threads_copies_and_large_calls_agree_to_the_bit(f):
    rates = np.random.default_rng(0).uniform(0.1, 3, 40_000)
    whole, copy = f(rate=rates, y=1)["final"], pickle.loads(pickle.dumps(f))
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda part: copy(rate=part, y=1)["final"], np.split(rates, 200)))
    assert np.array_equal(np.concatenate(parts), whole)


def test_a_later_call_leaves_an_earlier_result_alone(f):
    first = f(rate=0.5, y=1.0)
    kept = {name: values.copy() for name, values in first.items()}
    f(rate=20.0, y=7.0)
    assert all(np.array_equal(first[name], kept[name]) for name in kept)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"rate": 1}, "No value is given for y"),
        ({"rat": 1, "y": 1}, "Did you mean 'rate'"),
        ({"rate": [1, 2], "y": [1, 2, 3]}, "do not go together"),
        ({"rate": "1", "y": 1}, "real numbers"),
        ({"rate": 1j, "y": 1}, "real numbers"),
        ({"rate": np.ma.array([1, 2], mask=[0, 1]), "y": 1}, "masked"),
    ],
)
def test_a_wrong_call_is_explained(f, values, words):
    with pytest.raises(sweep.InputError, match=words):
        f(**values)
