"""A lone point of a large model, whose lanes lie across its strata."""

import numpy as np
import pytest
from indexed_models import random_twins
from integrating import integrate, trusted
from scipy.linalg import expm

import sweep
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.symbolic.expr import symbol
from sweep_kernels.symbolic.functions import larger


@pytest.mark.parametrize("count", [3, 4, 11])
def test_a_loop_across_rows_reaches_each_of_them(count):
    build = Builder("Across", refills=True, is_lone=True)
    numbers, order = np.random.default_rng(count).normal(size=3 * count), np.arange(count)[::-1]
    table, rows, out = build.table(numbers), build.table(order), build.output_array("out", 2 * count)
    largest = build.variable("largest", -np.inf)
    with build.across(count) as i:
        out[2 * i] = symbol("x") * table[i] + table[3 * i + 1] + i
        out[2 * i + 1] = table[rows[i]]
        largest.set(larger(table[i], largest.get()))
    build.output("largest", build.of_each_lane(largest.get()))
    build.release(build.active)
    found, first = build.finish()({"x": np.array([2.0, 5.0])}, 2), numbers[:count]
    expected = np.outer(first, [2, 5]) + (numbers[1::3] + np.arange(count))[:, None]
    np.testing.assert_allclose(found["out"][::2], expected, rtol=1e-14)
    assert found["out"][1::2, 1].tolist() == numbers[order].tolist()
    assert found["largest"].max(axis=0).tolist() == [first.max()] * 2


def test_a_study_of_one_point_lays_its_lanes_across_the_strata(monkeypatch):
    size, kernels, call = 30, [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *given: kernels.append(given[0]) or call(*given))
    source = {
        "dimensions": {"place": {"size": size, "index": ["p", "q"]}},
        "initial": {"x[p]": "p"},
        "equations": {"x[p]": "x[p - 1] - x[p] + sum(x[q]/(p + q), q)/9"},
    }
    result = sweep.Study(source, record=["final"], solver={"t_end": 3, "tolerance": 1e-9}).run()
    places = np.arange(1, size + 1)
    rates = np.eye(size, k=-1) - np.eye(size) + 1 / (9 * np.add.outer(places, places))
    assert any(kernel.program.is_lone for kernel in kernels) and result["error"] <= 1e-9
    np.testing.assert_allclose(result["final"].squeeze(), expm(3 * rates) @ places, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_models_give_what_they_give_with_a_point_in_each_lane(seed):
    source, values = random_twins(seed, largest=11).indexed, {"c0": [0.3, 0.8]}
    settings = {"record": ["trajectory", "peak"], "in_memory": True, "t_end": 2, "times": (0, 0.7, 2)}
    across, along = (integrate(source, values, is_lone=one, **settings) for one in (True, False))
    assert trusted(across) and across.status == along.status
    for name in ("trajectory", "peak"):
        np.testing.assert_allclose(getattr(across, name), getattr(along, name), rtol=1e-9, atol=1e-13)


@pytest.mark.slow
def test_each_stratum_meets_its_own_trigger():
    source = {
        "dimensions": {"place": {"size": 26, "index": "p"}},
        "parameters": {"when[p]": 0},
        "initial": {"x[p]": 1},
        "equations": {"x[p]": "min(p/10, 2)*x[p]"},
        "observe": {"met[p]": "when[p]"},
        "events": [{"when": "x[p] > 3", "once": True, "set": {"when[p]": "t"}}],
    }
    result = integrate(source, t_end=12, tolerance=1e-8, is_lone=True)
    assert result.status == ["ok"]
    exact = np.log(3) / np.minimum(np.arange(1, 27) / 10, 2)
    np.testing.assert_allclose(result.final[0, -26:], exact, rtol=1e-8)
