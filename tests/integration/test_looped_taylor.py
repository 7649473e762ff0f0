"""The Taylor method on large models, and its dense output, against closed forms and SciPy."""

import numpy as np
import pytest
from integrating import integrate, model, trusted
from scipy import stats
from support import ROOT, reference_solution

from sweep.data.observations import observed_series
from sweep.dynamics.integration.problem import problem_of
from sweep.model.loading import load_system
from sweep.records.stage import Points
from sweep_kernels.codegen.statements import flattened
from sweep_kernels.ode.methods import TAYLOR
from sweep_kernels.ode.run import Recording
from sweep_kernels.ode.steppers import taylor
from sweep_kernels.symbolic.expr import apply, symbol

SIZE = 30
P = np.arange(1, SIZE + 1)


def strata(rate, size=SIZE, **more):
    return {
        "dimensions": {"place": {"size": size, "index": ["p", "q"]}},
        "parameters": {"r": 1},
        "initial": {"x[p]": "0.5 + p/40"},
        "equations": {"x[p]": rate},
        **more,
    }


def steps_of(result):
    stage, count = result.stage, len(result.status)
    return stage.task.solve(stage.stepping, {**result.inputs, **stage.constants}, count).outputs["work"][0]


RATES = {
    "exp(-x[p])*cos(r*t) - sqrt(x[p])*sum(x[q]^3, q)/sum(1 + x[q], q)/5": lambda t, x, r: (
        np.exp(-x) * np.cos(r * t) - np.sqrt(x) * sum(x**3) / sum(1 + x) / 5
    ),
    "r*log(1 + x[p]) - tanh(x[p - 1])*atan(x[p]) + log10(2 + t) - tan(sin(x[p])/2)": lambda t, x, r: (
        r * np.log1p(x) - np.tanh(np.r_[0, x[:-1]]) * np.arctan(x) + np.log10(2 + t) - np.tan(np.sin(x) / 2)
    ),
    "2^(-x[p]) - x[p]^r*x[p + 1] + sum(x[q]/(x[p] + x[q]), q)/60": lambda t, x, r: (
        2**-x - x**r * np.r_[x[1:], 0] + (x / (x[:, None] + x)).sum(axis=1) / 60
    ),
    "min(x[p], r) - abs(x[p] - 1)/2 + max(sum(x)/30 - 1.2, 0)*cos(x[p])": lambda t, x, r: (
        np.minimum(x, r) - abs(x - 1) / 2 + max(x.mean() - 1.2, 0) * np.cos(x)
    ),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rate", RATES)
def test_every_function_has_its_series_in_loops(rate):
    values = [0.8, 1.7]
    result = integrate(strata(rate), {"r": values}, t_end=2, tolerance=1e-9)
    assert (result.method, result.status) == ("taylor", ["ok", "ok"])
    for r, found in zip(values, result.final, strict=True):
        rates = RATES[rate]
        truth = reference_solution(lambda t, x: rates(t, x, r), 0.5 + P / 40, [2], 1e-13, method="DOP853")  # noqa: B023
        np.testing.assert_allclose(found, np.ravel(truth), rtol=2e-9)


@pytest.mark.slow
def test_jumps_at_levels_of_each_element_are_met_exactly():
    # x rises at 1 + floor(x), so it reaches 1, 2 and 3 after the times 1 - x(0), 1/2 and 1/3 more.
    source = strata("r*(1 + floor(x[p]))") | {"initial": {"x[p]": "p/100"}}
    result = integrate(source, t_end=1.7, tolerance=1e-10)
    left = 1.7 - (1 - P / 100) - 1 / 2
    truth = np.where(left < 1 / 3, 2 + 3 * left, 3 + 4 * (left - 1 / 3))
    assert result.status == ["ok"]
    np.testing.assert_allclose(result.final[0], truth, rtol=1e-10)


@pytest.mark.slow
def test_a_large_model_slides_along_a_cap_on_a_total():
    result = integrate(strata("x[p]*(r if sum(x) < 60 else -r)"), t_end=5, tolerance=1e-8)
    start = 0.5 + P / 40
    assert trusted(result)
    np.testing.assert_allclose(result.final[0], 60 * start / start.sum(), rtol=1e-8)


def test_the_kernel_is_as_long_for_any_number_of_places():
    def statements(size):
        problem = problem_of(load_system(strata("sum(x[q]*p/q, q)*x[p]/sum(x) - r*x[p]", size)), ["r"])
        program = TAYLOR.kernel(problem, Recording(tuple(range(size)))).program
        return sum(len(list(flattened(routine.body))) for routine in (program.main, *program.subroutines))

    assert statements(3000) == pytest.approx(statements(30), rel=0.02)


DECAY = model({"y": "-r*y"}, {"y": 1000}, {"r": 1})


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("in_memory", [False, True])
def test_daily_records_take_no_daily_steps(in_memory):
    days, r = np.arange(201.0), np.array([0.01, 0.02, 0.05])
    events = [{"at": 100, "set": {"y": "2*y"}}, {"at": 150.5, "set": {"y": "y/2"}}]
    source = DECAY | {"observe": {"lost": "incidence(r*y)"}, "events": events}
    settings = {"t_end": 200, "times": tuple(days), "method": "taylor", "tolerance": 1e-9}
    result = integrate(source, {"r": r}, ["trajectory"], in_memory=in_memory, **settings)

    def plain(time):
        return 1000 * np.exp(-r[:, None] * time)

    def lost(start, stop):
        return plain(np.clip(days - 1, start, stop)) - plain(np.clip(days, start, stop))

    assert result.status == ["ok"] * 3
    np.testing.assert_allclose(
        result.trajectory[..., 0], plain(days) * (1 + (days >= 100) * (days < 150.5)), 1e-9
    )
    np.testing.assert_allclose(result.trajectory[..., 1], lost(0, 200) + lost(100, 150.5), rtol=1e-9)
    assert steps_of(result).max() < 40


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_daily_data_take_no_daily_steps_beside_a_trigger(in_memory):
    days, r = np.arange(1.0, 201), np.linspace(0.01, 0.02, 11)
    counts = np.random.default_rng(0).poisson(5, days.size)
    mean = apply("incidence", symbol("r") * symbol("y"))
    data = [observed_series("lost", days.tolist(), counts.tolist(), "poisson", {"mean": mean})]
    source = DECAY | {"events": [{"when": "y < 500", "once": True, "set": {"y": 1000}}]}
    settings = {"t_end": 200, "method": "taylor", "tolerance": 1e-8, "in_memory": in_memory, "data": data}
    result = integrate(source, {"r": r}, ["log_likelihood"], **settings)
    exponent = r[:, None] * np.r_[0, days]
    so_far = np.where(exponent < np.log(2), 1000 - 1000 * np.exp(-exponent), 1500 - 2000 * np.exp(-exponent))
    assert trusted(result)
    np.testing.assert_allclose(
        result.log_likelihood, stats.poisson.logpmf(counts, np.diff(so_far)).sum(1), 1e-8
    )
    assert steps_of(result).max() < 40


@pytest.mark.slow
def test_lanes_that_refill_between_events_leave_every_bit_alone():
    events = [
        {"when": "sum(x) > 60", "set": {"x[p]": "x[p]/2"}},
        {"at": "1/r", "set": {"x[p]": "x[p] + 0.1"}},
    ]
    r = np.random.default_rng(1).uniform(0.3, 4, 23)
    settings = {"record": ["trajectory", "peak"], "t_end": 4, "times": (0, 1, 2.5, 4)}
    together = integrate(strata("r*x[p]*(1 + sin(p*t)/9)", events=events), {"r": r}, **settings)
    assert trusted(together)
    for point in (0, 7, 22):
        alone = together.stage.compute(Points(together.inputs | {"r": r[[point]]}, 1))
        for name in ("trajectory", "peak", "error"):
            np.testing.assert_array_equal(alone[name][0], getattr(together, name)[point])


@pytest.mark.slow
def test_rk4_stays_the_default_where_switches_end_every_step():
    source = strata("r*x[p]*(1 - sum(x)/sum(x[q] + 1, q))*(1 + mod(floor(t), 2))/400")
    result = integrate(source, {"r": np.linspace(0.5, 1, 256)}, t_end=400)
    assert (result.method, set(result.status)) == ("rk4", {"ok"})


def test_the_weights_are_those_that_the_script_derives(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import taylor_weights

    for name, (step, check) in taylor_weights.formulas().items():
        formula = getattr(taylor, name)
        np.testing.assert_allclose(step, formula.weights, atol=1e-6)
        np.testing.assert_allclose(check, formula.check_weights, atol=1e-6)
        reach = taylor_weights.reach(formula.weights)
        assert reach[0] == pytest.approx(formula.reach, abs=0.05)
        assert np.greater(taylor_weights.reach(formula.check_weights), reach).all()
