"""Kernels with loops, against the same models written out, closed forms and SciPy."""

import json

import numpy as np
import pytest
from indexed_models import random_twins
from integrating import integrate, model, trusted
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import poisson
from support import SHARED, reference_solution

import sweep
from sweep.dynamics.integration.problem import problem_of
from sweep.model.loading import load_system
from sweep_kernels.arrays.planning import plan_of
from sweep_kernels.arrays.sparse_jacobian import sparse_jacobian
from sweep_kernels.codegen.statements import flattened
from sweep_kernels.ode.methods import RK4
from sweep_kernels.ode.run import Recording

STRUCTURED = SHARED / "structured"
needs_shared = pytest.mark.skipif(not STRUCTURED.is_dir(), reason="../shared/structured is absent")


def places(size, *flows, **more):
    """Numbers x[p] in `size` places, with a rate k[p] and a starting time on[p] for each."""
    return {
        "dimensions": {"place": {"size": size, "index": ["p", "q"]}},
        "parameters": {"r": 1, "k[p]": "r*p/10", "on[p]": "p/3"},
        "initial": {"x[p]": "p"},
        "flows": list(flows),
        **more,
    }


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(12))
def test_random_indexed_models_match_the_same_models_written_out(seed):
    twins = random_twins(seed, largest=5)
    settings = {"t_end": 2, "times": (0, 0.5, 2), "dt": 0.05, "method": "rk4", "check": False}
    values, record = {"c0": np.linspace(0.2, 0.9, 11)}, ["trajectory"]
    looped = integrate(twins.indexed, values, record, in_memory=True, **settings)
    written = integrate(twins.written_out, values, record, in_memory=seed % 4 < 3, **settings)
    np.testing.assert_allclose(looped.trajectory, written.trajectory, rtol=1e-11, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_check_works_on_random_indexed_models(seed):
    source, values = random_twins(seed, largest=5).indexed, {"c0": np.linspace(0.2, 0.9, 3)}
    settings = {"record": ["final", "peak"], "in_memory": True, "t_end": 2}
    found = integrate(source, values, method=("auto", "rosenbrock")[seed % 2], **settings)
    truth = integrate(source, values, method="rk4", dt=0.001, check=False, **settings)
    assert trusted(found)
    np.testing.assert_allclose(found.final, truth.final, rtol=3e-4, atol=1e-9)
    np.testing.assert_allclose(found.peak, truth.peak, rtol=3e-4, atol=1e-9)


def test_ageing_works_beside_a_seasonal_rate():
    result = integrate(places(30, "x[p] -> x[p + 1]: (1 + 0.5*cos(2*pi*t))*x[p]"), t_end=3)
    moves = np.eye(30, k=-1) - np.diag([1] * 29 + [0])
    assert trusted(result)
    np.testing.assert_allclose(result.final[0], expm(3 * moves) @ np.arange(1, 31), rtol=1e-4)


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["hospital", "towns"])
def test_the_workloads_match_scipy_with_default_settings(name):
    cases = json.loads((STRUCTURED / "expected.json").read_text())[name]
    nominal = sweep.Model.load(STRUCTURED / f"{name}.toml").parameters
    varied = {key for case in cases for key in case["set"]}
    table = {key: [case["set"].get(key, nominal[key]) for case in cases] for key in sorted(varied)}
    study = sweep.Study(
        STRUCTURED / f"{name}.toml", table=table, record=["final", "peak"], solver={"t_end": 365}
    )
    result = study.run()
    assert (result["error"] <= 1e-4).all()
    for point, case in enumerate(cases):
        for variable in ("final", "peak", "peak_time"):
            found = result[variable].isel(sample=point).sel(state=list(case[variable]))
            np.testing.assert_allclose(found, list(case[variable].values()), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rk4", "rosenbrock"])
def test_each_element_switches_at_its_own_time(method):
    source = places(
        30, "x[p] ->: (k[p] if on[p] < t < on[p] + 0.01 else 0)*x[p] + (x[p] if sin(t + p) > 0.999 else 0)"
    )
    result = integrate(source, {"r": [1.0, 30.0]}, t_end=4 * np.pi, method=method, tolerance=1e-6)
    p, half = np.arange(1, 31), np.arccos(0.999)
    centres = (np.pi / 2 - p)[:, None] + 2 * np.pi * np.arange(-1, 9)
    spent = (np.clip(centres + half, 0, 4 * np.pi) - np.clip(centres - half, 0, 4 * np.pi)).sum(axis=1)
    assert trusted(result)
    np.testing.assert_allclose(result.final, p * np.exp(-np.outer([1, 30], p) / 1000 - spent), rtol=1e-6)


def test_each_element_meets_its_own_kink():
    result = integrate(places(30, "x[p] ->: r*min(x[p], 0.7)"), {"r": np.linspace(1, 2, 9)}, t_end=10)
    p, time = np.arange(1, 31), 10 * np.linspace(1, 2, 9)[:, None]
    late = time - (p - 0.7) / 0.7
    truth = np.where(late > 0, 0.7 * np.exp(-late), p - 0.7 * time)
    assert trusted(result)
    assert (abs(result.final - truth) <= 1e-4 * (truth + 1e-6 * p)).all()


def test_a_sum_skips_the_terms_that_fixed_values_make_zero():
    def ring(size):
        near = f"1 if abs(p - q) == 1 or abs(p - q) == {size - 1} else 0"
        source = places(size, "x[p] -> x[q]: r*near[p, q]*x[p]/q", "x[p] ->: k[p]*x[p]")
        return source | {"parameters": source["parameters"] | {"near[p, q]": near}}

    result = integrate(ring(30), {"r": [0.5, 2]}, t_end=1, tolerance=1e-8)
    p = np.arange(1, 31)
    moves = np.isin(abs(p[:, None] - p), [1, 29]) / p[:, None]
    truth = [expm(r * (moves - np.diag(moves.sum(axis=0) + p / 10))) @ p for r in (0.5, 2)]
    assert trusted(result)
    np.testing.assert_allclose(result.final, truth, rtol=1e-8)
    few, many = (RK4.step_cost(problem_of(load_system(ring(size)), ["r"])) for size in (30, 300))
    assert many <= 11 * few


@pytest.mark.slow
def test_a_narrow_pulse_in_a_state_of_a_large_model_is_not_missed():
    source = places(30, "-> x[p]: 1 + 50*exp(-((x[p] - 40)/r)^2)")
    widths = np.geomspace(0.01, 0.5, 8)
    assert set(integrate(source, {"r": widths}, t_end=60, method="rk4", dt=1).status) == {"inaccurate"}
    result = integrate(source, {"r": widths}, t_end=60)
    gained = [quad(lambda z: 1 - 1 / (1 + 50 * np.exp(-z * z)), -9, 9)[0] * width for width in widths]
    assert trusted(result)
    np.testing.assert_allclose(result.final, np.add.outer(gained, np.arange(61, 91)), rtol=1e-4)


def test_tables_events_and_peaks_work_on_arrays():
    source = places(
        26,
        "-> x[p]: c*k[p]",
        tables={"c": {"times": [0, 4], "values": [3, -1]}},
        events=[{"at": 3.5, "set": {"x[p]": "x[p]/2", "r": 0}}],
        observe={"all": "sum(x)", "capped[p]": "min(x[p], 10)"},
    )
    result = integrate(source, record=["final", "peak"], t_end=5)
    p = np.arange(1, 27)
    assert trusted(result)
    np.testing.assert_allclose(result.final[0, :26], p * (1 + 0.4375) / 2, rtol=1e-10)
    np.testing.assert_allclose(
        result.peak[0], [*1.45 * p, 1.45 * p.sum(), *np.minimum(1.45 * p, 10)], rtol=1e-6
    )
    np.testing.assert_allclose(result.peak_time[0, :27], 3, rtol=1e-6)


def test_an_element_of_an_array_can_be_varied_and_a_point_does_not_depend_on_its_neighbours():
    source = places(25, "x[p] ->: w[p]*x[p]") | {"parameters": {"w[p]": list(np.linspace(0.1, 0.2, 25))}}
    w = np.linspace(0, 1, 19)
    whole = integrate(source, {"w[3]": w}, t_end=2, dt=0.1)
    np.testing.assert_allclose(
        whole.final[:, [2, 24]], np.c_[3 * np.exp(-2 * w), 0 * w + 25 * np.exp(-0.4)], rtol=1e-5
    )
    assert integrate(source, {"w[3]": w[7:8]}, t_end=2, dt=0.1).final.tolist() == whole.final[7:8].tolist()


def mixing(size):
    return places(size, "x[p] -> x[q]: 1e5*x[p]/(1 + (p - q)^2) if p != q else 0", "x[p] ->: k[p]*x[p]")


def test_a_stiff_indexed_model_is_rescued():
    result = integrate(mixing(26), t_end=1, dt=0.1, tolerance=1e-6)
    p = np.arange(1, 27)
    moves = 1e5 / (1 + (p[:, None] - p) ** 2.0) * (p[:, None] != p)
    assert result.status == ["rescued"]
    np.testing.assert_allclose(
        result.final[0], expm(moves - np.diag(moves.sum(axis=0) + p / 10)) @ p, rtol=1e-6
    )


def stiff_towns(size):
    return {
        "dimensions": {"town": {"size": size, "index": ["p", "q"]}},
        "parameters": {"beta": 0.5},
        "initial": {"S[p]": 1, "E[p]": 0, "I[p]": "1e-6*p"},
        "flows": [
            "S[p] -> E[p]: beta*S[p]*sum(I[q]/(1 + (p - q)^2), q)/3",
            "E[p] -> I[p]: 1e6*E[p]",
            "I[p] ->: 0.2*I[p]",
        ],
    }


@pytest.mark.slow
def test_the_stiff_method_is_right_with_an_approximate_jacobian():
    n = 80
    near = 1 / (1 + np.subtract.outer(np.arange(n), np.arange(n)) ** 2.0)

    def rates(t, y):
        s, e, i = y.reshape(3, n)
        infection = 0.5 * s * (near @ i) / 3
        return np.concatenate([-infection, infection - 1e6 * e, 1e6 * e - 0.2 * i])

    start = np.concatenate([np.ones(n), np.zeros(n), 1e-6 * np.arange(1, n + 1)])
    result = integrate(stiff_towns(n), t_end=40, method="rosenbrock")
    assert result.status == ["ok"]
    truth = reference_solution(rates, start, [40], rtol=1e-8, atol=1e-18, method="LSODA")[0]
    np.testing.assert_allclose(result.final[0], truth, rtol=1e-4)


def test_the_work_of_a_factorisation_follows_the_number_of_states():
    def work(size):
        problem = problem_of(load_system(stiff_towns(size)))
        pattern = sparse_jacobian(
            plan_of(problem.rates, (problem.time,), (problem.states,), problem.data)
        ).elimination
        return pattern.work + len(pattern.rows)

    assert work(1000) <= 10 * work(100)


def test_the_kernel_does_not_grow_with_a_dimension():
    def length(size):
        program = RK4.kernel(problem_of(load_system(stiff_towns(size))), Recording((0,))).program
        return sum(len(list(flattened(routine.body))) for routine in (program.main, *program.subroutines))

    assert length(400) == length(40)


@pytest.mark.slow
def test_a_long_chain_without_indices_matches_poissons_law():
    n = 700
    chain = model(
        {f"x{i}": f"k*x{i - 1} - k*x{i}" if i else "-k*x0" for i in range(n)},
        {f"x{i}": int(i == 0) for i in range(n)},
        {"k": 1},
        observe={"mean": " + ".join(f"{i}*x{i}" for i in range(n))},
    )
    result = integrate(chain, t_end=500, dt=0.05, method="rk4", check=False)
    np.testing.assert_allclose(result.final[0, :n], poisson.pmf(np.arange(n), 500), atol=1e-8)
    assert result.final[0, n] == pytest.approx(500, rel=1e-9)


def test_faded_states_of_a_large_model_are_flagged_only_if_they_could_return():
    source = places(25, "-> x[p]: (t - r)*x[p]")
    result = integrate(source, {"r": [50, 200]}, t_end=100, dt=0.001, method="rk4", floor=1e-3)
    assert result.status == ["inaccurate", "ok"]


def test_a_rate_that_is_infinite_where_it_is_not_taken_does_no_harm():
    flows = "x[p] ->: r/(p - 1)*x[p] if p > 1 else 0", "-> x[p]: 0*r/(x[p] - 1) if p > 40 else 0"
    result = integrate(places(30, *flows), {"r": [1, 2]}, t_end=1)
    p = np.arange(1, 31)
    assert trusted(result)
    np.testing.assert_allclose(result.final, p * np.exp(-np.outer([1, 2], np.r_[0, 1 / p[:-1]])), rtol=1e-4)
