"""A point keeps its number on every way to a stage."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import registered

import sweep
from sweep.records.record import Computation, Record
from sweep.records.stage import Points, Quantity

MODEL = {
    "name": "decay",
    "parameters": {"k": 1, "a": 0, "b": 1},
    "initial": {"y": 1},
    "equations": {"y": "-(k + a + b)*y"},
    "scenarios": {"slow": {"b": 0.5}, "fast": {"b": 2}},
}
SHIFTED = Quantity("shifted", "the point's number less a")


def shifted(points):
    return {"shifted": np.asarray(points.numbers) - points.inputs["a"]}


STAGE = SimpleNamespace(
    quantities=[SHIFTED], compute=shifted, compile=lambda: None, coords={}, attrs={}, notes=()
)


@pytest.fixture(autouse=True)
def record():
    with registered(Record("shifted", [SHIFTED], Computation(lambda *_: STAGE, 35))):
        yield


def study(record="shifted", **keys):
    return sweep.Study(MODEL, record=[record], vary={"k": np.linspace(1, 2, 9)}, run={"chunk": 4}, **keys)


def test_a_draw_has_one_number_in_every_scenario():
    assert study(scenario=["slow", "fast"]).run()["shifted"].values.tolist() == [list(range(9))] * 2


def test_each_trial_of_a_threshold_search_has_the_number_of_its_point():
    search = {"parameter": "a", "of": "shifted", "equals": 0, "from": -0.5, "to": 9}
    np.testing.assert_allclose(study("threshold", threshold=search).run()["threshold"], range(9), atol=1e-7)


def test_a_compiled_study_numbers_its_points_across_batches():
    np.testing.assert_array_equal(study().compile()(k=np.ones(70_000))["shifted"], np.arange(70_000))


@pytest.mark.parametrize("numbers", [range(10, 14), np.arange(10, 14)])
@pytest.mark.parametrize("rows", [slice(1, None, 2), np.array([1, 3])])
def test_some_of_the_points_keep_their_numbers_inputs_and_results(numbers, rows):
    part = Points({"a": 2.0, "b": np.arange(4.0)}, 4, numbers, {"c": -np.arange(4)}).take(rows)
    assert (part.count, list(part.numbers), part.inputs["a"]) == (2, [11, 13], 2.0)
    assert (part.inputs["b"].tolist(), part.results["c"].tolist()) == ([1, 3], [-1, -3])
