"""Events with indices, which stand for one event in each stratum, against closed forms and SciPy."""

import numpy as np
import pytest
from integrating import integrate, trusted
from scipy.integrate import solve_ivp

import sweep
from sweep.model.loading import load_system

PLACES = np.arange(1, 4)
SPEEDS = 1 + PLACES / 10


def clocks(events, **parameters):
    """In each place x is sin(w t), which rises through 1/2 at w t = pi/6, and c is the time."""
    observed = {name.replace("[", "_[") if "[" in name else f"{name}_": name for name in parameters}
    return {
        "dimensions": {"place": {"size": 3, "index": ["p", "q"]}, "age": {"size": 2, "index": "a"}},
        "parameters": {"w[p]": "1 + p/10", **parameters},
        "initial": {"x[p]": 0, "y[p]": 1, "c[p]": 0},
        "equations": {"x[p]": "w[p]*y[p]", "y[p]": "-w[p]*x[p]", "c[p]": 1},
        "signed": ["x", "y"],
        "observe": observed,
        "events": events,
    }


def finals(result, name):
    names = result.stage.coords["state"]
    return result.final[0, [i for i, one in enumerate(names) if one.partition("[")[0] == name]]


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [True, False])
def test_each_stratum_has_its_own_trigger(in_memory):
    rises = {"when": "x[p] > 0.5"}
    events = [
        rises | {"set": {"plain[p]": "plain[p] + t", "sum_of": "sum_of + w[p]", "seen[q]": "w[p] + q"}},
        rises | {"once": True, "after": "p", "set": {"single[p]": "single[p] + t"}},
        rises | {"after": "w[p]", "values_from_trigger": True, "set": {"early[p]": "t", "c[p]": "c[p]/2"}},
    ]
    source = clocks(events, sum_of=0, **{f"{name}[p]": 0 for name in ("plain", "single", "early", "seen")})
    result = integrate(source, t_end=8, in_memory=in_memory, method="taylor", tolerance=1e-7)
    first, second = np.pi / 6 / SPEEDS, 13 * np.pi / 6 / SPEEDS
    halved = (first / 2 + second - (first + SPEEDS)) / 2 + 8 - (second + SPEEDS)
    expected = {"plain_": first + second, "single_": first + PLACES, "early_": second, "c": halved}
    expected |= {"sum_of_": 2 * SPEEDS.sum(), "seen_": SPEEDS[0] + PLACES}
    assert trusted(result)
    for name, values in expected.items():
        np.testing.assert_allclose(finals(result, name), values, rtol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [True, False])
def test_each_stratum_has_its_own_times_and_priority(in_memory):
    events = [
        {"at": "p + a/4", "every": "w[p]", "until": "3 + p", "set": {"doses[p, a]": "doses[p, a] + t"}},
        {"when": "t > 1", "priority": "mod(p, 3)", "set": {"order": "10*order + p"}},
        {"when": "t > 2", "after": 1, "values_from_trigger": True, "set": {"c[1]": "c[1]/2"}},
    ]
    result = integrate(
        clocks(events, order=0, **{"doses[p, a]": 0}), t_end=8, in_memory=in_memory, method="taylor"
    )
    doses = [np.arange(p + a / 4, 3 + p, 1 + p / 10).sum() for p in PLACES for a in (1, 2)]
    assert trusted(result)
    np.testing.assert_allclose(finals(result, "doses_"), doses)
    assert finals(result, "order_") == 213
    np.testing.assert_allclose(
        finals(result, "c"), [6, 8, 8]
    )  # a kept value is given to its own element alone


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("solver", [{}, {"method": "rk4", "dt": 0.05}, {"method": "rosenbrock"}])
def test_each_of_forty_places_locks_down_by_itself(solver):
    source = {
        "dimensions": {"place": {"size": 40, "index": "p"}},
        "parameters": {"beta": 0.3, "contact[p]": 1},
        "initial": {"S[p]": 1e4, "I[p]": 1, "R[p]": 0},
        "flows": ["S[p] -> I[p]: contact[p]*beta*(1 + p/40)*S[p]*I[p]/1e4", "I[p] -> R[p]: 0.1*I[p]"],
        "events": [{"when": "I[p] > 500", "set": {"contact[p]": 0.5}}],
    }
    result = integrate(source, t_end=200, **solver)
    assert trusted(result)

    def rates(t, y, beta):
        return -beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - 0.1 * y[1]

    def level(t, y, beta):
        return y[1] - 500

    level.terminal, settings = True, {"method": "DOP853", "rtol": 1e-10, "atol": 1e-10}
    for place in (1, 17, 40):
        beta = 0.3 * (1 + place / 40)
        free = solve_ivp(rates, (0, 200), [1e4, 1], args=[beta], events=level, **settings)
        locked = solve_ivp(rates, (free.t[-1], 200), free.y[:, -1], args=[beta / 2], **settings)
        assert finals(result, "S")[place - 1] == pytest.approx(locked.y[0, -1], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [True, False])
def test_a_derived_array_keeps_its_formula_where_no_event_sets_it(in_memory):
    events = [{"at": "p", "set": {"k[p, 1]": "10*p"}}, {"at": 2.5, "set": {"base": 2}}]
    source = clocks(events, base=1, **{"k[p, a]": "base*a"})
    result = integrate(source, t_end=2.75, in_memory=in_memory, method="taylor")
    np.testing.assert_allclose(finals(result, "k_"), [10, 4, 20, 4, 1, 4])


def test_a_system_lists_the_event_of_each_stratum():
    system = load_system(clocks([{"when": "x[p] > 0.5", "set": {"n[p, a]": 1}}], **{"n[p, a]": 0}))
    assert [list(event.changes) for event in system.events] == [[f"n[{p},1]", f"n[{p},2]"] for p in PLACES]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "x[p] > 0.5", "set": {"w": 1}}, "could mean all or one"),
        ({"when": "x[p] > 0.5", "set": {"w[p]": "x[q]"}}, "'q' is neither on the left nor summed over"),
        ({"at": "2 - p", "set": {"w[p]": 1}}, "at t = -1"),
        ({"when": "x[p] == 0.5", "set": {"w[p]": 1}}, "changes smoothly"),
    ],
)
def test_an_unclear_event_is_refused(event, message):
    with pytest.raises(sweep.InputError, match=message):
        load_system(clocks([event]))
